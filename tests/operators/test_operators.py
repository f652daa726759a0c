import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from jax.experimental.sparse import BCOO, BCSR
from scipy import fft, linalg, sparse

import gsopt
from gsopt import losses, penalties, solvers
from gsopt.operators import DCT, FFT, BlockDiagonal, Function, Wavelet, as_operator
from tests.support import assert_lowers, error, instance, least_squares, support_of

RNG = np.random.default_rng(0)
A, _, X = instance(m=40, n=64, s=2)
THIN = A * (RNG.random(A.shape) < 0.4)
MASK = RNG.random((8, 8)) < 0.6
BASIS = np.eye(64).reshape(64, 8, 8)
FOURIER = np.fft.fft2(BASIS, norm="ortho")[:, MASK].T


def analysis(signal, name, levels):
    return pywt.coeffs_to_array(pywt.wavedecn(signal, name, "periodization", levels))[0].ravel()


HAAR = np.array([analysis(image, "haar", 2) for image in BASIS])

#: Each operator with its matrix, built without gsopt.
FORMS = {
    "scipy": (lambda: sparse.csc_array(THIN), THIN),
    "bcoo": (lambda: BCOO.fromdense(THIN), THIN),
    "bcsr": (lambda: BCSR.fromdense(THIN), THIN),
    "function": (lambda: Function(lambda x: A @ jnp.roll(x, 4), 64), np.roll(A, -4, 1)),
    "fft": (lambda: FFT(MASK), FOURIER),
    "dct": (lambda: DCT(MASK), fft.dctn(BASIS, axes=(1, 2), norm="ortho")[:, MASK].T),
    "wavelet": (lambda: Wavelet((8, 8), "haar", 2), HAAR),
    "product": (lambda: A @ Wavelet((8, 8), "haar", 2).H, A @ HAAR.T),
    "blocks": (
        lambda: BlockDiagonal([A[:20, :32], sparse.csr_array(THIN[20:, 32:])]),
        linalg.block_diag(A[:20, :32], THIN[20:, 32:]),
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_products_match_the_dense_form(name, x64):
    rng = np.random.default_rng(1)
    make, matrix = FORMS[name]
    operator = as_operator(make())
    x, r = rng.normal(size=(64, 2)) @ [1, 1j], rng.normal(size=(len(matrix), 2)) @ [1, 1j]
    np.testing.assert_allclose(operator @ x, matrix @ x, atol=1e-12)
    assert np.vdot(r, operator @ x) == pytest.approx(np.vdot(operator.H @ r, x))


@pytest.mark.parametrize("name", FORMS)
def test_solutions_match_the_dense_form(name, x64):
    make, matrix = FORMS[name]
    free, dense = (
        gsopt.penalized(losses.LeastSquares(form, matrix @ X), 4, penalties.GroupLasso(0.1))
        for form in (make(), matrix)
    )
    assert error(free.x, dense.x) < 1e-5


def test_a_real_signal_from_complex_data():
    rng = np.random.default_rng(1)
    operator = FFT(MASK, real=True) @ Wavelet((8, 8), "haar", 2)
    x, r = rng.normal(size=64), rng.normal(size=(MASK.sum(), 2)) @ [1, 1j]
    assert np.vdot(r, operator @ x).real == pytest.approx(float(operator.H @ r @ x), rel=1e-4)
    fit = gsopt.best_subset(losses.LeastSquares(operator, FOURIER @ HAAR @ X), 4, 2)
    assert fit.x.dtype == np.float32
    assert error(fit.x, X) < 1e-4


@pytest.mark.parametrize(
    ("kind", "arguments", "method"),
    [
        ("best_subset", [2], None),
        ("penalized", [penalties.GroupLq(0.02)], solvers.InISSAPL()),
        ("constrained", [penalties.GroupLog(), 1e-3], solvers.GIR()),
        ("constrained", [penalties.GroupLog(), 1e-3], None),
    ],
)
def test_methods_adapt_to_a_sparse_matrix_with_an_intercept(kind, arguments, method):
    loss = losses.LeastSquares(sparse.csr_array(THIN), THIN @ X + 3, intercept=True)
    fit = getattr(gsopt, kind)(loss, 4, *arguments, method=method)
    assert np.array_equal(fit.support, support_of(X))
    assert error(fit.x, X) < 0.03
    assert fit.intercept == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("name", ["haar", "db2", "db4", "db10"])
@pytest.mark.parametrize("shape", [(160,), (80, 96)])
def test_wavelets_match_pywavelets(name, shape, x64):
    rng = np.random.default_rng(1)
    signal, wavelet = rng.normal(size=shape), Wavelet(shape, name, 2)
    coefficients = analysis(signal, name, 2)
    np.testing.assert_allclose(wavelet.H @ signal.ravel(), coefficients, atol=1e-9)
    np.testing.assert_allclose(wavelet @ coefficients, signal.ravel(), atol=1e-9)


def test_a_sparse_matrix_is_never_densified():
    huge = sparse.eye_array(200_000, 400_000, format="csr", dtype=np.float32)
    b = np.float32(np.arange(200_000) < 8)
    fit = gsopt.penalized(losses.LeastSquares(huge, b), 4, penalties.GroupLasso(1.0))
    assert fit.support.sum() == 2
    assert fit.x[0] == pytest.approx(0.5, abs=1e-3)


def test_operators_lower_for_accelerators():
    operator = BlockDiagonal([FFT(MASK) @ Wavelet((8, 8), "db2"), DCT(MASK), BCOO.fromdense(THIN)])

    def solve(operator, b):
        return gsopt.penalized(losses.LeastSquares(operator, b), 4, penalties.GroupLasso()).x

    assert_lowers(lambda b: solve(operator, b), np.ones(operator.shape[0], np.complex64))
    assert jax.eval_shape(solve, operator, np.ones(operator.shape[0], np.complex64)).shape == (192,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Function(jnp.sin, 4), "must be linear"),
        (lambda: losses.LeastSquares(jnp.cumsum, [1.0]), "operators.Function"),
        (lambda: FFT(np.zeros(4, bool)), "mask"),
        (lambda: Wavelet(7), "even"),
        (lambda: Wavelet(8, "db44"), "did you mean 'db4'"),
        (lambda: DCT(4) @ DCT(5), "do not compose"),
        (lambda: as_operator(sparse.csr_array([[np.nan]])), "A holds NaN"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("order", "CF")
def test_a_large_matrix_is_copied_and_checked_to_its_last_row(order):
    given = np.asarray(np.random.default_rng(1).normal(size=(3001, 701)), order=order)
    np.testing.assert_array_equal(as_operator(given).matrix, np.float32(given))
    given[-1, -1] = 1e300
    with pytest.raises(ValueError, match="A holds NaN or inf as float32"):
        as_operator(given)


@pytest.mark.parametrize("size", [1, 2])
def test_swaps_on_a_map_so_wide_that_its_column_norms_are_estimated(size):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 2400)) * np.exp(rng.uniform(-0.4, 0.4, 2400))
    operator = Function(lambda x: jnp.asarray(matrix) @ x, 2400)
    for b in rng.normal(size=(5, 60)):
        least = min(least_squares(columns, b) for columns in np.hsplit(matrix, 2400 // size))
        fit = gsopt.best_subset(losses.LeastSquares(operator, b), size, 1)
        assert fit.objective == pytest.approx(least, rel=1e-4)
