"""Least-squares problems of every shape and kind, drawn at random, and a plain search for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg

Generator = np.random.Generator


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def heavy_tailed(rng: Generator, m: int, n: int) -> np.ndarray:
    return rng.standard_t(3, (m, n))


def clustered(rng: Generator, m: int, n: int) -> np.ndarray:
    """Each column is a noisy copy of one of a few, in no order."""
    centres = rng.normal(size=(m, max(2, n // 10)))
    copies = centres[:, rng.integers(centres.shape[1], size=n)]
    return copies + log_uniform(rng, 0.2, 2) * rng.normal(size=(m, n))


def ill_conditioned(rng: Generator, m: int, n: int) -> np.ndarray:
    left, values, right = np.linalg.svd(rng.normal(size=(m, n)), full_matrices=False)
    return left * np.geomspace(1, log_uniform(rng, 1e-3, 0.1), len(values)) @ right


def indicators(rng: Generator, m: int, n: int) -> np.ndarray:
    """Of rare and common events, as in a table of words."""
    return 1.0 * (rng.random((m, n)) < rng.uniform(3 / m, 0.5, n))


def splines(rng: Generator, m: int, n: int) -> np.ndarray:
    """Eight cubic B-splines of each variable, as in an additive model."""
    knots = np.linspace(-0.6, 1.6, 12)
    bases = [interpolate.BSpline.design_matrix(x, knots, 3) for x in rng.random((n // 8 + 1, m))]
    return np.hstack([basis.toarray() for basis in bases])[:, :n]


def lags(rng: Generator, m: int, n: int) -> np.ndarray:
    """Of one smooth series, as in identifying a system."""
    series = np.convolve(rng.normal(size=m + n), rng.uniform(0.3, 0.95) ** np.arange(40))
    return linalg.hankel(series[:m], series[m - 1 : m + n - 1])


def tones(rng: Generator, m: int, n: int) -> np.ndarray:
    """Complex ones, sampled at irregular times."""
    return np.exp(2j * np.pi * np.outer(rng.random(m), np.arange(n)) / rng.uniform(1, 3))


KINDS: list[Callable[[Generator, int, int], np.ndarray]]
KINDS = [heavy_tailed, clustered, ill_conditioned, indicators, splines, lags, tones]


class Drawn(NamedTuple):
    name: str
    A: np.ndarray
    b: np.ndarray
    labels: np.ndarray
    truth: np.ndarray  # a bool for each group

    @property
    def s(self) -> int:
        return int(self.truth.sum())


def draw(seed: int, number: int) -> Drawn:
    """20 to 1,000 rows and 30 to 2,000 columns, in any units; 1 to 20 groups that fill up to 40% of
    the rows, with sizes up to 100 times apart; 1 to 30 right-hand sides; 0 to 30 dB."""
    rng = np.random.default_rng([seed, number])
    m = round(log_uniform(rng, 20, 1000))
    n = round(log_uniform(rng, 30, 2000))
    forms = [np.full(n, 1), np.full(n, rng.integers(2, 7)), rng.geometric(0.3, n), rng.zipf(2, n)]
    sizes = forms[rng.integers(len(forms))].clip(max=min(m // 5, n // 8))
    sizes = sizes[sizes.cumsum() <= n]
    labels = np.repeat(np.arange(len(sizes)), sizes)
    kind = KINDS[number % len(KINDS)]
    A = kind(rng, m, len(labels))
    A /= np.linalg.norm(A, axis=0) + 1e-12

    wanted = rng.permutation(len(sizes))[: round(log_uniform(rng, 2, min(20, len(sizes) / 3 + 1)))]
    truth = np.isin(np.arange(len(sizes)), wanted[sizes[wanted].cumsum() <= 0.4 * m])
    sides = rng.choice([1, 1, 1, 3, 30])
    x = truth[labels, None] * rng.normal(size=(len(labels), sides)) / np.sqrt(sizes[labels, None])
    noise = rng.normal(size=(m, sides, 2)) @ [1, 1j if np.iscomplexobj(A) else 0]
    noise *= np.linalg.norm(A @ x) / np.linalg.norm(noise) * 10 ** -rng.uniform(0, 1.5)
    x[labels == wanted[0]] *= rng.choice([1, 1, 10, 100])
    b = np.squeeze(A @ x + noise)
    units = 10 ** (rng.choice([0, 0, 2]) * rng.uniform(-1, 1, len(labels)))
    name = f"{kind.__name__}, {m} x {len(labels)} x {sides}, {truth.sum()} of {len(sizes)} groups"
    return Drawn(name, A * units, b, labels, truth)


def _left_of(A: np.ndarray, used: np.ndarray, others: np.ndarray) -> np.ndarray:
    """What the used columns leave of some others."""
    basis = linalg.orth(A[:, used], rcond=1e-5) if used.any() else A[:, :0]
    return others - basis @ (basis.conj().T @ others)


def loss_of(problem: Drawn, support: np.ndarray) -> float:
    A = problem.A / (np.linalg.norm(problem.A, axis=0) + 1e-300)
    return np.linalg.norm(_left_of(A, np.asarray(support)[problem.labels], problem.b)) ** 2 / 2


def plain_search(problem: Drawn) -> np.ndarray:
    """Forward selection, then Miller's sequential replacement, each by exact refits."""
    labels = problem.labels
    A = problem.A / (np.linalg.norm(problem.A, axis=0) + 1e-300)
    sizes = np.bincount(labels)

    def best_addition(members: list[int]) -> int:
        left = _left_of(A, np.isin(labels, members), np.column_stack([A, problem.b])).T
        gains = np.zeros(len(sizes))
        for size in np.unique(sizes):
            blocks = left[: len(labels)][sizes[labels] == size].reshape(-1, size, len(A))
            slopes = blocks.conj() @ left[len(labels) :].T
            steps = np.linalg.solve(blocks.conj() @ blocks.mT + 1e-7 * np.eye(size), slopes)
            gains[sizes == size] = np.einsum("gik,gik->g", slopes.conj(), steps).real
        gains[members] = -1
        return int(gains.argmax())

    members: list[int] = []
    while len(members) < problem.s:
        members.append(best_addition(members))
    for _ in range(10):
        before = set(members)
        for _ in range(problem.s):
            members = [*members[1:], best_addition(members[1:])]
        if set(members) == before:
            break
    return np.isin(np.arange(len(sizes)), members)
