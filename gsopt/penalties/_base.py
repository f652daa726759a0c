"""What every penalty shares: lam, group weights, and the sign constraint."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, fields
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Pytree, Rule, static
from gsopt.groups import Groups
from gsopt.groups._partition import with_groups
from gsopt.inputs._checks import (
    as_array,
    as_parameter,
    cast,
    check_flag,
    enforce,
    float_dtype,
    namespace_of,
)
from gsopt.inputs._names import in_order, index_of, is_numbering
from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import dot
from gsopt.runtime._meshes import on_any_mesh

P = TypeVar("P", bound="Penalty")

NOT_RADIAL = "complex x needs the Euclidean group norm: p = 2, and not nonnegative"


class Penalty(Pytree, abc.ABC):
    """The base of all penalties: sum_g weights_g * cost(x_g).

    `lam` is a number, or has an entry for each group as `weights` does. A weight multiplies a
    group's whole cost, and its own lam also moves the bends of `GroupMCP` and `GroupSCAD`.

    A weight of 0 frees a group, and inf excludes it. A subclass defines `costs` and `shrink`, and
    lists its parameters as dataclass fields. It may override `convex` and `tangent`. In these
    methods x is a flat real vector and `groups` is a `Groups`.
    """

    lam: Any = 1.0
    _: KW_ONLY
    weights: Any = None
    nonnegative: bool = static(default=False)
    #: A lam per group becomes these factors on one lam, which solvers may then vary.
    _factors: Any = dataclasses.field(default=None, repr=False)

    #: Whether its costs are proportional to lam, so that those factors can join the weights.
    _proportional: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """A class that redefines the costs does not inherit what is known of them."""
        super().__init_subclass__()
        if "costs" in vars(cls) and "_proportional" not in vars(cls):
            cls._proportional = False
        if "tangent" in vars(cls):
            cls.tangent = _seeing_each_lam(cls.tangent)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        check_flag(self.nonnegative, "nonnegative")
        for field in fields(self):  # type: ignore[arg-type]
            name, value = field.name, getattr(self, field.name)
            if name == "weights" or (name == "lam" and _is_per_group(value)):
                vars(self)[name] = _read_per_group(value, name)
            elif not field.metadata.get("static") and name not in ("s", "_factors"):
                vars(self)[name] = as_parameter(value, name) * 1.0
        enforce(self._rules())

    def value(self, x: Any, groups: Any) -> Array:
        """The penalty at x; inf if x is nonzero on an excluded group or breaks `nonnegative`."""
        return on_any_mesh(_compiled_value, *self._prepared(x, groups, "x"))

    def prox(self, z: Any, groups: Any, step: Any = 1.0) -> Array:
        """A global minimiser of ||x - z||^2 / 2 + step * value(x)."""
        penalty, flat, groups = self._prepared(z, groups, "z")
        step = cast(as_parameter(step, "step") * 1.0, float_dtype(flat))
        enforce([((step >= 0) & (step < np.inf), "step must be finite and not negative")])
        x = on_any_mesh(_compiled_prox, penalty, flat, groups, step)
        return x.reshape(as_array(z, "z", real=False).shape)

    def _prepared(self, x: Any, groups: Any, name: str) -> tuple[Self, Array, Groups]:
        x, groups = with_groups(x, groups, name)
        if jnp.iscomplexobj(x) and not self.is_radial:
            raise ValueError(NOT_RADIAL)
        return self.for_groups(groups, float_dtype(x)), x, groups

    # What a penalty defines.

    @abc.abstractmethod
    def costs(self, x: Array, groups: Groups) -> Array:
        """Each group's penalty at weight 1, lam included."""

    @abc.abstractmethod
    def shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        """The x that minimises ||x - z||^2 / 2 + sum_g steps_g * costs(x)_g. A step may be 0."""

    @property
    def convex(self) -> bool:
        """Whether the penalty is convex, which lets the default accelerate."""
        return False

    def tangent(self, x: Array, groups: Groups) -> "Penalty":
        """A convex penalty that lies above this one, up to a constant, and touches it at x.

        Reweighting methods minimise it in this one's place. Left out, it is this penalty itself.
        """
        return self

    @property
    def has_dual(self) -> bool:
        """Whether it defines `_dual`, for the duality gap."""
        return False

    @property
    def has_prox(self) -> bool:
        return True

    @property
    def is_radial(self) -> bool:
        """Whether it depends on the groups' Euclidean norms alone."""
        return False

    @property
    def is_separable(self) -> bool:
        """Whether groups are penalised apart, so that each may take a step of its own."""
        return True

    def _rules(self) -> Iterator[Rule]:
        for lam in [*_entries(self.lam), *_entries(self._factors)]:
            yield (lam >= 0) & (lam < np.inf), "lam must be finite and not negative"
        for weights in _entries(self.weights):
            yield weights >= 0, "weights must not be negative or NaN"

    def _group_rules(self, groups: Groups) -> Iterator[Rule]:
        yield from ()

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        """For each group, the least lam at which `shrink` gives 0. Closed forms override this."""

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            alive = groups.support(self._replace(lam=jnp.exp(middle)).shrink(z, groups, steps))
            return jnp.where(alive, middle, bracket[0]), jnp.where(alive, bracket[1], middle)

        limits = jnp.finfo(z.dtype)
        reach = jnp.full(groups.count, 0.9 * np.log(limits.max), z.dtype)
        _, high = fori_loop(0, limits.bits, bisect, (-reach, reach))
        return jnp.exp(high) * groups.support(z)

    # What solvers call.

    def for_groups(self, groups: Groups, dtype: Any) -> Self:
        """The penalty checked against the groups, in the problem's dtype."""
        enforce(self._group_rules(groups))
        penalty = self._replace(weights=_listed(self.weights, "weights", groups))
        if _is_per_group(self.lam):
            penalty = penalty._with_factors(_listed(self.lam, "lam", groups))
        return cast(penalty, dtype)

    def _with_factors(self, lams: Any) -> Self:
        """With a lam of 1. A lam of 0 frees its group, unless that is excluded."""
        xp = namespace_of((lams, self.weights))
        given = 1.0 if self.weights is None else self.weights
        finite = xp.where(given == np.inf, 0, given)
        proportional = self._proportional
        weights = xp.where(
            given == np.inf, np.inf, finite * (lams if proportional else xp.sign(lams))
        )
        factors = None if proportional else xp.where(lams == 0, 1, lams)
        return self._replace(lam=np.ones((), lams.dtype), weights=weights, _factors=factors)

    @property
    def _spread(self) -> Self:
        """With each group's own lam as `lam`, which is what `costs` and `shrink` go by."""
        if self._factors is None:
            return self
        return self._replace(lam=self.lam * self._factors, _factors=None)

    def _weights(self, groups: Groups) -> tuple[Array, Array]:
        """The finite weights, and which groups are allowed. Apart, they never form inf * 0."""
        if self.weights is None:
            return jnp.ones(groups.count, self.lam.dtype), jnp.ones(groups.count, bool)
        allowed = self.weights != np.inf
        return jnp.where(allowed, self.weights, 0), jnp.asarray(allowed)

    def admit(self, z: Array, groups: Groups) -> Array:
        """The nearest point at which the penalty is finite."""
        z = jnp.maximum(z, 0) if self.nonnegative else z
        return z if self.weights is None else groups.keep(z, self._weights(groups)[1])

    def total_cost(self, x: Array, groups: Groups) -> Array:
        """The penalty at an admitted x."""
        return dot(self._weights(groups)[0], self._spread.costs(x, groups))

    def proximal_step(self, z: Array, groups: Groups, steps: Any) -> Array:
        """The prox for one step, or one per group."""
        return self._spread.shrink(self.admit(z, groups), groups, steps * self._weights(groups)[0])

    def proximal_step_and_cost(self, z: Array, groups: Groups, steps: Any) -> tuple[Array, Array]:
        x = self.proximal_step(z, groups, steps)
        return x, self.total_cost(x, groups)

    def entry_lams(self, z: Array, groups: Groups, steps: Any) -> Array:
        """For each group, the lam below which the prox of z keeps it; inf for a free group."""
        weights, allowed = self._weights(groups)
        steps = steps * jnp.where(weights > 0, weights, 1)
        lams = self._zeroing_lams(self.admit(z, groups), groups, steps)
        lams = lams if self._factors is None else lams / self._factors
        return jnp.where(allowed & (weights == 0), jnp.inf, lams)

    def _flat(self, x: Array, groups: Groups) -> Array:
        """The groups that could grow from x at no cost."""
        tangent = self.tangent(x, groups)._spread
        rise = tangent.costs(2 * x, groups) - tangent.costs(x, groups)
        return tangent._weights(groups)[0] * rise <= 0

    def _smoothed_tangent(self, x: Array, groups: Groups, smoothing: Array) -> "Penalty":
        """The tangent of a nearby penalty whose slope at 0 is finite."""
        return self.tangent(x, groups)

    def _take(self, members: Array) -> Self:
        """The penalty on some of the groups."""
        return per_group(self, lambda values: jnp.take(values, members, mode="fill", fill_value=1))


def per_group(penalty: P, change: Callable[[Any], Any]) -> P:
    """With that change made to each array that has an entry per group."""
    weights, factors = jax.tree.map(change, (penalty.weights, penalty._factors))
    return penalty._replace(weights=weights, _factors=factors)


def _seeing_each_lam(tangent: Any) -> Any:
    @functools.wraps(tangent)
    def spread(self: Penalty, x: Array, groups: Groups) -> Penalty:
        found = tangent(self._spread, x, groups)
        return found._with_factors(found.lam) if jnp.ndim(found.lam) else found

    return spread


def _is_per_group(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or getattr(value, "ndim", 0) == 1


def _read_per_group(given: Any, name: str) -> Any:
    """An array, or a dict by label that waits for the groups."""
    if (names := index_of(given)) is not None and not is_numbering(names):
        if len(set(names)) < len(names):
            raise ValueError(f"{name} names a group twice")
        given = dict(zip(names, np.asarray(given), strict=True))
    if isinstance(given, Mapping):
        one = "a weight" if name == "weights" else "a lam"
        return {label: as_parameter(value, one) * 1.0 for label, value in given.items()}
    return None if given is None else as_parameter(given, name, ndim=1) * 1.0


def _entries(values: Any) -> list[Any]:
    if isinstance(values, dict):
        return list(values.values())
    return [] if values is None else [values]


def _listed(values: Any, name: str, groups: Groups) -> Any:
    """In the order of the groups."""
    if isinstance(values, dict):
        values = as_parameter(in_order(values, groups.labels, name, "groups"), name, 1)
    if values is not None and values.shape != (groups.count,):
        raise ValueError(
            f"{name} needs one entry per group, {groups.count}, but has shape {values.shape}"
        )
    return values


@jax.jit
def _compiled_value(penalty: Penalty, x: Array, groups: Groups) -> Array:
    admitted = penalty.admit(x, groups)
    return penalty.total_cost(x, groups) + jnp.where((jnp.abs(admitted - x) > 0).any(), jnp.inf, 0)


@jax.jit
def _compiled_prox(penalty: Penalty, z: Array, groups: Groups, step: Array) -> Array:
    return jnp.where(jnp.isnan(z), z, penalty.proximal_step(z, groups, step))
