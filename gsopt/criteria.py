"""Rules that choose s. Pass one to `best_subset` in place of the number.

Each tries s = 0, 1, 2 and so on, up to `max_s`.
"""

from collections.abc import Iterator
from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Pytree, Rule
from gsopt.groups import Groups
from gsopt.inputs._checks import as_count, as_parameter, enforce
from gsopt.linalg._numerics import eps
from gsopt.losses import Cox, LeastSquares, Loss, Quadratic, Tweedie
from gsopt.losses._base import DataTerm, Point
from gsopt.losses._likelihood import Likelihood

__all__ = ["BIC", "EBIC", "NoiseLevel"]


class _Criterion(Pytree):
    """It scores the best fit at s = 0, 1, 2, ... and takes the lowest score."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None and name in ("max_s", "rows"):
                continue
            whole = name == "max_s"
            vars(self)[name] = as_count(value, name) if whole else as_parameter(value, name) * 1.0
        enforce(self._rules())

    def _rules(self) -> Iterator[Rule]:
        for name, value in vars(self).items():
            if value is not None:
                yield (value >= 0) & (value < np.inf), f"{name} must be finite and not negative"

    def _check(self, loss: DataTerm) -> None:
        if isinstance(loss, Quadratic):
            raise ValueError("a criterion needs the rows, which Quadratic lacks; use LeastSquares")

    def _limit(self, loss: Any, count: Array, width: Array, share: float = 0.5) -> Array:
        """`max_s`, or as many groups of average size as make up that share of the rows."""
        given = vars(self)["max_s"]
        rows = loss.equation_count() if isinstance(loss, Loss) else vars(self)["rows"]
        usual = jnp.maximum(share * rows * count / width, 1)
        return jnp.minimum(usual if given is None else given, count).astype(jnp.int32)


class BIC(_Criterion):
    """The least -2 log-likelihood + k log m, for k coefficients in use and m observations.

    Least squares and `Tweedie` have an unknown dispersion, so m log(loss) stands for the first
    term. For `Cox`, m counts the events. Weights count as repeated rows.

    Args:
        max_s: The largest s to try. Left out, the groups may use half as many columns as rows.
        rows: m. With it the loss may be any function or class, which is taken for minus a
            log-likelihood.
    """

    max_s: Any = None
    rows: Any = field(default=None, kw_only=True)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield self.rows is None or self.rows >= 1, "rows must be at least 1"

    def _check(self, loss: DataTerm) -> None:
        super()._check(loss)
        if self.rows is None and not isinstance(loss, LeastSquares | Likelihood | Cox):
            raise ValueError(
                "BIC and EBIC need LeastSquares, Logistic, Poisson, Multinomial, Tweedie or Cox; "
                "for another loss that is minus a log-likelihood, give them rows"
            )

    def _score(
        self, loss: Any, groups: Groups, point: Point, scale: Array, count: Array
    ) -> tuple[Array, Any]:
        """The score among `count` groups, and whether no larger s can be better."""
        rows = loss.observation_count() if self.rows is None else self.rows
        support = groups.support(point.x)
        fit = 2 * point.value
        exact = jnp.array(False)
        if isinstance(loss, LeastSquares | Tweedie):
            rounding = (30 * eps(rows)) ** 2 * scale + jnp.finfo(rows.dtype).tiny
            fit, exact = rows * jnp.log(jnp.maximum(point.value, rounding)), point.value <= rounding
        search = 2 * vars(self).get("gamma", 0) * support.sum() * jnp.log(count)
        return fit + groups.width(support) * jnp.log(rows) + search, exact


class EBIC(BIC):
    """`BIC` + 2 gamma s log N, which pays for choosing among N groups (Chen and Chen).

    Use it when there are more columns than rows; BIC then keeps too many groups.
    """

    gamma: Any = 1.0


class NoiseLevel(_Criterion):
    """The smallest s whose least-squares residual could be noise of standard deviation `noise`.

    That is a residual sum of squares within the 99.9% point of its chi-squared law. If no s up to
    `max_s` gets there, the status is INFEASIBLE.
    """

    noise: Any
    max_s: Any = None

    def _check(self, loss: DataTerm) -> None:
        if not isinstance(loss, LeastSquares):
            raise ValueError("NoiseLevel needs the LeastSquares loss; use BIC or EBIC")
        super()._check(loss)

    def _limit(self, loss: Any, count: Array, width: Array, share: float = 1.0) -> Array:
        return super()._limit(loss, count, width, share)

    def _score(
        self, loss: Any, groups: Groups, point: Point, scale: Array, count: Array
    ) -> tuple[Array, Any]:
        free = jnp.maximum(loss.observation_count() - groups.width(groups.support(point.x)), 1)
        spread = 2 / (9 * free)  # Wilson and Hilferty's normal approximation
        level = (
            self.noise**2
            / (1 + jnp.iscomplexobj(loss.b))
            * free
            * (1 - spread + 3.09 * spread**0.5) ** 3
        )
        return point.value, 2 * point.value <= level + (30 * eps(scale)) ** 2 * scale
