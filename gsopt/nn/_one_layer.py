"""Pruning one trained layer, from the second moments of its inputs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Pytree, static
from gsopt.groups import Groups
from gsopt.inputs._checks import as_array, as_finite, check_range, enforce, float_dtype, is_traced
from gsopt.inputs._forms import NofM
from gsopt.linalg._loops import iterate
from gsopt.linalg._numerics import divide, dot
from gsopt.nn._counts import count_of
from gsopt.nn._kernels import Layout
from gsopt.nn._moments import MAX_INPUTS, Moments
from gsopt.nn._patterns import patterned
from gsopt.nn._slices import widened
from gsopt.runtime._programs import jitted
from gsopt.solvers.subset._elimination import Layer, Search

NOT_MOMENTS = "H must be symmetric and positive semidefinite, as second moments are"
ROUNDED = 0.02  # no rounding takes a correlation matrix further from being that
DAMPING = 0.01
LEAST_ERROR = 1e-3  # of the output's size, so that rounding never sets a layer's scale
REFINED = 1e-5  # the refit's gradient, over its size at 0


def input_count(H: Any) -> int:
    shape = np.shape(H.mean if isinstance(H, Moments) else H)
    if not shape:
        raise ValueError("H must be a matrix, or what nn.moments gave")
    return shape[-1]


class Reader(NamedTuple):
    """A layer as the user gave it."""

    H: Any
    kernel: Array
    bias: Any
    layout: Layout
    groups: Groups | NofM  # of the rows of its matrix
    damping: Any

    @property
    def is_unseen(self) -> bool:
        """Whether no input has reached it, as for an expert that got no token."""
        return isinstance(self.H, Moments) and not is_traced(self.H.rows) and not self.H.rows

    def costs(self) -> Array:
        return jitted(_costs, self._scaled(), self.groups, outermost=False)

    def pruned(self, s: Any) -> tuple[Array, Any, Any]:
        """The new kernel and bias, and the groups that are kept."""
        if self.is_unseen:
            return self.kernel, self.bias, np.ones(getattr(self.groups, "count", 1), bool)
        scaled = self._scaled()
        if isinstance(self.groups, NofM):
            x, kept = jitted(_in_pattern, scaled, _Pattern(self.groups), outermost=False), None
        else:
            count = count_of(s, self.groups.count)
            x, kept = jitted(_eliminated, scaled, self.groups, count, outermost=False)
        enforce([(jnp.isfinite(x).all(), NOT_MOMENTS)])
        kernel = self.layout.kernel(x).astype(self.kernel.dtype)
        if self.bias is None:
            return kernel, None, kept
        shift = dot(self.H.mean, scaled.matrix - x).reshape(self.bias.shape)
        return kernel, (self.bias + shift).astype(self.bias.dtype), kept

    def _scaled(self) -> "_Scaled":
        H = self.H
        matrix = widened(self.layout.matrix(self.kernel))
        damping = DAMPING * isinstance(H, Moments) if self.damping is None else self.damping
        check_range(damping, "damping", "[0, inf)")
        check_range(len(matrix), "the number of inputs", f"[1, {MAX_INPUTS}]")
        if isinstance(H, Moments):
            H = H.covariance + (jnp.outer(H.mean, H.mean) if self.bias is None else 0)
        elif self.bias is not None:
            raise TypeError("to refit a bias, H must come from nn.moments, which keeps the mean")
        H = widened(as_array(H, "H"))
        if H.shape != (len(matrix),) * 2:
            raise ValueError(f"H has shape {H.shape}, but the weights have {len(matrix)} inputs")
        if self.bias is not None and self.bias.size != matrix.shape[1]:
            raise ValueError(f"bias has shape {self.bias.shape}, for {matrix.shape[1]} outputs")
        H = as_finite(H, "H", float_dtype(H))
        enforce([(jnp.diag(H) >= 0, NOT_MOMENTS)])
        enforce(
            [(isinstance(self.H, Moments) | jnp.diag(H).any(), "H is 0: it has seen no inputs")]
        )
        return _Scaled(H, as_finite(matrix, "weights", H.dtype), np.asarray(damping, H.dtype))


class _Pattern(Pytree):
    pattern: NofM = static()


class _Scaled(NamedTuple):
    """In units in which every input has size 1, so that its own units change nothing."""

    H: Array
    matrix: Array
    damping: Any

    @property
    def sizes(self) -> Array:
        return jnp.sqrt((1 + self.damping) * jnp.diag(self.H))[:, None]

    @property
    def unit(self) -> Array:
        diagonal = jnp.eye(len(self.H), dtype=bool)
        return jnp.where(diagonal, 1, divide(self.H, self.sizes * self.sizes.T))

    @property
    def asymmetry(self) -> Array:
        probe = jnp.cos(jnp.arange(len(self.H), dtype=self.H.dtype) ** 2)  # spares a transpose
        return jnp.abs(dot(self.unit, probe) - dot(probe, self.unit)).max()

    def searched(self, groups: Groups, s: Any) -> tuple[Layer, Search, Array]:
        """Also whether H is a matrix of second moments."""
        weights = self.sizes * self.matrix
        layer = Layer(self.unit, dot(self.unit, weights), groups, s)
        search, ridge = layer.start(weights)
        valid = jnp.maximum(ridge, self.asymmetry) < ROUNDED
        return layer, iterate(layer.advance, search, np.iinfo(np.int32).max)[0], valid


def _costs(scaled: _Scaled, groups: Groups) -> Array:
    """What each drop adds to the error, as a share of the error with a tenth of the groups left.

    The output's whole size would not do: a few inputs that fire on rare rows can make most of it.
    """
    costs = scaled.searched(groups, 0)[1].costs
    return divide(costs, costs[len(costs) // 10 :].sum() + LEAST_ERROR * costs.sum())


def _eliminated(scaled: _Scaled, groups: Groups, s: Array) -> tuple[Array, Array]:
    layer, search, valid = scaled.searched(groups, s)
    tolerance = REFINED * groups.norms(layer.c).max()
    x = divide(layer.fit(search, lambda x: dot(layer.H, x) - layer.c, tolerance), scaled.sizes)
    x = jnp.where(s >= groups.count, scaled.matrix, x)
    return jnp.where(valid & (s >= 0), x, np.nan), search.kept


def _in_pattern(scaled: _Scaled, given: _Pattern) -> Array:
    x = divide(patterned(scaled.unit, scaled.sizes * scaled.matrix, given.pattern), scaled.sizes)
    return jnp.where(scaled.asymmetry < ROUNDED, x, np.nan)
