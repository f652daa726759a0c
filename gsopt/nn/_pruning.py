"""Pruning trained layers in one shot: finding them in a model, and sharing a budget among them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.groups import Groups
from gsopt.groups._partition import widened
from gsopt.inputs._checks import as_array, check_range
from gsopt.inputs._cuts import Cut
from gsopt.inputs._forms import NofM
from gsopt.inputs._slices import Set, find_cuts, matcher, paths_of, unknown
from gsopt.linalg._ranking import top
from gsopt.nn._counts import count_of, counted_sets
from gsopt.nn._kernels import Layout
from gsopt.nn._moments import reordered
from gsopt.nn._one_layer import Reader, input_count
from gsopt.nn._slices import for_each, rescale


def prune(
    H: Any,
    weights: Any,
    groups: Any,
    s: Any = None,
    *,
    bias: Any = None,
    damping: float | None = None,
    importance: Any = None,
) -> Any:
    """Keep `s` groups of a layer's inputs, with new weights that change its outputs least.

    For one layer, it minimises trace((W - X)' H (W - X)) and returns X; with a `bias`, X and the
    new bias. For a model, `weights` is a pytree and `groups` is as for `kept`. It then returns the
    pytree, in which all leaves of a dropped group are 0, ready for `compact`. A layer whose
    `Moments` have no rows stays as it is.

    Args:
        H: What `moments` or `conv_moments` gave for the inputs, or their mean outer product. For a
            model, a dict of those, by the path of the kernel that reads each set of groups. A
            convolution's patches go channel by channel. Stacked layers take a list.
        weights: The kernel W, in Flax's layout or Equinox's; or the model's parameters. One
            square kernel must have a row for each input.
        groups: For one layer, as for `gsopt.best_subset`: 1 for neurons or channels, or a head's
            size. `NofM` instead keeps n of every m inputs for each output.
        s: The number or the share of groups to keep. For a model it is one budget, spent where each
            layer's relative error grows least; or a dict with an entry for each set.
        bias: The layer's bias. For a model, a dict from a kernel's path to its bias's.
        damping: The share of each input's second moment to add to it, which guards against few
            samples. By default 0.01 for `moments`, and 0 for a matrix.
        importance: For one budget, a dict from a set's name to a factor on its error.

    >>> prune([[1.0, 1.0], [1.0, 1.25]], [2.5, 5.0], 1, s=1).round().tolist()
    [0.0, 7.0]
    """
    if isinstance(groups, Mapping) or isinstance(H, Mapping):
        return _Model(H, weights, groups, bias or {}, damping).pruned(s, importance or {})
    if importance is not None:
        raise ValueError("importance weighs the layers of a model; leave it out for one layer")
    if isinstance(groups, NofM) != (s is None):
        raise TypeError("prune needs s, unless the groups are NofM, which sets its own count")
    kernel = _floats(weights, "weights")
    bias = None if bias is None else _floats(bias, "bias")
    axis = None
    if isinstance(groups, NofM) and groups.axis:
        axis = Cut.of(0, kernel.shape, groups, "weights").pattern.axis  # type: ignore[union-attr]
    layout = Layout.of_one(kernel.shape, input_count(H), axis)
    if not isinstance(groups, NofM):
        groups = widened(Groups(groups, kernel.shape[layout.inputs[0]]), layout.positions)
    kernel, bias, _ = _reader(H, kernel, bias, layout, groups, damping).pruned(s)
    return kernel if bias is None else (kernel, bias)


def _floats(values: Any, name: str) -> Array:
    values = jnp.asarray(as_array(values, name))
    if not values.ndim:
        raise ValueError(f"{name} must be an array, not a number")
    return values * 1.0


def _reader(H: Any, kernel: Array, bias: Any, layout: Layout, groups: Any, damping: Any) -> Reader:
    if not isinstance(groups, NofM):
        return Reader(H, kernel, bias, layout, groups, damping)
    Cut.of(0, kernel.shape, NofM(groups.n, groups.m, layout.inputs[0]), "weights")
    if layout.positions > 1:  # a pattern runs along the channels, so those must vary fastest
        order = np.arange(input_count(H)).reshape(-1, layout.positions).T.ravel()
        layout = layout._replace(inputs=(*layout.inputs[1:], layout.inputs[0]))
        H = reordered(H, order)
    return Reader(H, kernel, bias, layout, NofM(groups.n, groups.m), damping)


class _Model:
    def __init__(self, H: Any, params: Any, groups: Any, bias: Any, damping: Any) -> None:
        self.sets = find_cuts(params, groups)
        if not (isinstance(H, Mapping) and isinstance(bias, Mapping)):
            raise TypeError("for a model, H, bias and importance must be dicts")
        self.leaves, self.structure = jax.tree.flatten(params)
        self.names = [path.split("/")[-1] for path in paths_of(params)]
        self.damping = damping

        def places(path: str, argument: str) -> dict[tuple[str, ...], int]:
            if not (found := matcher(params)(path)) or (argument == "H" and () not in found):
                raise unknown(params, path, argument)
            return found

        self.inputs = {places(path, "H")[()]: value for path, value in H.items()}
        self.biases = {
            place: places(own, "bias").get(stars)
            for kernel, own in bias.items()
            for stars, place in places(kernel, "bias").items()
        }
        if set(self.biases) - set(self.inputs) or None in self.biases.values():
            raise ValueError("bias must map the path of a kernel in H to the path of its bias")
        self.cuts = self._reading_cuts()

    def _layout(self, cut: Cut) -> Layout | None:
        H = self.inputs[cut.leaf]
        shape = jnp.shape(self.leaves[cut.leaf])[cut.stacked :]
        one = cut.layer if cut.stacked else cut
        axis = one.pattern.axis if one.pattern else one.axis
        if axis is None:
            raise ValueError("prune cannot refit Tiles; train with nn.project or nn.homotopy")
        n = input_count(H[0] if cut.stacked and isinstance(H, list) else H)
        return Layout.of(shape, axis, n, self.names[cut.leaf])

    def _reading_cuts(self) -> dict[str, Cut]:
        """A kernel between two sets belongs to both, but reads only one."""

        def writes(cut: Cut) -> bool:
            first = int(cut.stacked)
            last = len(cut.parts) - 1
            return cut.axis == {"weight": first, "kernel": last}.get(self.names[cut.leaf], -1)

        options = {}
        for name, cuts in self.sets.items():
            named = [cut for cut in cuts if cut.leaf in self.inputs]
            fitting = [cut for cut in named if self._layout(cut)]
            if len(named) == 1 and not fitting:
                shape = jnp.shape(self.leaves[named[0].leaf])
                raise ValueError(
                    f"the H of {name!r} does not fit the inputs of its kernel, {shape}"
                )
            options[name] = [cut for cut in fitting if not writes(cut)] or fitting
        for _ in options:
            taken = {left[0].leaf for left in options.values() if len(left) == 1}
            for name, left in options.items():
                options[name] = [cut for cut in left if cut.leaf not in taken] or left
        for name, left in options.items():
            if len(left) != 1:
                raise ValueError(f"H must name the one kernel that reads {name!r}, not {len(left)}")
        return {name: left[0] for name, left in options.items()}

    def _readers(self, name: str) -> Iterator[Reader]:
        """One, or one for each layer of a stack."""
        cut = self.cuts[name]
        layout: Any = self._layout(cut)
        one = cut.layer if cut.stacked else cut
        groups = one.pattern or Groups(layout.matrix(one.owners)[:, 0])._replace(_names=None)
        place = self.biases.get(cut.leaf)
        bias = None if place is None else self.leaves[place]
        whole = self.inputs[cut.leaf], self.leaves[cut.leaf], bias
        for layer in range(cut.grid[0]) if cut.stacked else [None]:
            parts = whole if layer is None else [_layer_of(part, layer) for part in whole]
            yield _reader(*parts, layout, groups, self.damping)  # type: ignore[call-arg]

    def pruned(self, s: Any, importance: Any) -> Any:
        if not isinstance(importance, Mapping):
            raise TypeError("for a model, H, bias and importance must be dicts")
        counts = self._counts(counted_sets(self.sets, s), s, importance)
        masks = {}
        for name, cut in self.cuts.items():
            layers = enumerate(self._readers(name))
            found = [reader.pruned(counts.get((name, layer))) for layer, reader in layers]
            kernel, bias, masks[name] = jax.tree.map(lambda *parts: jnp.stack(parts), *found)
            self.leaves[cut.leaf] = kernel if cut.stacked else kernel[0]
            if (place := self.biases.get(cut.leaf)) is not None:
                self.leaves[place] = bias if cut.stacked else bias[0]
        for name, cuts in self.sets.items():
            if cuts[0].pattern is None:
                rescale(self.leaves, cuts, masks[name].ravel())
        return jax.tree.unflatten(self.structure, self.leaves)

    def _counts(self, sets: dict[str, Set], s: Any, importance: Any) -> dict[tuple[str, int], Any]:
        """By set and layer. One budget keeps the groups that are dearest to drop."""
        readers = {(name, k): each for name in sets for k, each in enumerate(self._readers(name))}
        if isinstance(s, Mapping) or len(readers) < 2:
            counts = for_each(s, "s", sets)
            return {key: counts[key[0]] for key in readers}
        unnamed = {name: 1.0 for name, cuts in sets.items() if cuts.key not in importance}
        factors = for_each(unnamed | dict(importance), "importance", sets)
        for factor in factors.values():
            check_range(factor, "importance", "(0, inf)")
        sizes = [reader.groups.count for reader in readers.values()]  # type: ignore[union-attr]
        count = count_of(s, sum(sizes))
        costs = [
            jnp.full(size, np.inf) if reader.is_unseen else factors[name] * reader.costs()
            for size, ((name, _), reader) in zip(sizes, readers.items(), strict=True)
        ]
        limits = jnp.finfo(costs[0].dtype)
        spared = top(jnp.concatenate(costs).clip(limits.tiny, limits.max), count)
        parts = jnp.split(spared, np.cumsum(sizes)[:-1])
        return {key: part.sum() for key, part in zip(readers, parts, strict=True)}


def _layer_of(stack: Any, layer: int) -> Any:
    return stack[layer] if isinstance(stack, list) else jax.tree.map(lambda v: v[layer], stack)
