"""A call that is prepared from an earlier one gives what a first call gives."""

import jax
import numpy as np
import pytest

import gsopt
from gsopt import losses
from gsopt.problems import _repeats
from tests.support import instance

A, B, X = instance(m=41, n=72, s=3, noise=0.1)
OTHER_A, OTHER_B, _ = instance(seed=1, m=41, n=72, s=3, noise=0.1)
LABELS = np.arange(72) // 4
FIRST = {"loss": losses.LeastSquares(A, B), "groups": LABELS, "s": 3}
CHANGES = {
    "data": {"loss": losses.LeastSquares(OTHER_A, OTHER_B)},
    "fewer rows": {"loss": losses.LeastSquares(A[:20], B[:20])},
    "weights": {"loss": losses.LeastSquares(A, B, sample_weight=np.arange(41) % 3)},
    "intercept": {"loss": losses.LeastSquares(A, B + 5, intercept=True)},
    "labels": {"groups": LABELS[::-1]},
    "s": {"s": 2},
    "ridge": {"ridge": 0.5},
    "always": {"always": np.array([17])},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_second_call_answers_its_own_problem(change):
    second = FIRST | CHANGES[change]
    first = gsopt.best_subset(**FIRST)
    after_it = gsopt.best_subset(**second)
    _repeats._memory.cache_clear()
    alone = gsopt.best_subset(**second)
    np.testing.assert_array_equal(after_it.x, alone.x)
    np.testing.assert_array_equal(after_it.support, alone.support)
    assert (after_it.x != first.x).any() or (after_it.support != first.support).any()


def test_new_data_are_not_prepared_again(monkeypatch):
    gsopt.best_subset(**FIRST)
    monkeypatch.delattr(_repeats, "prepared")
    assert gsopt.best_subset(**FIRST | CHANGES["data"]).converged


def test_labels_that_change_in_place_are_read_again():
    labels = LABELS.copy()
    before = gsopt.best_subset(FIRST["loss"], labels, 3).support
    labels[:] = 17 - labels
    after = gsopt.best_subset(FIRST["loss"], labels, 3).support
    np.testing.assert_array_equal(after, before[::-1])


@pytest.mark.parametrize(
    ("change", "error"), [({"s": True}, TypeError), ({"s": 19}, ValueError)], ids=["flag", "range"]
)
def test_a_bad_option_is_refused_every_time(change, error):
    gsopt.best_subset(**FIRST | {"s": 1})
    for _ in range(2):
        with pytest.raises(error, match="s must"):
            gsopt.best_subset(**FIRST | change)


def test_a_table_that_a_trace_closes_over_is_solved_there():
    expected = gsopt.best_subset(**FIRST).x
    traced = jax.jit(lambda: gsopt.best_subset(**FIRST).x)()
    np.testing.assert_allclose(traced, expected, atol=1e-4)
