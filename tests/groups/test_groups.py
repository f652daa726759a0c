import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gsopt
from gsopt import Groups
from gsopt.groups._gathering import gather
from gsopt.groups._layouts import narrowed, padded_groups
from gsopt.groups._partition import widened

ENTRIES = st.lists(st.integers(-3, 3), min_size=12, max_size=12).map(np.float32)


@pytest.mark.parametrize("p", [1, 1.5, 2, np.inf])
@pytest.mark.parametrize("labels", [np.arange(12) // 3, np.zeros(12), [7, 2, 7, 9] * 3])
@given(x=ENTRIES)
def test_norms_match_numpy(labels, p, x):
    expected = [np.linalg.norm(x[np.equal(labels, name)], p) for name in np.unique(labels)]
    np.testing.assert_allclose(Groups(labels).norms(jnp.array(x), p), expected, rtol=1e-5)


@given(x=ENTRIES, s=st.integers(0, 6), scale=st.sampled_from([2.0**-80, 1.0, 2.0**80]))
def test_project_keeps_the_largest_and_the_first_of_ties(x, s, scale):
    x = np.append(x[:-1], np.float32(4))  # a power of two as the peak keeps ties exact
    order = np.argsort(-(x.reshape(6, 2) ** 2).sum(1), kind="stable")
    expected = x * np.isin(np.arange(12) // 2, order[:s])
    assert np.array_equal(gsopt.project(np.float32(scale * x), 2, s), scale * expected)


@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
@pytest.mark.parametrize("labels", [[0, 0, 1, 1], [1, 0, 1, 1]])
def test_norms_of_rows_and_of_complex_entries(labels, p):
    x = np.arange(12).reshape(4, 3) * np.exp(1j * np.arange(3))
    expected = [np.linalg.norm(x[np.equal(labels, name)].ravel(), p) for name in (0, 1)]
    np.testing.assert_allclose(Groups(labels).norms(x.tolist(), p), expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["sum", "max", "support", "norms", "expand"])
@pytest.mark.parametrize("labels", [[0, 0, 1, 1], [1, 0, 1, 1]])
def test_an_array_of_another_length_is_refused(labels, method):
    with pytest.raises(ValueError, match=r"has shape \(8,\)"):
        getattr(Groups(labels), method)(np.ones(8))


def test_groups_cover_the_rows_of_a_matrix_or_all_its_entries():
    x = np.array([[5, 0], [0, 0], [3, 3], [0, 4j]])
    for rows in (2, list("aabb"), [[0, 1], [2, 3]], Groups(2, 4)):
        assert np.array_equal(gsopt.project(x, rows, 1), x * [[0], [0], [1], [1]])
    assert np.array_equal(gsopt.project(x, [0, 1] * 4, 1), x * [1, 0])


def test_every_form_gives_the_same_partition():
    x = jnp.array([3.0, 1.0, 4.0, 0.0])
    forms = [[2, 7, 2, 7], ["a", "b", "a", "b"], pd.Series(list("abab")), [[0, 2], [3, 1]]]
    for form in forms:
        assert Groups(form).norms(x).tolist() == [5.0, 1.0]
    assert Groups([[1, 3], [0, 2]]).norms(x).tolist() == [1.0, 5.0]


@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
def test_a_zero_group_has_a_zero_gradient(p):
    assert not jax.grad(lambda x: Groups(2, 4).norms(x, p).sum())(jnp.zeros(4)).any()


def test_storage_is_linear_with_one_huge_group():
    labels = np.maximum(np.arange(200_000), 100_000)
    groups = Groups(labels)
    assert sum(leaf.size for leaf in jax.tree.leaves(groups)) == len(labels)
    assert groups.norms(jnp.ones(len(labels)), 1)[:2].tolist() == [100_001, 1]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (3, "does not divide"),
        (0, "does not divide"),
        (1.5, "whole number"),
        ([0, 1, 1], "covers 3"),
        ([0, 1, np.nan, 1], "NaN"),
        ([0, "a", 0, 1], "all numbers or all strings"),
        ([[0, 1], [3]], "leaves out index 2"),
        ([[0, 1], [2, 3, 4]], "outside 0 to 3"),
        ([[0, 1, 2, 3], []], "nonempty"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Groups(groups, 4)


@pytest.mark.parametrize("width", [2, 12])
def test_widened_groups_add_up_in_every_arrangement(width):
    rng = np.random.default_rng(width)
    wide = widened(Groups(rng.permutation(np.arange(11) % 4)), 3 * width)
    arrangements = (
        wide,
        narrowed(wide, width),
        padded_groups(wide, width),
        gather(wide, np.array([True, False, False, True]), 16 * width).groups,
    )
    for groups in arrangements:
        owners = np.asarray(groups._ids)
        values = np.float32(rng.random(groups.n))
        sums = np.bincount(owners, values, groups.count)
        largest = [values[owners == group].max(initial=0) for group in range(groups.count)]
        np.testing.assert_allclose(groups.sum(values), sums, rtol=1e-5)
        np.testing.assert_array_equal(groups.max(values), largest)
        np.testing.assert_array_equal(groups.expand(np.arange(groups.count)), owners)
