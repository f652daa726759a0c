import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsopt import penalties as P
from tests.support import minimise


def norm(x, p=2):
    return np.linalg.norm(x, p, axis=-1)


def scad(t, lam=0.7, gamma=3.7):
    middle = (2 * gamma * lam * t - t**2 - lam**2) / (2 * (gamma - 1))
    return np.where(t <= lam, lam * t, np.where(t <= gamma * lam, middle, lam**2 * (gamma + 1) / 2))


#: Each penalty with its textbook formula for one group.
FORMULAS = {
    "lasso": (P.GroupLasso(0.7), lambda x: 0.7 * norm(x)),
    "net": (P.GroupElasticNet(0.7, 0.4), lambda x: 0.28 * norm(x) + 0.21 * norm(x) ** 2),
    "sparse": (P.SparseGroupLasso(0.7, 0.4), lambda x: 0.28 * norm(x, 1) + 0.42 * norm(x)),
    "l0": (P.GroupL0(0.7), lambda x: 0.7 * (norm(x) > 0)),
    "mcp": (
        P.GroupMCP(0.7, 2.0),
        lambda x: np.where(norm(x) < 1.4, 0.7 * norm(x) - norm(x) ** 2 / 4, 0.49),
    ),
    "scad": (P.GroupSCAD(0.7), lambda x: scad(norm(x))),
    "log": (P.GroupLog(0.7, 0.2), lambda x: 0.7 * np.log1p(norm(x) / 0.2)),
    "capped log": (
        P.GroupCappedLog(0.7, 0.2, 1.5),
        lambda x: 0.7 * np.log1p(np.minimum(norm(x), 1.5) / 0.2),
    ),
    "capped l1": (P.GroupCappedL1(0.7, 1.5), lambda x: 0.7 * np.minimum(norm(x), 1.5)),
    "nonnegative": (
        P.GroupLq(0.7, nonnegative=True),
        lambda x: np.where(x.min(-1) < 0, np.inf, 0.7 * norm(x) ** 0.5),
    ),
}
for p in (1, 1.5, 3, np.inf):
    FORMULAS[f"lasso p={p}"] = P.GroupLasso(0.7, p=p), lambda x, p=p: 0.7 * norm(x, p)
for p in (1, 2):
    for q in (0.1, 0.5, 2 / 3, 0.9):
        FORMULAS[f"lq {p} {q:.2f}"] = (
            P.GroupLq(0.7, q, p),
            lambda x, p=p, q=q: 0.7 * norm(x, p) ** q,
        )

each = pytest.mark.parametrize(("penalty", "formula"), FORMULAS.values(), ids=FORMULAS)
SHARES = np.stack(np.meshgrid(*[np.linspace(0, 1, 121)] * 2), -1).reshape(-1, 2)


def assert_global(penalty, formula, z, step, slack):
    """The prox beats a grid over the box between 0 and z, and a finer one around itself."""
    x = np.float64(penalty.prox(z, 2, step))
    z = np.float64(z)
    rivals = np.concatenate([SHARES * z, x + (SHARES - 0.5) * np.abs(z) / 50])

    def cost(u):
        return norm(u - z) ** 2 / 2 + step * formula(u)

    assert cost(x) <= cost(rivals).min() + slack * (z @ z)


@each
@pytest.mark.parametrize(("dtype", "slack"), [(np.float32, 1e-6), (np.float64, 1e-12)])
def test_prox_beats_brute_force(penalty, formula, dtype, slack, x64):
    rng = np.random.default_rng(0)
    assert not penalty.prox(np.zeros(2, dtype), 2).any()
    for step in (0.01, 0.3, 1.0, 2.0, 2.7, 30.0):
        direction = rng.normal(size=2)
        direction[0] = abs(direction[0])
        low, high = 0.0, 1e4
        for _ in range(45):  # to the threshold, where a nonconvex prox jumps
            middle = (low + high) / 2
            alive = penalty.prox(dtype(middle * direction), 2, step).any()
            low, high = (low, middle) if alive else (middle, high)
        for size in (low, high, *(high * rng.uniform(0.5, 3, 5)), 50 * high):
            assert_global(penalty, formula, dtype(size * direction), step, slack)


@each
def test_value_weights_and_gradients_at_zero(penalty, formula, x64):
    x = np.array([[0.3, 0.1], [0.0, 0.0], [2.0, 3.0], [0.8, 0.9]])  # each row is a group
    assert penalty.value(x, 1) == pytest.approx(formula(x).sum())

    weighted = type(penalty)(**vars(penalty) | {"weights": [0, np.inf, 2, 1]})
    assert weighted.value(x, 1) == pytest.approx(formula(x) @ [0, 0, 2, 1])
    z = x + 1
    shrunk = weighted.prox(z, 1)
    np.testing.assert_allclose(shrunk[:3], [z[0], [0, 0], penalty.prox(z[2], 2, 2.0)])

    def total(penalty, x):
        return penalty.value(x, 1) + penalty.prox(x, 1).sum()

    slopes = jax.jit(jax.grad(total, (0, 1)))(weighted, x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.parametrize("name", ["lasso", "mcp", "lq 2 0.50"])
def test_complex_entries_count_as_pairs_of_real_ones(name):
    penalty, formula = FORMULAS[name]
    z = np.complex64([0.3 + 0.1j, 2 - 3j, 0, 1j])
    pairs = z.view(np.float32)
    assert penalty.value(z, 2) == pytest.approx(formula(pairs.reshape(2, 4)).sum())
    shrunk = np.asarray(penalty.prox(z, 2, 1.5))
    np.testing.assert_allclose(shrunk.view(np.float32), penalty.prox(pairs, 4, 1.5), rtol=1e-5)


@pytest.mark.parametrize("p", [1.2, 4, np.inf])
def test_lp_prox_matches_cvxpy_on_unequal_groups(p, x64):
    labels, z = np.array([3, 1, 3, 3, 0, 1, 3, 3]), np.random.default_rng(0).normal(size=8) * 2
    x = cp.Variable(8)
    minimise(cp.sum_squares(x - z) / 2 + sum(cp.norm(x[labels == k], p) for k in (0, 1, 3)))
    np.testing.assert_allclose(P.GroupLasso(p=p).prox(z, labels), x.value, atol=2e-4)


@pytest.mark.parametrize("p", [1, 2])
@given(z=st.lists(st.integers(-30, 30), min_size=6, max_size=6), s=st.integers(0, 3))
def test_trimmed_prox_is_the_best_over_all_spared_sets(p, z, s):
    z, penalty = np.float32(z) / 10, P.GroupTrimmed(0.9, s, p)
    soft = np.asarray(P.GroupLasso(0.9, p=p).prox(z, 2))
    costs = norm((soft - z).reshape(3, 2)) ** 2 / 2 + 0.9 * norm(soft.reshape(3, 2), p)
    x = penalty.prox(z, 2)
    best = np.sort(costs)[: 3 - s].sum()
    assert jnp.sum((x - z) ** 2) / 2 + penalty.value(x, 2) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: P.GroupLasso(-1), "lam"),
        (lambda: P.GroupLasso(np.nan), "lam"),
        (lambda: P.GroupLasso(weights=[1, -1]), "weights"),
        (lambda: P.GroupLasso(weights=[1, 1]).value(np.ones(6), 2), "one entry per group"),
        (lambda: P.GroupLasso(p=0.5), "p must"),
        (lambda: P.GroupLasso(p=1).prox([1j, 1], 2), "complex x needs the Euclidean"),
        (lambda: P.GroupLq(q=1), "q must"),
        (lambda: P.GroupLq(p=3).prox(np.ones(2), 2), "p = 1 and p = 2 only"),
        (lambda: P.GroupSCAD(gamma=1), "gamma"),
        (lambda: P.GroupLog(eps=0), "eps"),
        (lambda: P.GroupTrimmed(s=4).value(np.ones(6), 2), "s must"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
