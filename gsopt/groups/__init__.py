"""The only code that knows how groups are laid out."""

from gsopt.groups._overlap import Overlapping
from gsopt.groups._partition import Groups
from gsopt.groups._projection import project

__all__ = ["Groups", "Overlapping", "project"]
