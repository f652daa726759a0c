import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import gsopt
from experiments.benchmarks.functions import small_net
from gsopt import nn, penalties
from tests.support import assert_lowers, error, instance

A, B, X = instance(m=24, n=40, s=2, dtype=np.float32)
RNG = np.random.default_rng(0)
INPUTS = np.float32(RNG.normal(size=(64, 6)))
TARGETS = np.abs(INPUTS[:, :1])


def test_keep_top_along_any_axis():
    rng = np.random.default_rng(1)
    x = np.float32(rng.normal(size=(3, 8, 5)))
    norms = np.linalg.norm(x.reshape(3, 4, 2, 5), axis=2)
    expected = x * (norms == norms.max(1, keepdims=True)).repeat(2, 1)
    assert np.array_equal(nn.keep_top(x, 2, 1, axis=1), expected)
    for through, reached in ((False, expected != 0), (True, 1 + 0 * x)):
        pull = jax.grad(
            lambda x, on=through: nn.keep_top(x, 2, 1, axis=1, straight_through=on).sum()
        )
        assert np.array_equal(pull(x), reached)


def test_shrink_has_gradients_in_its_thresholds():
    x = jnp.array([[3.0, 4.0, 0.0, 0.0]], jnp.bfloat16)
    assert nn.shrink(x, 2, 2.5).dtype == jnp.bfloat16
    slopes = jax.grad(lambda t: nn.shrink(jnp.float32(x), 2, t).sum())(jnp.ones(2))
    assert slopes.tolist() == pytest.approx([-1.4, 0])


def test_a_deep_unrolled_solver_reaches_the_sparse_code():
    signals = np.stack([B, -2 * B])
    codes = nn.sparse_code(signals, A, 4, penalty=penalties.GroupLasso(0.1), tol=1e-7)
    assert error(nn.unrolled(signals, A, 4, nn.unrolled_init(A, 300, 0.1)), codes) < 2e-3
    assert error(nn.sparse_code(signals.T, A, 4, s=2, axis=0), np.outer(X, [1, -2])) < 0.02


def test_layers_lower_for_accelerators():
    def model(signals, A):
        codes = nn.sparse_code(signals, A, 4, penalty=penalties.GroupLasso(0.1))
        codes += nn.unrolled(signals, A, 4, nn.unrolled_init(A, 3, 0.1))
        return nn.keep_top(nn.shrink(codes, 4, 0.1), 4, 2).sum()

    assert_lowers(jax.grad(model, (0, 1)), B[None], A)


def test_a_flax_model_trains_and_is_pruned():
    class Model(nnx.Module):
        def __init__(self, rngs):
            self.first, self.last = nnx.Linear(6, 16, rngs=rngs), nnx.Linear(16, 1, rngs=rngs)
            self.thresholds = nnx.Param(jnp.full(8, 0.1))

        def __call__(self, x):
            hidden = nn.shrink(nnx.relu(self.first(x)), 2, self.thresholds[...])
            return self.last(nn.keep_top(hidden, 2, 4))

    model, groups = Model(nnx.Rngs(0)), {"first/kernel": 0}
    optimizer = nnx.Optimizer(
        model, optax.chain(optax.adam(0.02), nn.homotopy(groups, 1, 150)), wrt=nnx.Param
    )

    @nnx.jit
    def step(model, optimizer):
        loss, gradients = nnx.value_and_grad(lambda m: jnp.mean((m(INPUTS) - TARGETS) ** 2))(model)
        optimizer.update(model, gradients)
        return loss

    history = [step(model, optimizer) for _ in range(200)]
    assert history[-1] < 0.05 * history[0]
    assert nn.kept(nnx.state(model), groups)["first/kernel"].tolist() == [True] + [False] * 5
    assert (model.thresholds[...] != 0.1).any()


def test_an_equinox_model_trains():
    rng = np.random.default_rng(1)

    class Model(eqx.Module):
        dictionary: jax.Array
        solver: dict
        head: eqx.nn.Linear

        def __call__(self, x):
            exact = nn.sparse_code(x, self.dictionary, 2, penalty=penalties.GroupLasso(0.5))
            return self.head(jnp.abs(exact + nn.unrolled(x, self.dictionary, 2, self.solver)))

    dictionary = jnp.float32(rng.normal(size=(6, 8)))
    head = eqx.nn.Linear(8, 1, key=jax.random.key(0))
    model = Model(dictionary, nn.unrolled_init(dictionary, 3, 0.5), head)
    optimizer = nn.proximal_adam(0.03, penalties.GroupLasso(1e-4), {"head/weight": 1})

    @eqx.filter_jit
    def step(model, state):
        loss, gradients = eqx.filter_value_and_grad(
            lambda m: jnp.mean((jax.vmap(m)(INPUTS) - TARGETS) ** 2)
        )(model)
        updates, state = optimizer.update(gradients, state, model)
        return eqx.apply_updates(model, updates), state, loss

    state, history = optimizer.init(model), []
    for _ in range(80):
        model, state, loss = step(model, state)
        history.append(loss)
    assert history[-1] < 0.2 * history[0]
    assert (model.dictionary != dictionary).any()


def test_keep_top_agrees_with_project_on_ties_extremes_and_a_traced_s():
    x = np.float32(RNG.integers(-2, 3, (6, 300)) * np.array([[1], [1e30], [1e-30], [1], [1], [0]]))
    expected = np.stack([gsopt.project(row, 3, 7) for row in x])
    norms = np.sort(np.linalg.norm(np.float64(expected).reshape(6, -1, 3), axis=2))
    for kept in (nn.keep_top(x, 3, 7), jax.jit(lambda s: nn.keep_top(x, 3, s))(7)):
        found = np.sort(np.linalg.norm(np.float64(kept).reshape(6, -1, 3), axis=2))
        np.testing.assert_allclose(found, norms, rtol=1e-6)
    assert nn.keep_top(np.ones(200), 2, 0.02).tolist() == [1] * 4 + [0] * 196
    assert np.isnan(nn.keep_top([1, 2, np.nan, 0], 2, 1)[2])
    assert np.isnan(nn.shrink([1, 2, np.nan, 0], 2, 0.1)[2])


def test_a_pooled_batch_shares_its_budget():
    x = np.float32(RNG.normal(size=(4, 5, 12)) * np.arange(1, 6)[:, None])
    norms = np.linalg.norm(x.reshape(4, 5, 6, 2), axis=3)
    expected = x * (norms >= np.sort(norms.ravel())[-40]).repeat(2, 2)
    assert np.array_equal(nn.keep_top(x, 2, 2, pooled=True), expected)


def test_pursuit_is_the_greedy_one_of_numpy_in_any_units():
    labels = RNG.permutation(np.arange(40) % 13)
    dictionary = np.float32(A * RNG.uniform(0.01, 100, 40))
    dictionary[:, labels == 0] = dictionary[:, labels == 0][:, :1]
    signals = np.float32(RNG.normal(size=(8, 24)))

    def left(signal, columns):
        return signal - dictionary[:, columns] @ np.linalg.lstsq(dictionary[:, columns], signal)[0]

    for signal, code in zip(signals, nn.sparse_code(signals, dictionary, labels, s=3), strict=True):
        chosen, residual = [], signal
        for _ in range(3):
            chosen.append(np.argmin([np.sum(left(residual, labels == g) ** 2) for g in range(13)]))
            residual = left(signal, np.isin(labels, chosen))
        assert set(labels[code != 0]) == set(chosen)
        np.testing.assert_allclose(signal - dictionary @ code, residual, atol=1e-3)


def test_pursuit_has_the_derivatives_of_the_full_search():
    def gradients(**options):
        def score(signals, A):
            return jnp.sin(nn.sparse_code(signals, A, 4, s=2, **options)).sum()

        return jax.grad(score, (0, 1))(B[None], A)

    chex.assert_trees_all_close(gradients(), gradients(method=gsopt.solvers.HIWT()), atol=1e-3)
    assert np.isnan(nn.sparse_code(np.stack([B, B * np.nan]), A, 4, s=2)).any(1).tolist() == [0, 1]
    assert_lowers(lambda signals: nn.sparse_code(signals, A, 4, s=2), B[None])


def test_homotopy_finds_the_inputs_of_a_net_at_its_defaults():
    for seed in (0, 1):
        net = small_net(seed)
        optimizer = optax.chain(optax.adam(0.02), nn.homotopy(net.groups, 5, 1000))

        def step(carry, _, net=net, optimizer=optimizer):
            updates, state = optimizer.update(jax.grad(net.loss)(carry[0]), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        params = jax.lax.scan(step, (net.x0, optimizer.init(net.x0)), length=1200)[0][0]
        assert (nn.kept(params, net.groups)["W"] & net.truth).sum() >= 4
