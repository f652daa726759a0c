"""Methods, passed as `method=`: small frozen objects that hold their options."""

from gsopt.defaults._auto import Auto
from gsopt.solvers.constrained._gir import GIR
from gsopt.solvers.constrained._spa import SPA
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver, State
from gsopt.solvers.penalized._inissapl import InISSAPL
from gsopt.solvers.penalized._irl1 import IRL1
from gsopt.solvers.penalized._pgm import PGM
from gsopt.solvers.proof._method import BranchAndBound
from gsopt.solvers.subset._amp import AMP
from gsopt.solvers.subset._hiwt import HIWT
from gsopt.solvers.subset._iwt import IWT
from gsopt.solvers.subset._local_search import LocalSearch
from gsopt.solvers.subset._pursuit import GPDASC, HTP, OMP
from gsopt.solvers.subset._vamp import VAMP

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
    "BranchAndBound",
    "InISSAPL",
    "LocalSearch",
    "Problem",
    "Solver",
    "State",
]
