"""Small factorisations, against NumPy's."""

import jax
import numpy as np
import pytest

from gsopt.linalg._forms import quadratic_forms
from gsopt.linalg._linear import inverse_factor


def positive_definite(size):
    root = np.random.default_rng(0).normal(size=(size, 2 * size, 2)) @ [1, 1j]
    return np.complex64(root @ root.conj().T)


@pytest.mark.parametrize("size", [5, 24, 25, 100])
def test_inverse_factors_by_blocks(size):
    matrix = positive_definite(size)
    expected = np.linalg.inv(np.linalg.cholesky(matrix + np.eye(size)))
    np.testing.assert_allclose(jax.jit(inverse_factor)(matrix, 1), expected, atol=1e-5)


@pytest.mark.parametrize(("size", "batch"), [(1, 1), (4, 1), (12, 100), (16, 1), (17, 1), (40, 1)])
def test_quadratic_forms_and_volumes(size, batch):
    matrix = positive_definite(size)
    sides = np.float32(np.random.default_rng(1).normal(size=(size, 3)))
    systems = np.hstack([matrix, sides])[..., None].repeat(batch, -1)
    form, volume = jax.jit(quadratic_forms)(
        systems[:, :size], systems[:, size:], np.full(batch, 0.01, np.float32)
    )
    expected = np.sum(sides * np.linalg.solve(matrix, sides)).real
    assert form[0] == pytest.approx(expected, rel=1e-4)
    assert volume[0] == pytest.approx(np.linalg.slogdet(matrix / 0.01)[1], rel=1e-4)
