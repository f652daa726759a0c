"""Sparsity inside models: layers as plain functions, and optax transforms.

The layers hold no state, so they work in any framework. The transforms find groups by the paths of
a parameter pytree; see `kept`.
"""

from gsopt.nn._layers import keep_top, shrink, sparse_code, unrolled, unrolled_init
from gsopt.nn._slices import compact, kept
from gsopt.nn._transforms import homotopy, project, proximal_adam, proximal_sgd

__all__ = [
    "compact",
    "homotopy",
    "keep_top",
    "kept",
    "project",
    "proximal_adam",
    "proximal_sgd",
    "shrink",
    "sparse_code",
    "unrolled",
    "unrolled_init",
]
