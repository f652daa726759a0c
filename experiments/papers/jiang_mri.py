"""Jiang et al., Table II: multi-contrast MRI from a quarter of k-space, here at full size.

Without --data it takes the single MR image that matplotlib ships, as three gamma curves of it.
"""

import resource
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib import cbook

import gsopt
from experiments.data import load
from experiments.papers.jiang_printed import doubling, homotopy
from experiments.study import Row, Study, clock
from gsopt import losses, penalties
from gsopt.operators import FFT, BlockDiagonal, Wavelet
from gsopt.sweep import metrics

NOISE, DENSITY_WIDTH, STAGES = 0.01, 0.2, 3


def contrasts(study: Study) -> np.ndarray:
    if study.data:
        slices = load(study.data, "sri24_slices.npz")
        images = np.float32([slices[name][study.slice] for name in ("t1", "t2", "pd")])
    else:
        with cbook.get_sample_data("s1045.ima.gz") as file:
            image = np.frombuffer(file.read(), ">u2").reshape(256, 256)
        images = np.float32([(image / image.max()) ** gamma for gamma in (0.7, 1, 1.5)])
    return images / images.max((1, 2), keepdims=True)


def mask(side: int, rng: np.random.Generator) -> np.ndarray:
    """A quarter of the frequencies, each with a chance in proportion to a Gaussian density."""
    squares = np.fft.fftfreq(side) ** 2
    density = np.exp(-(squares[:, None] + squares) / (2 * DENSITY_WIDTH**2))
    luck = density / rng.random((side, side))
    return luck > np.quantile(luck, 0.75)


def reconstruct(samplers: list[Any], data: list[Any], basis: Any, lam: float | None) -> Any:
    """Spare 1% of the groups, each one wavelet in every contrast. Without lam, as printed."""
    A, n = BlockDiagonal([sampler @ basis for sampler in samplers]), basis.shape[1]
    loss, groups = losses.LeastSquares(A, np.concatenate(data)), np.tile(np.arange(n), len(data))
    if lam is None:
        x = homotopy(loss, groups, doubling(n // 100, STAGES), NOISE * A.shape[0] ** 0.5)
    else:
        x = gsopt.penalized(loss, groups, penalties.GroupTrimmed(lam, n // 100), tol=1e-5).x
    return (basis @ x.reshape(-1, n).T).T


def methods(images: np.ndarray, lam: float, seed: int) -> dict[str, Callable[[], Any]]:
    """Draw the masks and the noise. Returns the ways to reconstruct the images from them."""
    rng, side = np.random.default_rng(seed), images.shape[1]
    samplers = [FFT(mask(side, rng), real=True) for _ in images]
    clean = [sampler @ image.ravel() for sampler, image in zip(samplers, images, strict=True)]
    data = [
        np.complex64(b + NOISE * rng.normal(size=(len(b), 2)) @ [1, 1j] / 2**0.5) for b in clean
    ]
    basis, pairs = Wavelet((side, side), "db4"), list(zip(samplers, data, strict=True))
    return {
        "zero filling": lambda: [sampler.H @ b for sampler, b in pairs],
        "each alone": lambda: [reconstruct([f], [b], basis, lam / 3**0.5)[0] for f, b in pairs],
        "jointly": lambda: reconstruct(samplers, data, basis, lam),
        "HIWT as printed": lambda: reconstruct(samplers, data, basis, None),
    }


def table2(study: Study) -> Iterator[Row]:
    """Means over the runs. The figure shows the last run."""
    images = contrasts(study)
    shown = {"truth": images}
    scores = defaultdict(list)
    for seed in range(study.runs):
        for name, method in methods(images, study.lam, seed).items():
            seconds, found = clock(method)
            shown[name] = found = np.reshape(found, images.shape)
            scores[name].append((metrics.psnr(found, images), metrics.nmse(found, images), seconds))
    for name, runs in scores.items():
        psnr, nmse, seconds = np.array(runs, float).T
        yield {
            "method": name,
            "PSNR, dB": f"{psnr.mean():.2f}",
            "NMSE": nmse.mean(),
            "seconds with compile": seconds[0],
            "peak, MB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6),
        }
    for column, (name, stack) in zip(study.panels(5, 3, 2.4).T, shown.items(), strict=True):
        column[0].set_title(name)
        for ax, image in zip(column, stack, strict=True):
            ax.imshow(image, cmap="gray", vmin=0, vmax=1)
            ax.axis("off")
    study.save()


if __name__ == "__main__":
    Study(table2, data=None, slice=8, lam=0.003, runs=5)
