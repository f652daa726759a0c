"""A penalty on D x."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt._tree import Rule
from gsopt.groups import Groups
from gsopt.penalties._base import Penalty


class Transformed(Penalty):
    """It has no prox. The groups that its methods are given, which are those of x, play no part."""

    inner: Any = None  # its lam is this one's
    #: From the flat real x to the flat real vector that `rows` partitions.
    D: Any = None
    rows: Any = None

    @property
    def on_image(self) -> Penalty:
        return self.inner._replace(lam=self.lam)

    @property
    def convex(self) -> bool:
        return self.inner.convex

    @property
    def has_prox(self) -> bool:
        return False

    def costs(self, x: Array, groups: Groups) -> Array:
        return self.on_image.costs(self.D.apply(x), self.rows)

    def total_cost(self, x: Array, groups: Groups) -> Array:
        return self.on_image.total_cost(self.D.apply(x), self.rows)

    def shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        raise TypeError("a penalty on a transform has no prox")

    def _flat(self, x: Array, groups: Groups) -> Array:
        return jnp.zeros(groups.count, bool)

    def _rules(self) -> Iterator[Rule]:
        return self.on_image._rules()

    def _group_rules(self, groups: Groups) -> Iterator[Rule]:
        return self.inner._group_rules(self.rows)
