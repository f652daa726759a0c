"""The estimators' group lasso against skglm's on three real tables."""

from collections.abc import Iterator

import numpy as np
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

import gsopt
from experiments.data import load
from experiments.problems import skglm
from experiments.study import Row, Study, relative_error
from gsopt.estimators import GroupSparseClassifier, GroupSparseRegressor


def agreement(study: Study) -> Iterator[Row]:
    for name, target, lam in (
        ("birthwt", "bwt", 0.01),
        ("bardet", "y", 0.002),
        ("colon", "y", 0.01),
    ):
        arrays = load(study.data, f"{name}.npz")
        X, y, groups = arrays["X"], np.float64(arrays[target]), arrays["group"]
        sizes = np.bincount(groups)
        kind, peer = (
            GroupSparseRegressor,
            skglm(sizes.tolist(), lam, 1e-10, fit_intercept=True, max_iter=500),
        )
        if name == "colon":
            layout = np.int32(np.append(0, sizes.cumsum())), np.arange(len(groups), dtype=np.int32)
            kind, peer = (
                GroupSparseClassifier,
                GeneralizedLinearEstimator(
                    datafits.LogisticGroup(*layout),
                    penalties.WeightedGroupL2(lam, np.ones(len(sizes)), *layout),
                    solvers.GroupProxNewton(tol=1e-10, fit_intercept=True, max_iter=500),
                ),
            )
        ours = kind(groups, penalty=gsopt.penalties.GroupLasso(lam), tol=1e-13).fit(X, y)
        apart = relative_error(ours.coef_.ravel(), peer.fit(X, y).coef_.ravel())
        yield {"data": name, "groups": len(ours.selected_groups_), "coefficients apart": apart}


if __name__ == "__main__":
    Study(agreement, data=None)
