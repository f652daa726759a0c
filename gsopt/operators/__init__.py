"""Linear maps that can stand wherever a matrix A goes. They are pytrees, and compose with `@`.

Dense arrays and SciPy or JAX sparse matrices need no wrapping.
"""

from gsopt.operators._base import Operator
from gsopt.operators._blocks import BlockDiagonal
from gsopt.operators._gradient import Gradient
from gsopt.operators._matrices import as_operator
from gsopt.operators._transforms import DCT, FFT, Function
from gsopt.operators._wavelet import Wavelet

__all__ = [
    "DCT",
    "FFT",
    "BlockDiagonal",
    "Function",
    "Gradient",
    "Operator",
    "Wavelet",
    "as_operator",
]
