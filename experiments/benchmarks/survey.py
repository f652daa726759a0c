"""`best_subset` as a user calls it, on random problems, beside a plain search and abess."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import gsopt
from experiments.assorted import Drawn, draw, loss_of, plain_search
from experiments.study import Row, Study, race

LEVEL = 1e-3  # losses within this share of each other count as equal


def default(problem: Drawn) -> np.ndarray:
    loss = gsopt.losses.LeastSquares(problem.A, problem.b)
    return np.asarray(gsopt.best_subset(loss, problem.labels, problem.s).support)


def abess(threads: int, problem: Drawn) -> np.ndarray:
    from abess import LinearRegression

    options = {"group": problem.labels, "fit_intercept": False, "thread": threads}
    model = LinearRegression(support_size=[problem.s], **options).fit(problem.A, problem.b)
    return np.bincount(problem.labels, model.coef_ != 0) > 0


def compared(problem: Drawn) -> Row:
    """For each rival: its time over gsopt's, and its loss over gsopt's."""
    runners = {"gsopt": default, "plain search": plain_search}
    if problem.b.ndim == 1 and np.isrealobj(problem.A) and problem.A.std(0).all():  # as abess needs
        runners |= {"abess": partial(abess, 1), "2 threads": partial(abess, 2)}
    warm, compiling, found = race(runners, [problem] * 3)
    if "abess" in warm:
        warm["abess"] = min(warm["abess"], warm["2 threads"])
    row = {"problem": problem.name, "ms": 1e3 * warm["gsopt"], "compile, s": compiling["gsopt"]}
    for rival in ("plain search", "abess"):
        ratio = np.nan
        if rival in found:
            ratio = loss_of(problem, found[rival][0]) / loss_of(problem, found["gsopt"][0])
        row |= {f"{rival}: time": warm.get(rival, np.nan) / warm["gsopt"], f"{rival}: loss": ratio}
    return row


def problems(study: Study) -> Iterator[Row]:
    study.rows = []
    for number in range(study.trials):
        study.rows.append(compared(draw(study.seed, number)))
        yield study.rows[-1]


def summary(study: Study) -> Iterator[Row]:
    """A speed is the rival's time over gsopt's."""
    rows = getattr(study, "rows", None) or list(problems(study))
    for rival in ("plain search", "abess"):
        pairs = np.array([(row[f"{rival}: time"], row[f"{rival}: loss"]) for row in rows])
        speeds, losses = pairs[~np.isnan(pairs[:, 0])].T
        yield {
            "rival": rival,
            "problems": len(speeds),
            "gsopt's loss is lower": int(np.sum(losses > 1 + LEVEL)),
            "is higher": int(np.sum(losses < 1 - LEVEL)),
            "speed, geometric mean": float(np.exp(np.log(speeds).mean())),
            "worst": float(speeds.min()),
            "median compile, s": float(np.median([row["compile, s"] for row in rows])),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Study(problems, summary, trials=35, seed=0)
