"""Sparsity inside models: layers as plain functions, optax transforms, and one-shot pruning.

The layers hold no state, so they work in any framework. The transforms find groups by the paths of
a parameter pytree; see `kept`.
"""

from gsopt.inputs._forms import Flattened, Follows, NofM, Stacked, Tiles
from gsopt.nn._layers import keep_top, shrink, sparse_code, unrolled, unrolled_init
from gsopt.nn._moments import Moments, conv_moments, moments
from gsopt.nn._pruning import prune
from gsopt.nn._slices import compact, kept
from gsopt.nn._transforms import homotopy, project, proximal_adam, proximal_sgd

__all__ = [
    "Flattened",
    "Follows",
    "Moments",
    "NofM",
    "Stacked",
    "Tiles",
    "compact",
    "conv_moments",
    "homotopy",
    "keep_top",
    "kept",
    "moments",
    "project",
    "proximal_adam",
    "proximal_sgd",
    "prune",
    "shrink",
    "sparse_code",
    "unrolled",
    "unrolled_init",
]
