"""One library's group-lasso path in a process of its own, as adelie needs another environment.

Arguments: the library (with "-cv" to cross-validate), the problem's file and threads. Each line
of its input is a tol, for which it solves once, saves the path beside the problem, and prints the
seconds. At the end it prints its peak memory.
"""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from experiments import problems

Solve = Callable[[], Any]


def adelie(table: Any, tol: float, threads: int, cv: bool) -> Solve:
    import adelie

    A, families = np.asfortranarray(table.A), adelie.glm
    options = {"groups": table.sizes.cumsum() - table.sizes, "penalty": table.weights}
    options |= {"intercept": table.intercept, "offsets": table.offset, "tol": tol}
    options |= {"n_threads": threads, "early_exit": False, "progress_bar": False}
    options["irls_tol"] = tol
    family = {
        "squares": lambda: families.gaussian(table.b),
        "logistic": lambda: families.binomial(table.b),
        "poisson": lambda: families.poisson(table.b),
        "cox": lambda: families.cox(0 * table.time, table.time, table.b),
    }[table.family]

    def fit_half(rows: np.ndarray) -> Any:
        half = np.asfortranarray(table.A[rows]), families.gaussian(table.b[rows])
        return adelie.grpnet(*half, lmda_path=table.lams / len(A), **options).betas.toarray()

    if hasattr(table, "halves"):
        return lambda: [fit_half(rows) for rows in table.halves]
    if cv:
        grid = {"n_folds": 5, "min_ratio": table.lams[-1] / table.lams[0], "lmda_path_size": 50}
        grid["seed"] = 0
        return lambda: adelie.cv_grpnet(A, family(), **grid, **options)
    return lambda: adelie.grpnet(A, family(), lmda_path=table.lams / len(A), **options).betas


def skglm(table: Any, tol: float, threads: int, cv: bool) -> Solve:
    from joblib import parallel_config
    from sklearn.model_selection import GridSearchCV

    A = np.asfortranarray(table.A)
    b = table.b
    size = int(table.sizes[0])
    alphas = table.lams / len(b)
    # numba compiles here, so that one timed call is a warm one.
    problems.skglm(size, alphas[1], tol).fit(A, b)

    def search() -> Any:
        with parallel_config(n_jobs=threads):
            return GridSearchCV(problems.skglm(size, 1.0, tol), {"alpha": alphas}).fit(A, b)

    def solve() -> Any:
        model = problems.skglm(size, 1.0, tol, warm_start=True)
        return [model.set_params(alpha=alpha).fit(A, b).coef_.copy() for alpha in alphas]

    return search if cv else solve


def as_table(arrays: Any) -> Any:
    fields = {"offset": None, "family": "squares", "intercept": False, "weights": None}
    given = {name: np.asarray(value) for name, value in arrays.items()}
    table = SimpleNamespace(**fields | {k: v if v.ndim else v.item() for k, v in given.items()})
    table.groups = np.repeat(np.arange(len(table.sizes)), table.sizes)
    table.weights = np.ones(len(table.sizes)) if table.weights is None else table.weights
    return table


def loss_of(table: Any) -> Any:
    from gsopt import losses

    if table.family == "cox":
        return losses.Cox(table.A, table.time, table.b)
    kinds = {"squares": losses.LeastSquares, "logistic": losses.Logistic, "poisson": losses.Poisson}
    return kinds[table.family](table.A, table.b, intercept=table.intercept, offset=table.offset)


def gsopt(table: Any, tol: float, threads: int, cv: bool) -> Solve:
    import jax

    import gsopt

    jax.config.update("jax_enable_x64", True)
    lasso = gsopt.penalties.GroupLasso(weights=table.weights)
    if not cv:
        return lambda: np.asarray(
            gsopt.path(loss_of(table), table.groups, lasso, lams=table.lams, tol=tol).x
        )
    options = {"lams": table.lams / len(table.b), "tol": tol, "fit_intercept": table.intercept}
    if table.family == "logistic":
        model = gsopt.estimators.GroupSparseClassifierCV(table.groups, penalty=lasso, **options)
        return lambda: model.fit(table.A, table.b)
    options["loss"] = table.family.replace("squares", "squared_error")
    model = gsopt.estimators.GroupSparseRegressorCV(table.groups, penalty=lasso, **options)
    return lambda: model.fit(table.A, table.b, offset=table.offset)


if __name__ == "__main__":
    name, file, threads = sys.argv[1:]
    library = {"adelie": adelie, "skglm": skglm, "gsopt": gsopt}[name.removesuffix("-cv")]
    table = as_table(np.load(file))
    for tol in sys.stdin:
        solve = library(table, float(tol), int(threads), name.endswith("-cv"))
        start = time.perf_counter()
        xs = solve()
        seconds = time.perf_counter() - start
        if not name.endswith("-cv"):
            xs = xs.toarray() if hasattr(xs, "toarray") else xs
            np.save(Path(file).with_name("path.npy"), xs)
        print(seconds, flush=True)
    # The peak that the system reports to a child starts from its parent's.
    status = Path("/proc/self/status")
    if status.exists():
        print(int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6)
    else:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
