"""The public problems: each checks its input, picks a method and returns a `Solution`."""

from gsopt.problems._path import path
from gsopt.problems._plan import plan
from gsopt.problems._single import best_subset, constrained, penalized, recover

__all__ = ["best_subset", "constrained", "path", "penalized", "plan", "recover"]
