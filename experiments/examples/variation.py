"""Joint total variation: multi-contrast MRI, and change points that several series share."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gsopt
from experiments.papers.jiang_mri import contrasts
from experiments.study import Row, Study, race
from gsopt import losses, penalties
from gsopt.operators import FFT, BlockDiagonal, Gradient
from gsopt.sweep import metrics

NOISE = 0.005
CENTRE = 20  # lines of k-space that are always taken
WIDTH = 0.15  # of the density of the others, in cycles per pixel
STRIDE = 10  # steps of the bare loop between two looks at its objective


def lines(side: int, rng: np.random.Generator) -> np.ndarray:
    """A quarter of the lines of k-space: all at its centre, and fewer further out."""
    frequency = np.abs(np.fft.fftfreq(side))
    density = np.exp(-((frequency / WIDTH) ** 2) / 2)
    luck = np.where(side * frequency < CENTRE / 2 - 0.5, np.inf, density / rng.random(side))
    return np.tile(luck > np.quantile(luck, 0.75), (side, 1))


@partial(jax.jit, static_argnames="strides")
def bare(masks: Array, data: Array, lam: float, strides: int) -> Array:
    """Condat's primal-dual loop. It returns x after each stride."""

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        x, y = state
        slope = jnp.fft.ifft2(masks * jnp.fft.fft2(x, norm="ortho") - data, norm="ortho").real
        new = x - slope - (jnp.roll(y[0], 1, 1) - y[0] + jnp.roll(y[1], 1, 2) - y[1])
        y += jnp.stack([jnp.roll(2 * new - x, -1, axis) - (2 * new - x) for axis in (1, 2)]) / 16
        return (new, y / jnp.maximum(jnp.sqrt((y * y).sum((0, 1))) / lam, 1)), None

    def stride(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        state = jax.lax.scan(step, state, length=STRIDE)[0]
        return state, state[0]

    zero = jnp.zeros(data.shape)
    return jax.lax.scan(stride, (zero, jnp.stack([zero, zero])), length=strides)[1]


def reconstructions(
    study: Study, images: np.ndarray, seed: int
) -> dict[str, tuple[np.ndarray, float, float]]:
    """By method: the images, their objective and the warm seconds, for one draw of the lines.

    The bare loop runs until it has gsopt's objective.
    """
    rng = np.random.default_rng(seed)
    masks = np.stack([lines(images.shape[1], rng) for _ in images])
    noise = NOISE * rng.normal(size=(*images.shape, 2)) @ [1, 1j] / 2**0.5
    data = np.complex64(masks * (np.fft.fft2(images, norm="ortho") + noise))
    A = BlockDiagonal([FFT(mask, real=True) for mask in masks])
    loss = losses.LeastSquares(A, data[masks])
    lasso = penalties.GroupLasso(study.lam)
    D = Gradient(images.shape, axes=(1, 2), periodic=True)
    pixels = gsopt.Groups(np.tile(np.arange(images[0].size), 2 * len(images)))

    def ours(_: Any) -> Array:
        return gsopt.penalized(loss, pixels, lasso, transform=D, tol=study.tol).x

    def objective(x: Array) -> float:
        return float(loss(x.ravel()) + lasso.value(D @ x.ravel(), pixels))

    goal = objective(ours(None))
    tried = bare(masks, data, study.lam, 150)
    strides = next((k for k, x in enumerate(tried, 1) if objective(x) <= goal), len(tried))
    runners = {"gsopt": ours, "bare": lambda _: bare(masks, data, study.lam, strides)[-1]}
    warm, _, found = race(runners, [None] * 3)
    shown = {"zero filling": np.fft.ifft2(data, norm="ortho").real}
    shown |= {name: np.reshape(xs[0], images.shape) for name, xs in found.items()}
    return {name: (x, objective(jnp.float32(x)), warm.get(name, 0.0)) for name, x in shown.items()}


def mri(study: Study) -> Iterator[Row]:
    """One row for each method and draw. The figure shows the last draw."""
    images = contrasts(study)
    shown = {"truth": images}
    for seed in range(study.draws):
        for name, (x, objective, seconds) in reconstructions(study, images, seed).items():
            shown[name] = x
            yield {
                "draw": seed,
                "method": name,
                "PSNR, dB": f"{metrics.psnr(x, images):.2f}",
                "objective": f"{objective:.5f}",
                "warm, s": seconds or "",
            }
    for ax, name in zip(study.panels(3, size=3), shown, strict=False):
        ax.imshow(shown[name][0], cmap="gray", vmin=0, vmax=1)
        ax.set(title=name.replace("gsopt", "joint total variation"), xticks=[], yticks=[])
    study.save()


def changes(study: Study) -> Iterator[Row]:
    """Eight series of 300 points, whose jumps are as large as their noise."""
    rng = np.random.default_rng(0)
    levels = np.cumsum(rng.choice([-1, 1], (4, 8)), 0).repeat([60, 100, 50, 90], 0)
    series = levels + rng.normal(size=levels.shape)
    loss = losses.LeastSquares(np.eye(len(series)), series)
    fit = gsopt.penalized(
        loss, 1, penalties.GroupLog(40.0, eps=1.0), transform=Gradient(len(series))
    )
    yield {"planted": [60, 160, 210], "found": (np.flatnonzero(fit.support) + 1).tolist()}
    for ax, noisy, fitted in zip(study.panels(1, 3, 2.2), series.T, fit.x.T, strict=False):
        ax.plot(noisy, ".", color="0.7")
        ax.plot(fitted)
    study.save()


if __name__ == "__main__":
    Study(mri, changes, data=None, slice=8, draws=5, lam=0.0017, tol=1e-4)
