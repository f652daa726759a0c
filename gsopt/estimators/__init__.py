"""scikit-learn estimators. They minimise a mean loss, in float64 unless X is float32."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ModuleNotFoundError("gsopt.estimators needs scikit-learn; install the extra `estimators`")

from gsopt.estimators._columns import groups_from
from gsopt.estimators._models import (
    GroupSparseClassifier,
    GroupSparseClassifierCV,
    GroupSparseCox,
    GroupSparseCoxCV,
    GroupSparseRegressor,
    GroupSparseRegressorCV,
)
from gsopt.estimators._representation import SparseRepresentationClassifier
from gsopt.estimators._stability import StabilitySelection

__all__ = [
    "GroupSparseClassifier",
    "GroupSparseClassifierCV",
    "GroupSparseCox",
    "GroupSparseCoxCV",
    "GroupSparseRegressor",
    "GroupSparseRegressorCV",
    "SparseRepresentationClassifier",
    "StabilitySelection",
    "groups_from",
]
