"""What the programs for cuda and tpu may hold. Nothing here runs on either."""

import jax
import numpy as np
import pytest

import gsopt
from gsopt import estimators
from gsopt.estimators import _folds
from tests.support import assert_lowers, instance, loops


def test_choosing_the_largest_groups_takes_no_loop():
    assert loops(lambda x: gsopt.project(x, 4, 20), np.zeros(40_000, np.float32)) == 0


def test_column_norms_take_no_loop_over_the_rows():
    def column_norms(A):
        return gsopt.operators.as_operator(A).column_energies(jax.numpy.ones(len(A)))

    assert loops(column_norms, jax.ShapeDtypeStruct((2000, 10_000), np.float32)) == 0


@pytest.mark.parametrize(
    "model",
    [
        estimators.GroupSparseRegressor(4, s=2),
        estimators.GroupSparseClassifier(4),
        estimators.GroupSparseRegressorCV(4, num=3, cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_estimators_lower_for_a_tpu_without_float64(model, monkeypatch, x64):
    class Lowered(Exception):
        pass

    def lower(table, weights, *arguments, **options):
        def solve(X):
            return table._replace(X=X).fit(weights, *arguments, together=True)

        monkeypatch.setattr(_folds.Table, "fit", fit)
        monkeypatch.setattr(jax, "device_get", lambda fits: fits)
        assert_lowers(solve, table.X)
        raise Lowered

    fit, (A, b, _) = _folds.Table.fit, instance()
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(_folds.Table, "fit", lower)
    with pytest.raises(Lowered):
        model.fit(A, 1.0 * (b > 0))
