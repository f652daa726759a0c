"""Methods, passed as `method=`: small frozen objects that hold their options."""

from gsopt.solvers._amp import AMP
from gsopt.solvers._auto import Auto
from gsopt.solvers._gir import GIR
from gsopt.solvers._hiwt import HIWT
from gsopt.solvers._inissapl import InISSAPL
from gsopt.solvers._irl1 import IRL1
from gsopt.solvers._iwt import IWT
from gsopt.solvers._local import LocalSearch
from gsopt.solvers._pgm import PGM
from gsopt.solvers._pursuit import GPDASC, HTP, OMP
from gsopt.solvers._spa import SPA
from gsopt.solvers._vamp import VAMP

__all__ = [
    "AMP",
    "GIR",
    "GPDASC",
    "HIWT",
    "HTP",
    "IRL1",
    "IWT",
    "OMP",
    "PGM",
    "SPA",
    "VAMP",
    "Auto",
    "InISSAPL",
    "LocalSearch",
]
