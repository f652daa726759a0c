"""Recovery experiments over grids of random instances: `gsopt sweep` from Python."""

from gsopt.sweep import instances, metrics, theory
from gsopt.sweep._commands import plot, run, summary

__all__ = ["instances", "metrics", "plot", "run", "summary", "theory"]
