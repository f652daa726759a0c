"""Pruning trained layers in one shot, from the second moments of their inputs."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.groups import Groups
from gsopt.groups._projection import count_rule
from gsopt.inputs._checks import as_array, as_count, as_finite, check_range, enforce, float_dtype
from gsopt.inputs._slices import find_cuts, locator
from gsopt.linalg._loops import iterate
from gsopt.linalg._numerics import divide, dot
from gsopt.linalg._ranking import top
from gsopt.nn._moments import MAX_INPUTS, Moments
from gsopt.nn._slices import for_each, rescale, widened
from gsopt.runtime._programs import jitted
from gsopt.solvers.subset._elimination import Layer, Search

NOT_MOMENTS = "H must be symmetric and positive semidefinite, as second moments are"
ROUNDED = 0.02  # no rounding takes a correlation matrix further from being that
DAMPING = 0.01
LEAST_ERROR = 1e-3  # of the output's size, so that rounding never sets a layer's scale
REFINED = 1e-5  # the refit's gradient, over its size at 0


class _Checked(NamedTuple):
    """A layer, with a row of `kernel` for each input."""

    H: Array
    mean: Array | None  # None if there is no bias to refit
    kernel: Array
    groups: Groups

    @classmethod
    def of(cls, H: Any, kernel: Any, groups: Groups, bias: Any, damping: Any) -> "_Checked":
        mean, n = None, len(kernel)
        damping = DAMPING * isinstance(H, Moments) if damping is None else damping
        check_range(damping, "damping", "[0, inf)")
        check_range(n, "the number of inputs", f"[1, {MAX_INPUTS}]")
        if isinstance(H, Moments):
            _, mean, H = H
            H, mean = (H + jnp.outer(mean, mean), None) if bias is None else (H, mean)
        elif bias is not None:
            raise TypeError("to refit a bias, H must come from nn.moments, which keeps the mean")
        H = as_array(H, "H")
        if H.shape != (n, n):
            raise ValueError(f"H has shape {H.shape}, but the weights have {n} inputs")
        if bias is not None and bias.size != math.prod(kernel.shape[1:]):
            raise ValueError(f"bias has shape {bias.shape}, but the outputs {kernel.shape[1:]}")
        H, kernel = widened(H), widened(kernel.reshape(n, -1))
        H, kernel = (as_finite(v, k, float_dtype(H)) for k, v in (("H", H), ("weights", kernel)))
        diagonal = jnp.diag(H)
        enforce([(diagonal >= 0, NOT_MOMENTS), (diagonal.any(), "H is 0: it has seen no inputs")])
        H = H + jnp.diag(0 * diagonal + damping * diagonal.mean()) if damping else H
        return cls(H, mean, kernel, groups)

    @property
    def sizes(self) -> Array:
        return jnp.sqrt(jnp.diag(self.H))[:, None]

    def searched(self, s: Any) -> tuple[Layer, Search, Array]:
        """On inputs of unit size; and whether H is a matrix of second moments."""
        sizes, n = self.sizes, len(self.H)
        unit = jnp.where(jnp.eye(n, dtype=bool), 1, divide(self.H, sizes * sizes.T))
        layer = Layer(unit, dot(unit, sizes * self.kernel), self.groups, s)
        search, ridge = layer.start(sizes * self.kernel)
        probe = jnp.cos(jnp.arange(n, dtype=unit.dtype) ** 2)  # transposing would take longer
        valid = jnp.maximum(ridge, jnp.abs(dot(unit, probe) - dot(probe, unit)).max()) < ROUNDED
        return layer, iterate(layer.advance, search, np.iinfo(np.int32).max)[0], valid


def _costs(checked: _Checked) -> Array:
    """What each drop adds to the error, as a share of the error with a tenth of the groups left.

    The output's whole size would not do: a few inputs that fire on rare rows can make most of it.
    """
    costs = checked.searched(0)[1].costs
    return divide(costs, costs[len(costs) // 10 :].sum() + LEAST_ERROR * costs.sum())


def _pruned(checked: _Checked, s: Array) -> tuple[Array, Any, Array]:
    """The new kernel, the change in the bias, and the groups that are kept."""
    layer, search, valid = checked.searched(s)
    tolerance = REFINED * layer.groups.norms(layer.c).max()
    x = divide(layer.fit(search, lambda x: dot(layer.H, x) - layer.c, tolerance), checked.sizes)
    x = jnp.where(valid & (s >= 0), jnp.where(s >= len(search.kept), checked.kernel, x), np.nan)
    return x, None if checked.mean is None else dot(checked.mean, checked.kernel - x), search.kept


def _applied(checked: _Checked, s: Any, kernel: Any, bias: Any) -> tuple[Array, Any, Array]:
    s = as_count(s, "s")
    enforce([count_rule(s, checked.groups)])
    x, shift, kept = jitted(_pruned, checked, s, outermost=False)
    enforce([(jnp.isfinite(x).all(), NOT_MOMENTS)])
    bias = None if bias is None else (bias + shift.reshape(bias.shape)).astype(bias.dtype)
    return x.reshape(kernel.shape).astype(kernel.dtype), bias, kept


def prune(
    H: Any,
    weights: Any,
    groups: Any,
    s: Any,
    *,
    bias: Any = None,
    damping: float | None = None,
    importance: Any = None,
) -> Any:
    """Keep `s` groups of a layer's inputs, with new weights that change its outputs least.

    For one layer, it minimises trace((W - X)' H (W - X)) and returns X; with a `bias`, X and the
    new bias. For a model, `weights` is a pytree and `groups` is as for `kept`. It then returns the
    pytree, in which all leaves of a dropped group are 0, ready for `compact`.

    Args:
        H: What `moments` gave for the inputs, or their mean outer product. For a model, a dict of
            those, by the path of the kernel that reads each set of groups.
        weights: The kernel W, with a row for each input; or the model's parameters.
        groups: For one layer, as for `gsopt.best_subset`: 1 for neurons, or a head's size.
        s: The number of groups to keep. For a model it is one budget, spent where each layer's
            relative error grows least; or a dict with a number for each set.
        bias: The layer's bias. For a model, a dict from a kernel's path to its bias's.
        damping: The share of H's mean diagonal to add to the diagonal, which guards against few
            samples. By default 0.01 for `moments`, and 0 for a matrix.
        importance: For one budget, a dict from a set's name to a factor on its error.

    >>> prune([[1.0, 1.0], [1.0, 1.25]], [2.5, 5.0], 1, s=1).round().tolist()
    [0.0, 7.0]
    """
    if isinstance(groups, Mapping) or isinstance(H, Mapping):
        return _prune_model(H, weights, groups, s, bias or {}, damping, importance or {})
    if importance is not None:
        raise ValueError("importance weighs the layers of a model; leave it out for one layer")
    kernel, bias = _floats(weights, "weights"), None if bias is None else _floats(bias, "bias")
    checked = _Checked.of(H, kernel, Groups(groups, len(kernel)), bias, damping)
    kernel, bias, _ = _applied(checked, s, kernel, bias)
    return kernel if bias is None else (kernel, bias)


def _floats(values: Any, name: str) -> Array:
    values = jnp.asarray(as_array(values, name))
    if not values.ndim:
        raise ValueError(f"{name} must be an array, not a number")
    return values * 1.0


def _prune_model(
    H: Any, params: Any, groups: Any, s: Any, bias: Any, damping: Any, importance: Any
) -> Any:
    sets, place_of = find_cuts(params, groups), locator(params)
    if not all(isinstance(each, Mapping) for each in (H, bias, importance)):
        raise TypeError("for a model, H, bias and importance must be dicts")
    leaves, structure = jax.tree.flatten(params)
    inputs = {place_of(path, "H"): value for path, value in H.items()}
    biases = {place_of(kernel, "bias"): place_of(path, "bias") for kernel, path in bias.items()}
    readers = {name: [cut for cut in cuts if cut.leaf in inputs] for name, cuts in sets.items()}
    for name, cuts in readers.items():
        if len(cuts) != 1:
            raise ValueError(f"H must name the one kernel that reads {name!r}, not {len(cuts)}")
    if set(biases) - set(inputs):
        raise ValueError("bias must map the path of a kernel in H to the path of its bias")

    def checked(name: str) -> tuple[_Checked, Array, Any]:
        ((leaf, axis, size),) = readers[name]
        kernel, H = jnp.moveaxis(leaves[leaf], axis, 0), inputs[leaf]
        count, n = len(kernel) // size, len(H.mean if isinstance(H, Moments) else H)
        # The kernel of attention or of a convolution may have several axes of inputs.
        rows = kernel.reshape(n, -1) if n == math.prod(kernel.shape[:-1]) else kernel
        own = leaves[biases[leaf]] if leaf in biases else None
        return (
            _Checked.of(H, rows, Groups(len(rows) // count, len(rows)), own, damping),
            kernel,
            own,
        )

    if not isinstance(s, Mapping) and len(sets) > 1:
        factors = for_each(dict.fromkeys(sets, 1.0) | dict(importance), "importance", sets)
        for factor in factors.values():
            check_range(factor, "importance", "(0, inf)")
        s = _shared_out(s, {name: partial(checked, name) for name in sets}, factors)
    masks = {}
    for name, count in for_each(s, "s", sets).items():
        layer, kernel, own = checked(name)
        kernel, own, masks[name] = _applied(layer, count, kernel, own)
        ((leaf, axis, _),) = readers[name]
        leaves[leaf] = jnp.moveaxis(kernel, 0, axis)
        if own is not None:
            leaves[biases[leaf]] = own
    for name, cuts in sets.items():
        rescale(leaves, cuts, masks[name])
    return jax.tree.unflatten(structure, leaves)


def _shared_out(s: Any, layers: dict[str, Any], factors: dict[str, Any]) -> dict[str, Array]:
    """How many of the s dearest drops fall to each layer. One layer is in memory at a time."""
    s = as_count(s, "s")
    total = sum(layer()[0].groups.count for layer in layers.values())
    enforce([((s >= 0) & (s <= total), f"s must lie between 0 and the number of groups, {total}")])
    costs = [
        factors[k] * jitted(_costs, layer()[0], outermost=False) for k, layer in layers.items()
    ]
    spared = top(jnp.maximum(jnp.concatenate(costs), jnp.finfo(costs[0].dtype).tiny), s)
    ends = np.cumsum([len(part) for part in costs])[:-1]
    return {name: part.sum() for name, part in zip(layers, jnp.split(spared, ends), strict=True)}
