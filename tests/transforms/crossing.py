"""Every problem, kind of loss, layer and optax transform, under every JAX transform.

Meshes need several devices, which JAX sets up only at its start. So `test_crossing.py` runs this
file in a process of its own.
"""

import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import gsopt
from gsopt import losses, nn, penalties, solvers
from tests.support import instance

A, _, _ = instance(m=12, n=8, size=2, dtype=np.float32)
RNG = np.random.default_rng(0)
TRUTH = (np.arange(8) // 2 == np.arange(4)[:, None]) * RNG.uniform(1, 2, (4, 8))
BS = np.float32(TRUTH @ A.T + 0.05 * RNG.normal(size=(4, 12)))
ZERO = np.zeros(8, np.float32)
ROWS = PartitionSpec("d")


class Squares(losses.Loss):
    def terms(self, u):
        return (u - self.b) ** 2 / 2


def squares(b, x):
    return jnp.sum((A @ x - b) ** 2) / 2


def closure(b):
    order = (jnp.arange(len(b)) + b.argmax()) % len(b)
    counted = b > b.min()

    def loss(x):
        residual = (A @ x - b)[order]
        squares = jax.nn.relu(residual) ** 2 + jax.nn.relu(-residual) ** 2
        return jnp.where(counted[order], squares, 0).sum() / 2

    return loss


LOSSES = {
    "built_in": lambda b: losses.LeastSquares(A, b),
    "subclass": lambda b: Squares(A, b),
    "function": lambda b: jax.tree_util.Partial(squares, b),
    "closure": closure,
}
LASSO = penalties.GroupLasso(0.1)
PROBLEMS = {
    "best_subset": lambda loss: gsopt.best_subset(loss, 2, 1, x0=ZERO),
    "penalized": lambda loss: gsopt.penalized(loss, 2, LASSO, x0=ZERO),
    "constrained": lambda loss: gsopt.constrained(loss, 2, LASSO, 0.2, x0=ZERO, tol=2e-4),
    "path": lambda loss: gsopt.path(loss, 2, LASSO, lams=[0.3, 0.1], x0=ZERO),
    "sizes": lambda loss: gsopt.path(loss, 2, s=[1, 2], x0=ZERO, method=solvers.OMP()),
}


def solved(problem, loss, b):
    fit = PROBLEMS[problem](LOSSES[loss](b))
    return fit.x + 1e3 * fit.status.sum()  # so that a bad status shows


class Own(losses.LeastSquares):
    pass


def stepped(optimizer, b):
    params = {"w": b.reshape(3, 4), "bias": b[:4]}
    updates, _ = optimizer.update(jax.tree.map(jnp.sin, params), optimizer.init(params), params)
    return optax.apply_updates(params, updates)["w"]


COLUMNS = {"w": 1}
OPTIMIZERS = {
    "project": nn.project(COLUMNS, 2),
    "homotopy": nn.homotopy(COLUMNS, 2, 3, start=0.1),
    "proximal_sgd": nn.proximal_sgd(0.1, LASSO, COLUMNS, momentum=0.5),
    "proximal_adam": nn.proximal_adam(0.1, LASSO, COLUMNS),
}
UNROLLED = jax.device_get(nn.unrolled_init(A, 3, 0.1))
WIDE = np.float32(RNG.normal(size=(12, 2048)))
OTHERS = {
    "recover": lambda b: gsopt.recover(Own(A, b), 2).x,
    "gsopt.project": lambda b: gsopt.project(b, 2, 2),
    "prox": lambda b: penalties.GroupLq(0.1).prox(b, 2),
    "keep_top": lambda b: nn.keep_top(b, 2, 2),
    "keep_top_wide": lambda b: nn.keep_top(b @ WIDE, 2, 5),
    "shrink": lambda b: nn.shrink(b, 2, 0.3),
    "sparse_code": lambda b: nn.sparse_code(b, A, 2, penalty=LASSO),
    "unrolled": lambda b: nn.unrolled(b, A, 2, UNROLLED),
    "moments": lambda b: nn.moments(b.reshape(4, 3)).covariance,
    **{name: functools.partial(stepped, chain) for name, chain in OPTIMIZERS.items()},
}


def mesh_of(kind):
    return jax.make_mesh((4,), ("d",), axis_types=(kind,))


def spread(values, kind=AxisType.Explicit, spec=ROWS):
    return jax.device_put(values, NamedSharding(mesh_of(kind), spec))


def assert_spread(result):
    assert {shard.data.shape[0] for shard in result.addressable_shards} == {len(result) // 4}
    return result


def on_mesh(kind, function, bs):
    """No device may come to hold the whole batch."""
    bs = spread(bs, kind)
    program = jax.jit(jax.vmap(function)).lower(bs).compile()
    assert "all-gather" not in program.as_text()
    return assert_spread(program(bs))


def in_mesh_context(function, bs):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        return assert_spread(jax.vmap(function)(spread(bs)))


def by_shard_map(function, bs):
    mesh = jax.make_mesh((2, 2), ("d", "unused"))
    mapped = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    return jax.jit(mapped)(jax.device_put(bs, NamedSharding(mesh, ROWS)))


def nested(function, bs):
    results = jax.vmap(jax.vmap(function))(bs.reshape(2, 2, -1))
    return results.reshape(4, *results.shape[2:])


#: Each maps a function over a batch, of this size.
TRANSFORMS = {
    "jit": (lambda f, bs: jax.jit(f)(bs[0])[None], 1),
    "vmap_of_0": (lambda f, bs: jax.vmap(f)(bs), 0),
    "vmap_of_1": (lambda f, bs: jax.vmap(f)(bs), 1),
    "vmap": (lambda f, bs: jax.vmap(f)(bs), 4),
    "jit_vmap": (lambda f, bs: jax.jit(jax.vmap(f))(bs), 4),
    "nested": (nested, 4),
    "scan": (lambda f, bs: jax.lax.scan(lambda _, b: (None, f(b)), None, bs)[1], 2),
    "shard_map": (by_shard_map, 4),
    "explicit": (functools.partial(on_mesh, AxisType.Explicit), 4),
    "auto": (functools.partial(on_mesh, AxisType.Auto), 4),
    "set_mesh": (in_mesh_context, 4),
    "grad": None,
}

# With the loss chosen by the other two, all pairs of problem, loss and transform occur.
CASES = [
    (problem, list(LOSSES)[(i + j) % len(LOSSES)], transform)
    for (i, problem), (j, transform) in itertools.product(*map(enumerate, (PROBLEMS, TRANSFORMS)))
]


@functools.cache
def function_of(*names):
    return OTHERS[names[0]] if len(names) == 1 else functools.partial(solved, *names)


@functools.cache
def eager(*names):
    return np.stack([function_of(*names)(b) for b in BS])


def check(transform, *names):
    function = function_of(*names)
    if transform == "grad":
        return check_gradient(function)
    mapped, size = TRANSFORMS[transform]
    found = np.asarray(mapped(function, BS[:size]))
    assert found.shape == eager(*names)[:size].shape
    assert np.abs(eager(*names)).max() < 100
    chex.assert_trees_all_close(found, eager(*names)[:size], atol=1e-2)


def check_gradient(function):
    def score(b):
        result = function(b)
        return jnp.sum(result * np.cos(np.arange(result.size)).reshape(result.shape))

    move = np.float32(0.005 * np.sign(BS[0]))
    change = (score(BS[0] + move) - score(BS[0] - move)) / 2
    assert jax.grad(score)(BS[0]) @ move == pytest.approx(float(change), rel=0.1, abs=1e-3)


def test_the_cases_cover_all_pairs():
    sizes = len(PROBLEMS), len(LOSSES), len(TRANSFORMS)
    for i, j in itertools.combinations(range(3), 2):
        assert len({(case[i], case[j]) for case in CASES}) == sizes[i] * sizes[j]


@pytest.mark.parametrize(("problem", "loss", "transform"), CASES)
def test_problems(problem, loss, transform):
    check(transform, problem, loss)
    jax.clear_caches()


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", OTHERS)
def test_the_rest(name, transform):
    if (name, transform) != ("recover", "grad"):
        return check(transform, name)
    with pytest.raises(TypeError, match="recover has no derivative"):
        check(transform, name)


@pytest.mark.parametrize("loss", ["built_in", "closure"])
@pytest.mark.parametrize("transform", ["shard_map", "explicit", "nested"])
def test_derivatives_inside_other_transforms(transform, loss):
    slope = jax.grad(lambda b: solved("penalized", loss, b).sum())
    found = TRANSFORMS[transform][0](slope, BS)
    chex.assert_trees_all_close(np.asarray(found), jax.vmap(slope)(BS), atol=1e-2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("loss", ["built_in", "function"])
def test_rows_of_one_problem_on_a_mesh(loss, wrap):
    def solve(A, b):
        own = losses.LeastSquares(A, b) if loss == "built_in" else lambda x: sum_of_squares(A, b, x)
        return PROBLEMS["penalized"](own).x

    def sum_of_squares(A, b, x):
        return jnp.sum((A @ x - b) ** 2) / 2

    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        found = wrap(solve)(spread(A), spread(BS[0]))
    chex.assert_trees_all_close(np.asarray(found), eager("penalized", loss)[0], atol=1e-2)


@pytest.mark.parametrize("kind", [Squares, lambda A, b: losses.Cox(A, b**2, np.ones(12))])
def test_a_shared_x_has_a_gradient_on_each_device(kind):
    def gradient(b):
        return kind(A, b).evaluate(ZERO).gradient

    found = TRANSFORMS["shard_map"][0](gradient, BS)
    chex.assert_trees_all_close(np.asarray(found), jax.vmap(gradient)(BS), atol=1e-5)


def test_a_function_may_add_up_over_devices():
    def solve(A, b):
        def loss(x):
            return jax.lax.psum(jnp.sum((A @ x - b) ** 2) / 2, "d")

        return PROBLEMS["penalized"](loss).x[None]

    mapped = jax.shard_map(solve, mesh=mesh_of(AxisType.Explicit), in_specs=ROWS, out_specs=ROWS)
    found = np.asarray(jax.jit(mapped)(spread(A), spread(BS[0])))
    assert found == pytest.approx(np.tile(eager("penalized", "function")[0], (4, 1)), abs=1e-2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("name", ["keep_top", "shrink", "sparse_code", "unrolled"])
def test_layers_keep_a_sharded_batch(name, wrap):
    found = assert_spread(wrap(OTHERS[name])(spread(BS)))
    chex.assert_trees_all_close(np.asarray(found), eager(name), atol=1e-2)


def test_moments_of_a_sharded_batch():
    chex.assert_trees_all_close(
        *jax.device_get((nn.moments(spread(BS)), nn.moments(BS))), atol=1e-5
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("spec", [ROWS, PartitionSpec(None, "d")], ids=["across", "along"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_sharded_parameters_stay_so(name, spec, wrap):
    optimizer = OPTIMIZERS[name]

    def step(params):
        updates, _ = optimizer.update(params, optimizer.init(params), params)
        return optax.apply_updates(params, updates)["w"]

    weights = spread(BS, spec=spec)
    found = wrap(step)({"w": weights})
    assert found.sharding.is_equivalent_to(weights.sharding, 2)
    chex.assert_trees_all_close(np.asarray(found), step({"w": BS}), atol=1e-5)
