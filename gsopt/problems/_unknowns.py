"""The argument of a plain function, real, complex or a pytree, as a flat real vector."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsopt.groups import Groups, Overlapping
from gsopt.groups._layouts import owners_of
from gsopt.groups._partition import over_entries, widened
from gsopt.inputs._checks import as_array, as_finite, float_dtype, is_traced, like, namespace_of
from gsopt.inputs._slices import find_cuts
from gsopt.solution import Solution


class Unknowns(NamedTuple):
    """The leaves of x0. The unknown ones are laid end to end, a complex entry in two places."""

    structure: Any
    leaves: list[Any]
    unknown: list[int]  # the places of those that are solved for; the others stay as they are
    dtype: np.dtype
    #: How many of the groups are the user's, if further ones hold the free leaves.
    named: int | None = None

    @classmethod
    def of(cls, x0: Any, groups: Any) -> "Unknowns":
        if x0 is None:
            raise ValueError("x0 is needed when loss is a plain function, to give the shape of x")
        if _is_one_array(x0, groups):
            leaves = [as_array(x0, "x0", real=False)]
            structure = jax.tree.structure(0)
            unknown = [0]
        else:
            leaves, structure = jax.tree.flatten(x0)
            unknown = [place for place, leaf in enumerate(leaves) if _is_inexact(leaf)]
        # A Python number adapts to the arrays beside it, as it does in JAX.
        dtype = float_dtype(*(leaves[k] for k in unknown if hasattr(leaves[k], "dtype")))
        for place in unknown:
            leaf = as_array(leaves[place], "x0", real=False)
            leaves[place] = as_finite(leaf, "x0", like(leaf, dtype))
        if not sum(leaves[place].size for place in unknown):
            raise ValueError("x0 is needed with at least one float entry, to give the shape of x")
        return cls(structure, leaves, unknown, dtype)

    @property
    def arrays(self) -> list[Any]:
        return [self.leaves[place] for place in self.unknown]

    @property
    def complex(self) -> bool:
        return any(_width(array) == 2 for array in self.arrays)

    def flat(self) -> Any:
        xp = namespace_of(self.arrays)
        parts = []
        for array in map(xp.asarray, self.arrays):
            pairs = xp.stack([array.real, array.imag], -1) if _width(array) == 2 else array
            parts.append(pairs.ravel())
        return xp.concatenate(parts)

    def shaped(self, flat: Any) -> list[Any]:
        """The unknown leaves of a flat vector, which may have leading axes."""
        parts = []
        end = 0
        for array in self.arrays:
            start = end
            end += array.size * _width(array)
            part = flat[..., start:end]
            if _width(array) == 2:
                part = part[..., ::2] + 1j * part[..., 1::2]
            parts.append(part.reshape((*flat.shape[:-1], *array.shape)))
        return parts

    def tree(self, arrays: list[Any]) -> Any:
        """x0 with these as its unknown leaves."""
        new = dict(zip(self.unknown, arrays, strict=True))
        return self.structure.unflatten(new.get(k, leaf) for k, leaf in enumerate(self.leaves))

    def restored(self, solution: Solution) -> Solution:
        """With x in the form of x0, and the support of the user's groups alone."""
        x, support = solution.x, solution.support
        if is_traced(solution):
            arrays, support = self.shaped(x), support[..., : self.named]
        else:  # in NumPy, which compiles nothing
            arrays = self.shaped(np.asarray(x))
            arrays, support = jax.device_put((arrays, np.asarray(support)[..., : self.named]))
        return solution._replace(x=self.tree(arrays), support=support)

    def grouped(self, groups: Any) -> tuple["Unknowns", Groups | Overlapping]:
        """The groups of the flat vector."""
        if isinstance(groups, Overlapping):
            if self.complex:
                raise ValueError("with a plain function, Overlapping needs a real x0")
            return self, groups
        if isinstance(groups, Mapping):
            return self._by_path(groups)
        widths = [_width(array) for array in self.arrays]
        sizes = [array.size for array in self.arrays]
        entries = over_entries(groups, self.arrays[0].shape if len(sizes) == 1 else (sum(sizes),))
        if len(set(widths)) == 1:
            return self, widened(entries, widths[0])
        owners = owners_of(entries).repeat(np.repeat(widths, sizes))
        return self, Groups(owners)._replace(_names=entries.labels)

    def _by_path(self, groups: Mapping[str, Any]) -> tuple["Unknowns", Groups]:
        """The named sets in their order, then each free leaf in pieces no larger than a group."""
        owners: dict[int, np.ndarray] = {}
        labels: list[str] = []
        for name, cuts in find_cuts(self.structure.unflatten(self.leaves), groups).items():
            for cut in cuts:
                if cut.leaf in owners or cut.leaf not in self.unknown:
                    raise ValueError(f"the leaves of {name!r} must be floats, and in no other set")
                if cut.pattern is not None:
                    raise ValueError("a solve takes no NofM; use nn.project or nn.prune")
                entries = len(labels) + cut.owners.ravel()
                owners[cut.leaf] = entries.repeat(_width(self.leaves[cut.leaf]))
            labels += [f"{name}/{number}" for number in range(cuts[0].count)]
        named = len(labels)
        largest = np.bincount(np.concatenate(list(owners.values()))).max()
        for place in self.unknown:
            if place not in owners:
                leaf = self.leaves[place]
                piece = max(largest // _width(leaf), 1)
                owners[place] = len(labels) + (np.arange(leaf.size) // piece).repeat(_width(leaf))
                labels += [""] * math.ceil(leaf.size / piece)
        whole = Groups(np.concatenate([owners[place] for place in self.unknown]))
        return self._replace(named=named), whole._replace(_names=tuple(labels))


def _width(array: Any) -> int:
    return 2 if array.dtype.kind == "c" else 1


def _is_inexact(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return isinstance(leaf, float | complex)


def _is_one_array(x0: Any, groups: Any) -> bool:
    """A list is one, unless groups names its parts or they differ in shape."""
    if not isinstance(x0, list | tuple):
        return jax.tree_util.all_leaves([x0])
    if isinstance(groups, Mapping) or hasattr(x0, "_fields"):
        return False
    shapes = {np.shape(part) for part in x0 if _is_one_array(part, groups)}
    return len(shapes) <= 1 and all(_is_one_array(part, groups) for part in x0)
