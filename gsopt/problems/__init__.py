"""The public problems: each checks its input, picks a method and returns a `Solution`."""

from gsopt.problems._best_subset import best_subset
from gsopt.problems._constrained import constrained
from gsopt.problems._path import path
from gsopt.problems._penalized import penalized

__all__ = ["best_subset", "constrained", "path", "penalized"]
