"""Cox's partial likelihood."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Rule, acts_as, static
from gsopt.inputs._checks import as_array, check_choice, enforce, is_traced, namespace_of
from gsopt.inputs._names import by_row
from gsopt.inputs._sharding import varying_like
from gsopt.linalg._numerics import dot
from gsopt.losses._base import Loss
from gsopt.losses._rows import per_row
from gsopt.losses._separation import is_monotone
from gsopt.operators._views import centred
from gsopt.runtime._shapes import extended


class RiskSets(NamedTuple):
    """The rows by stratum and falling time, so that those at risk at an event come before it.

    All but `places` are in that order. A run is the events of one time and stratum.
    """

    order: Any
    places: Any  # of each row in the order
    events: Any  # those of positive weight
    first: Any  # the places at which a row's run starts and ends
    last: Any
    opens: Any  # whether a stratum starts here; None without strata

    @classmethod
    def of(cls, time: Any, events: Any, strata: Any) -> "RiskSets":
        xp = namespace_of((time, events, strata))
        time = xp.asarray(time)
        events = xp.asarray(events)
        keys = [events, -time] + ([] if strata is None else [xp.asarray(strata)])
        order = xp.lexsort(keys)
        changes = [xp.append(True, key[order][1:] != key[order][:-1]) for key in keys]
        runs = xp.cumsum(xp.stack(changes).any(0))
        first = xp.searchsorted(runs, runs)
        last = xp.searchsorted(runs, runs, "right") - 1
        order, places, first, last = (
            indices.astype(np.int32) for indices in (order, xp.argsort(order), first, last)
        )
        opens = None if strata is None else changes[-1]
        return cls(order, places, events[order], first, last, opens)

    def padded(self, rows: int) -> "RiskSets":
        def lengthened(values: Any) -> np.ndarray:
            if values.dtype == bool:
                return extended(values, rows)
            return np.append(values, np.arange(len(values), rows, dtype=np.int32))

        return jax.tree.map(lengthened, self)

    def running_sums(self, values: Array) -> Array:
        """They start anew in each stratum, as differences of one sum would lose the small ones."""
        if self.opens is None:
            return jnp.cumsum(values)

        def join(left: Any, right: Any) -> tuple[Array, Array]:
            return jnp.where(right[1], 0, left[0]) + right[0], left[1] | right[1]

        return lax.associative_scan(join, (values, jnp.asarray(self.opens)))[0]

    def run_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.last, len(values))[self.last]


class Cox(Loss):
    """Minus the log partial likelihood of the hazards exp(A x + offset). It has no intercept.

    In float32, the log hazards must lie within about 88 of each other.

    Args:
        time: When each row's event happened, or when it was censored.
        event: 1 or True for an event, and 0 or False for a censored row.
        ties: "efron" or "breslow".
        strata: A label per row. Each stratum has a baseline hazard of its own.
        sample_weight: With "breslow", whole weights are repeated rows. With "efron", a row counts
            once among its ties whatever its weight, as in R's survival package and in lifelines.

    >>> round(float(Cox([[1.0], [0.0], [2.0]], [5, 8, 9], [1, 1, 0])([0.0])), 4)  # log(3 * 2)
    1.7918
    """

    time: Any = None
    ties: str = static(default="efron")
    _risk: Any = None

    _discrete: ClassVar[bool] = True
    _b_name: ClassVar[str] = "event"

    def __init__(
        self,
        A: Any,
        time: Any,
        event: Any,
        ties: str = "efron",
        strata: Any = None,
        *,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> None:
        check_choice(ties, "ties", ("efron", "breslow"))
        event = by_row(event, "event", A, time)
        time, strata = by_row(time, "time", A, event), by_row(strata, "strata", A, event, time)
        vars(self).update(A=A, b=event, sample_weight=sample_weight, intercept=False, offset=offset)
        super().__post_init__()
        rows = len(self.b)
        time = as_array(time, "time")
        # Sorted before it is cast, which could tie two times.
        time = per_row(time, "time", rows, np.result_type(time.dtype, np.int8))
        strata = None if strata is None else _numbered(strata, rows)
        risk = RiskSets.of(time, self.weigh(self.b) > 0, strata)
        vars(self).update(time=time.astype(self.b.dtype), ties=ties, _risk=risk)
        enforce(self._rules())

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        coded = (self.b == 0) | (self.b == 1)
        yield coded, "event must be 1 or True for an event, and 0 or False for a censored row"
        yield self.weigh(self.b).any(), "there are no events: every row is censored, or of weight 0"
        if self.time is not None:
            yield self.time >= 0, "time must not be negative"

    @property
    def convex(self) -> bool:
        return True

    @property
    def _has_a_level(self) -> bool:
        return False

    def terms(self, u: Array) -> Array:
        """For an event, minus the log of its share of the hazard at risk."""
        risk = self._risk
        weights = self.weights_by_row()
        level = jnp.where(weights > 0, lax.stop_gradient(u), jnp.nan)
        middle = (jnp.nanmax(level) + jnp.nanmin(level)) / 2  # leaves exp the most room
        u = jnp.where(weights > 0, u - middle, 0)
        hazards = (weights * jnp.exp(u))[risk.order]
        at_risk = risk.running_sums(hazards)[risk.last]
        if self.ties == "breslow":
            logs = jnp.log(jnp.where(risk.events, at_risk, 1))
        else:
            tied = (risk.last - risk.first + 1).astype(u.dtype)
            gone = (jnp.arange(len(u)) - risk.first).astype(u.dtype) / tied
            left = jnp.where(risk.events, at_risk - gone * risk.run_sums(hazards), 1)
            logs = risk.run_sums(jnp.log(left)) / tied
        return self.b * (logs[risk.places] - u)

    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self._total)(varying_like(self._with_offset(u), self))

    @property
    def has_curvatures(self) -> bool:
        return acts_as(self, Cox)

    @property
    def ignores_shifts(self) -> bool:
        return True

    def curvatures(self, u: Array) -> Array:
        """Each row's expected events. They overstate the Hessian, as they pool the risk sets."""
        return jnp.maximum(self.value_and_slope(u)[1] + self.weigh(self.b), 0)

    def _gram(self, A: Array, u: Array) -> Array:
        return dot(jax.vmap(self.hessian_in_prediction(u))(A.T), A)

    def observation_count(self) -> Array:
        """The events, as Volinsky and Raftery count them for BIC."""
        return self.weigh(self.b).sum()

    def _separates(self, x: Array, u: Array, scale: Array) -> Array:
        return is_monotone(self, x, u, scale)

    def _centred(self) -> Self:
        return self._replace(A=centred(self.A, self.weights_by_row()))

    def _padded(self, rows: int, columns: int) -> Self:
        longer = super()._padded(rows, columns)
        return longer._replace(time=extended(self.time, rows), _risk=self._risk.padded(rows))


def _numbered(strata: Any, rows: int) -> Any:
    if not is_traced(strata):
        labels = np.asarray(strata)
        if any(label is None or str(label) in ("nan", "<NA>") for label in set(labels.ravel())):
            raise ValueError("strata has a missing label; give every row a stratum")
        labels = labels.astype(str) if labels.dtype == object else labels
        strata = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    return per_row(as_array(strata, "strata"), "strata", rows, np.int32)
