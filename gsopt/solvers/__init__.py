"""Methods, passed as `method=`: small frozen objects that hold their options."""

from gsopt.solvers._hiwt import HIWT
from gsopt.solvers._iwt import IWT
from gsopt.solvers._pgm import PGM

__all__ = ["HIWT", "IWT", "PGM"]
