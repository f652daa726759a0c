"""One-shot pruning, against brute force and plain NumPy."""

import itertools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import gsopt
from experiments import rivals
from gsopt import losses, nn
from tests.support import assert_lowers


def layer(n, outputs=6, rows=None, seed=0):
    """Correlated inputs of unlike sizes and nonzero means, and a kernel."""
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(rows or 4 * n, n // 2)) @ rng.normal(size=(n // 2, n)) / n**0.5
    return np.maximum(hidden, 0) * rng.uniform(0.3, 3, n), rng.normal(size=(n, outputs))


def second(inputs):
    return inputs.T @ inputs / len(inputs)


def error(H, W, X):
    change = W - np.float64(X)
    return np.sum(change * (H @ change)) / np.sum(W * (H @ W))


def least_error(H, W, labels, s):
    supports = itertools.combinations(np.unique(labels), s)
    kept = (np.flatnonzero(np.isin(labels, support)) for support in supports)
    return min(error(H, W, rivals.refitted(H, W, columns)) for columns in kept)


def used(X):
    return np.any(np.asarray(X) != 0, axis=1)


def test_moments_of_batches_are_those_of_all_rows():
    inputs, weights, H = 1000 + layer(12, rows=120)[0], np.arange(120) % 3, None
    padded = np.where(weights[:, None] > 0, inputs, np.nan).astype(np.float32)
    for batch, its in zip(padded.reshape(4, 5, 6, 12), weights.reshape(4, 5, 6), strict=True):
        H = nn.moments(batch, H, its)
    assert H.rows == weights.sum()
    np.testing.assert_allclose(H.mean, np.average(inputs, 0, weights), rtol=1e-6)
    np.testing.assert_allclose(H.covariance, np.cov(inputs.T, fweights=weights, ddof=0), atol=3e-4)


@pytest.mark.parametrize(
    "labels",
    [np.arange(12), np.arange(120) // 12, np.arange(24) ** 2 % 17],
    ids=["neurons", "heads", "scattered"],
)
def test_small_layers_reach_the_exhaustive_optimum(labels):
    for seed, s in itertools.product(range(4), (2, 5)):
        inputs, W = layer(len(labels), seed=seed)
        X = nn.prune(H := second(inputs), W, labels, s)
        assert len(set(labels[used(X)])) == s
        assert error(H, W, X) == pytest.approx(least_error(H, W, labels, s), rel=1e-4)


@pytest.mark.parametrize("s", [100, 300, 590])
def test_a_wide_layer_is_level_with_elimination_one_at_a_time(s):
    inputs, W = layer(600)
    X = nn.prune(H := second(inputs), W, 1, s)
    assert used(X).sum() == s
    assert error(H, W, X) <= 1.002 * error(H, W, rivals.elimination(H, W, s, at_once=1))
    np.testing.assert_allclose(X, rivals.refitted(H, W, np.flatnonzero(used(X))), atol=0.01)


@pytest.mark.parametrize("factor", [-2, 1e3])
def test_dead_and_repeated_inputs_go_first_in_float32(factor):
    inputs, W = layer(600)
    inputs[:, :50], inputs[:, 50:150] = 0, factor * inputs[:, 150:250]
    X = nn.prune(np.float32(H := second(inputs)), np.float32(W), 1, 450)
    assert X.dtype == np.float32 and not used(X)[:50].any()
    # Beside inputs of 1,000 times their size, the others are lost in the rounding.
    assert (used(X)[250:].all() or factor > 100) and error(H, W, X) < 1e-5


def test_fewer_samples_than_inputs_are_fitted():
    inputs, W = layer(600, rows=200)
    assert error(second(inputs), W, nn.prune(second(inputs), W, 1, 300)) < 1e-5


def test_the_bias_is_refitted():
    inputs, W = layer(12)
    X, bias = nn.prune(nn.moments(inputs), W, 1, 5, bias=np.arange(6), damping=0)
    design = np.c_[inputs[:, used(X)], np.ones(len(inputs))]
    expected = np.linalg.lstsq(design, inputs @ W + np.arange(6))[0]
    np.testing.assert_allclose(np.r_[X[used(X)], bias[None]], expected, atol=1e-3)


def test_damping_adds_to_the_diagonal():
    inputs, W = layer(12)
    H = second(inputs) + 0.01 * np.diag(np.mean(inputs**2, 0))
    chex.assert_trees_all_close(
        nn.prune(nn.moments(inputs), W, 1, 5), nn.prune(H, W, 1, 5), atol=1e-4
    )


def test_all_groups_or_none():
    inputs, W = layer(12)
    np.testing.assert_allclose(nn.prune(second(inputs), W, 1, 12), W, rtol=1e-6)
    X, bias = nn.prune(nn.moments(inputs), W, 1, 0, bias=np.zeros(6))
    assert not X.any() and np.allclose(bias, (inputs @ W).mean(0), atol=1e-5)


def test_it_works_under_jit_and_vmap_and_lowers():
    inputs, W = map(jnp.float32, layer(12))

    def pruned(s):
        return nn.prune(nn.moments(inputs), W, 1, s)

    batch = jax.jit(jax.vmap(pruned))(jnp.array([3, 12, 7, -1]))
    chex.assert_trees_all_close(batch[:3], jnp.stack([pruned(s) for s in (3, 12, 7)]), atol=1e-4)
    assert jnp.isnan(batch[3]).all()
    assert_lowers(pruned, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": np.eye(3)}, "4 inputs"),
        ({"H": np.zeros((4, 4))}, "no inputs"),
        ({"H": -np.eye(4)}, "semidefinite"),
        ({"H": 2 - np.eye(4)}, "semidefinite"),
        ({"H": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"weights": np.full((4, 2), np.nan)}, "weights"),
        ({"s": 5}, "s must"),
        ({"groups": 3}, "3"),
        ({"damping": -1}, "damping"),
        ({"bias": np.zeros(2)}, "nn.moments"),
        ({"importance": {}}, "importance"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nn.prune(**{"H": np.eye(4), "weights": np.ones((4, 2)), "groups": 1, "s": 2} | change)


def test_too_many_inputs_are_refused():
    with pytest.raises(ValueError, match="number of inputs"):
        nn.moments(np.zeros((1, 2**15 + 1)))


@pytest.mark.parametrize("kind", ["quadratic", "tall"])
@pytest.mark.parametrize("kept", [100, 260])
def test_best_subset_is_level_with_elimination(kind, kept):
    inputs, W = layer(2 * kept, outputs=12)
    H = second(inputs)
    loss = losses.LeastSquares(inputs, inputs @ W)
    loss = losses.Quadratic(H, H @ W) if kind == "quadratic" else loss
    fit = gsopt.best_subset(loss, 1, kept)
    assert fit.converged and fit.support.sum() == kept
    assert (fit.info["steps"].get("elimination", 0) > 0) == (kept > 256)
    assert error(H, W, fit.x) <= 1.002 * error(H, W, rivals.elimination(H, W, kept, at_once=1))
    fit = gsopt.best_subset(loss, 1, kept - 1, always=[outcast := int(fit.support.argmin())])
    assert fit.converged and fit.support.sum() == kept and fit.support[outcast]


def two_layers():
    """The second repeats half of its inputs, so it can lose those for nothing."""
    (first, U), (last, V) = layer(12, seed=1), layer(12, seed=2)
    last[:, 6:] = last[:, :6]
    return {"u": second(first), "v": second(last)}, {"u": U, "v": 100 * V}, {"u": 0, "v": 0}


def counts(params, groups):
    return {name: int(mask.sum()) for name, mask in nn.kept(params, groups).items()}


def test_one_budget_goes_where_it_costs_least():
    H, params, groups = two_layers()
    assert counts(nn.prune(H, params, groups, 18), groups) == {"u": 12, "v": 6}
    pruned = nn.prune(H, params, groups, 9)
    H["v"] += 1e-9 * np.eye(12)

    def total(k):
        parts = zip("uv", (k, 9 - k), strict=True)
        return sum(least_error(H[name], params[name], np.arange(12), s) for name, s in parts)

    found = sum(error(H[name], params[name], pruned[name]) for name in "uv")
    assert found == pytest.approx(min(map(total, range(1, 9))), rel=1e-3)


def test_a_huge_input_does_not_make_its_layer_look_cheap():
    inputs, W = layer(40)
    spiked = np.c_[inputs[:, :-1], 1e3 * (np.arange(len(inputs)) == 0)]
    params, groups = {"u": W, "v": W}, {"u": 0, "v": 0}
    pruned = nn.prune({"u": second(inputs), "v": second(spiked)}, params, groups, 40)
    assert counts(pruned, groups)["v"] >= 17


def test_importance_and_counts_steer_the_budget():
    H, params, groups = two_layers()
    assert counts(nn.prune(H, params, groups, 12, importance={"u": 1e-6}), groups)["v"] >= 6
    assert counts(nn.prune(H, params, groups, 12, importance={"u": 1e6}), groups)["u"] == 12
    assert counts(nn.prune(H, params, groups, {"u": 2, "v": 5}), groups) == {"u": 2, "v": 5}
    for s, given, message in ((25, H, "24"), (3, {"u": H["u"]}, "'v'"), (3, {"w": 1}, "'w'")):
        with pytest.raises(ValueError, match=message):
            nn.prune(given, params, groups, s)


X_IN = jax.random.normal(jax.random.key(0), (200, 2))


def assert_is_best_fit(outputs, neurons, wanted):
    design = np.c_[neurons, np.ones(len(neurons))]
    np.testing.assert_allclose(outputs, design @ np.linalg.lstsq(design, wanted)[0], atol=2e-3)


def test_a_flax_model_shrinks():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(2, 12, rngs=rngs), jnp.tanh, nnx.Linear(12, 6, rngs=rngs))
    graph, state = nnx.split(model)
    groups = {"neurons": {"layers/0/kernel": 1, "layers/0/bias": 0, "layers/2/kernel": 0}}
    H = {"layers/2/kernel": nn.moments(jnp.tanh(model.layers[0](X_IN)))}
    state = nn.prune(H, state, groups, 8, bias={"layers/2/kernel": "layers/2/bias"}, damping=0)
    small = nnx.merge(graph, nn.compact(state, groups))
    assert small.layers[2].kernel.shape == (8, 6)
    assert_is_best_fit(small(X_IN), np.tanh(small.layers[0](X_IN)), model(X_IN))


def test_an_equinox_model_shrinks():
    model = eqx.nn.MLP(2, 6, 12, 1, jnp.tanh, key=jax.random.key(0))
    groups = {"neurons": {"layers/0/weight": 0, "layers/0/bias": 0, "layers/1/weight": 1}}
    H = {"layers/1/weight": nn.moments(jnp.tanh(jax.vmap(model.layers[0])(X_IN)))}
    pruned = nn.prune(H, model, groups, 10, bias={"layers/1/weight": "layers/1/bias"}, damping=0)
    small = nn.compact(pruned, groups)
    assert small.layers[1].weight.shape == (6, 10)
    neurons = np.tanh(jax.vmap(small.layers[0])(X_IN))
    assert_is_best_fit(jax.vmap(small)(X_IN), neurons, jax.vmap(model)(X_IN))


def test_heads_may_have_an_axis_of_their_own():
    inputs, W = layer(12)
    pruned = nn.prune({"out": second(inputs)}, {"out": W.reshape(4, 3, 6)}, {"out": 0}, 2)
    expected = nn.prune(second(inputs), W, 3, 2)
    chex.assert_trees_all_close(pruned["out"].reshape(12, 6), expected, atol=1e-5)
