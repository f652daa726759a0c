"""Li et al., Figs. 2 to 4 and Table 1. The config li_fig1 gives Fig. 1."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import RidgeClassifierCV, RidgeCV

import gsopt
from experiments.data import load
from experiments.problems import Problem
from experiments.study import Row, Study, race, relative_error
from gsopt import losses, penalties, solvers

METHODS = {
    rule or "none": solvers.IRL1(screening=rule) for rule in (None, "weak", "strong", "gap_safe")
}
METHODS["PGM"] = solvers.PGM()
RATIOS = np.geomspace(0.1, 0.001, 20)
#: Each set's file and target column. Breast cancer ships with scikit-learn.
#: The size of the paper's MSE shows that it predicts density, which `siri` all but gives away.
SETS = {"bodyfat": "density", "mobile_price": "price_range", "ionosphere": "good"}


def lam_max(loss: Any) -> float:
    pull = jax.grad(loss)(np.zeros(loss.A.shape[1], np.float32))
    return float(np.linalg.norm(np.reshape(pull, (-1, 5)), axis=1).max())


def synthetic(n: int, noise: float = 0.01) -> Any:
    problem = Problem(500, n, 5, 10, noise, "gaussian", "orthonormal")
    return losses.LeastSquares(*problem.draw(0, np.float32)[:2])


def time_methods(
    loss: Any, ratios: Any, names: Any, q: float = 0.5, p: int = 2, repeats: int = 1, **options: Any
) -> Any:
    def solve(name: str, lams: Any) -> Any:
        penalty = penalties.GroupLq(q=q, p=p)
        return gsopt.path(loss, 5, penalty, lams=lams, method=METHODS[name], **options)

    warm, compiling, results = race(
        {name: partial(solve, name) for name in names}, [np.array(ratios) * lam_max(loss)] * repeats
    )
    return warm, compiling, {name: fits[0] for name, fits in results.items()}


def figure2(study: Study) -> Iterator[Row]:
    """The time of a path of 20 lams, over that of IRL1 without screening."""
    sizes = [int(n) for n in study.sizes.split(",")]
    for ax, n in zip(np.ravel(study.panels(len(sizes))), sizes, strict=True):
        loss = synthetic(n)
        for place, (q, p) in enumerate(((1 / 2, 2), (1 / 2, 1), (2 / 3, 2))):
            warm, compiling, fits = time_methods(loss, RATIOS, METHODS, q, p)
            shares = {name: seconds / warm["none"] for name, seconds in warm.items()}
            ax.bar(
                np.arange(5) + (place - 1) / 4,
                shares.values(),
                1 / 4,
                label=f"q = {q:.2f}, p = {p}",
            )
            apart = relative_error(fits["weak"].x, fits["none"].x)
            yield (
                {"n": n, "q": q, "p": p, "none, s": warm["none"]}
                | shares
                | {"weak from none": apart, "compile, s": compiling["weak"]}
            )
        ax.set(
            xticks=range(5), xticklabels=list(METHODS), title=f"500 x {n}", ylabel="relative time"
        )
    ax.legend()
    study.save()


def figure3(study: Study) -> Iterator[Row]:
    """How many times faster the weak rule is than no screening."""
    sizes, axes = range(2000, 10_001, 4000), study.panels(2)
    by_lam, by_noise = (
        [(r, 0.01) for r in (0.1, 0.01, 0.001)],
        [(0.01, v) for v in (0.001, 0.01, 0.1)],
    )
    for ax, settings in zip(axes, (by_lam, by_noise), strict=True):
        for ratio, noise in settings:
            times = [
                time_methods(synthetic(n, noise), [ratio], ("none", "weak"), repeats=3)[0]
                for n in sizes
            ]
            gains = [warm["none"] / warm["weak"] for warm in times]
            ax.plot(sizes, gains, marker="o", label=f"lam ratio {ratio}, noise {noise}")
            yield {"lam ratio": ratio, "noise": noise} | {
                f"n = {n}": gain for n, gain in zip(sizes, gains, strict=True)
            }
        ax.set(xlabel="n", ylabel="gain")
        ax.legend()
    study.save()


def expanded(X: np.ndarray) -> np.ndarray:
    """A group of five for each pair of features, which are first scaled to [-1, 1]."""
    X = 2 * (X - X.min(0)) / np.maximum(np.ptp(X, axis=0), 1e-12) - 1
    u, v = (X[:, side] for side in np.triu_indices(X.shape[1], 1))
    return np.float32(np.stack([u, v, u * u, v * v, u * v], 2).reshape(len(X), -1))


def tables(study: Study) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name, target in SETS.items() if study.data else ():
        columns = load(study.data, f"{name}.csv")
        y = columns.pop(target)
        yield name, np.column_stack(list(columns.values())), y
    yield "breast cancer", *load_breast_cancer(return_X_y=True)


def table1(study: Study) -> Iterator[Row]:
    """Test scores at the lam of the path that does best on them, beside a ridge model's."""
    for (name, X, y), labelled in itertools.product(tables(study), (False, True)):
        A, train = expanded(X), np.random.default_rng(0).permutation(len(y)) < 0.7 * len(y)
        y = y > (y.min() + y.max()) / 2 if labelled else np.float32(y)
        loss = (losses.Logistic if labelled else losses.LeastSquares)(
            A[train], y[train], intercept=True
        )

        def score(predicted: Any, truth: Any = y[~train]) -> float:
            wrong = (predicted > 0) != truth if truth.dtype == bool else (predicted - truth) ** 2
            return float(np.mean(wrong, axis=-1).min())

        warm, _, fits = time_methods(loss, RATIOS[:: study.thin], ("none", "weak"), tol=1e-3)
        ridge = (RidgeClassifierCV if labelled else RidgeCV)(10.0 ** np.arange(-3, 4))
        ridge.fit(A[train], y[train])
        yield (
            {"data": name, "columns": A.shape[1], "score": "error rate" if labelled else "MSE"}
            | {
                rule: score(fit.x @ A[~train].T + fit.intercept[:, None])
                for rule, fit in fits.items()
            }
            | {"ridge": score(A[~train] @ ridge.coef_.ravel() + ridge.intercept_)}
            | {"none, s": warm["none"], "weak, s": warm["weak"]}
        )


def figure4(study: Study) -> Iterator[Row]:
    """Screened and wrongly screened groups over the inactive ones, on breast cancer."""
    X, y = load_breast_cancer(return_X_y=True)
    loss, axes = losses.LeastSquares(expanded(X), y, intercept=True), study.panels(2)
    for ratio in (0.1, 0.03, 0.01, 0.003):
        penalty = penalties.GroupLq(ratio * lam_max(loss))
        log = gsopt.penalized(
            loss, 5, penalty, method=METHODS["weak"], history=True, tol=1e-4
        ).history
        shares = [
            np.asarray(log[key] / log["inactive"])[:20] for key in ("screened", "wrongly_screened")
        ]
        for ax, share, title in zip(axes, shares, ("RSN", "RWN"), strict=True):
            ax.plot(np.arange(1, 21), share, marker=".", label=f"lam ratio {ratio}")
            ax.set(xlabel="iteration", ylabel=title)
        yield {
            "lam ratio": ratio,
            "largest RSN": float(np.nanmax(shares[0])),
            "largest RWN": float(np.nanmax(shares[1])),
        }
    axes[0].legend()
    study.save()


if __name__ == "__main__":
    Study(figure2, figure3, table1, figure4, data=None, thin=1, sizes="2000,10000")
