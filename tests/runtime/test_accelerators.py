"""What the programs for cuda and tpu may hold. Nothing here runs on either."""

import chex
import jax
import numpy as np
import pytest

import gsopt
from gsopt import estimators
from gsopt.estimators import _folds
from gsopt.linalg._inverse import inverse_root
from gsopt.linalg._linear import inverse_factor
from gsopt.problems._padding import padded
from gsopt.problems._request import make_request
from gsopt.runtime import _programs
from tests.support import assert_lowers, instance, loops
from tools.accelerators import devices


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


@pytest.mark.parametrize("backend", ["gpu", "tpu"])
@pytest.mark.parametrize("shared", [False, True])
def test_an_accelerators_route_gives_the_answers_of_a_cpu(backend, shared, monkeypatch):
    """The route is chosen while tracing, so a CPU can run it."""

    def score(A, b):
        lasso = gsopt.penalties.GroupLasso(0.1)
        return gsopt.penalized(gsopt.losses.LeastSquares(A, b), 4, lasso, tol=1e-6).x.sum()

    def answers():
        _programs._program.cache_clear()
        return jax.vmap(jax.value_and_grad(score, 1), (None if shared else 0, 0))(A, b)

    A, b, _ = instance(m=150, n=600, dtype=np.float32)
    A = A if shared else np.stack([A, -A])
    b = np.stack([b, 2 * b])
    expected = answers()
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    chex.assert_trees_all_close(answers(), expected, atol=2e-3)
    _programs._program.cache_clear()


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_small_factor_needs_no_library(dtype):
    rng = np.random.default_rng(0)
    half = rng.normal(size=(4, 9)) + (1j * rng.normal(size=(4, 9)) if dtype == np.complex64 else 0)
    matrix = jax.numpy.asarray(half @ half.conj().T, dtype)
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(inverse_root(matrix, unroll=True), expected, atol=1e-5)
    exported = jax.export.export(jax.jit(inverse_factor), platforms=["cuda"])(matrix, 0.1)
    assert "cholesky" not in exported.mlir_module()


def test_an_eager_call_leaves_a_device_array_where_it_is(monkeypatch):
    A, b, _ = instance(dtype=np.float32)
    loss = gsopt.losses.LeastSquares(jax.numpy.asarray(A), b)
    request = make_request("best_subset", loss, 4, None, None, None, None, None, False)
    assert padded(request).loss.A.shape == (64, 128)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert padded(request).loss.A.matrix is loss.A.matrix


def test_the_tpus_compiler_refuses_a_network(monkeypatch):
    monkeypatch.setattr("socket.if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    monkeypatch.setattr(devices.topologies, "get_topology_desc", lambda *_: pytest.fail("loaded"))
    with pytest.raises(SystemExit, match="must have no network"):
        devices.v5e()
