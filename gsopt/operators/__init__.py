"""Linear maps: the only code that multiplies by A. Internal."""

from gsopt.operators._maps import Dense, Identity, Operator, Scaled
from gsopt.operators._shelf import Shelf

__all__ = ["Dense", "Identity", "Operator", "Scaled", "Shelf"]
