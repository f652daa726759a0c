"""The family of Cox's model, and its concordance score."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import numpy as np
from jax import Array

from gsopt import losses
from gsopt.estimators._linear import Linear, Sample, parameters, row_weights
from gsopt.inputs._names import by_row
from gsopt.runtime._programs import compiled


@parameters
class Survival(Linear):
    _: KW_ONLY
    ties: str = "breslow"

    fit_intercept = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _outcomes(self, y: Any) -> Any:
        return None if y is None else time_and_event(y)

    def _takes_columns(self) -> bool:
        return True

    def _targets(self, sample: Sample) -> tuple[Any, np.ndarray]:
        def loss(A: Any, event: Any, sample_weight: Any, intercept: bool) -> losses.Cox:
            options = sample.extras | {"sample_weight": sample_weight}
            return losses.Cox(A, sample.y[:, 0], event, self.ties, **options)

        return loss, sample.y[:, 1]

    def _has_outputs(self, y: np.ndarray) -> bool:
        return False

    def _classes_to_spread(self, y: np.ndarray) -> np.ndarray:
        return y[:, 1]

    def _test_losses(self, table: Any, _: Sample, fitted: Any, held: Any, path: Any) -> np.ndarray:
        """What the held-out rows add to the loss (Verweij and van Houwelingen). Their own risk
        sets would be too small."""
        both, before = (table.kind(table.X, table.b, w, False) for w in (fitted + held, fitted))
        added = np.subtract(_along(both, path.x), _along(before, path.x))
        return added / held.sum()

    def _mean_loss(self, table: Any, sample: Sample, scores: np.ndarray) -> float:
        loss = table.kind(scores[:, None], table.b, sample.weights / sample.weights.sum(), False)
        return float(np.asarray(_along(loss, np.ones((1, 1), scores.dtype)))[0])

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The log of each row's relative hazard: higher means an earlier event."""
        return self._linear(X, offset)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, strata: Any = None
    ) -> float:
        """Harrell's concordance: the share of comparable pairs that `predict` puts in order.

        A pair counts by the product of its weights, and only within a stratum.
        """
        risk = self.predict(X, offset)
        (time, event) = time_and_event(by_row(y, "y", X)).T
        if len(time) != len(risk):
            raise ValueError(f"y has {len(time)} rows, but X has {len(risk)}")
        weights = row_weights(by_row(sample_weight, "sample_weight", X, y), len(risk))
        strata = self._held.get("strata") if strata is None else strata
        labels = np.asarray(0 * time if strata is None else by_row(strata, "strata", X, y))
        layers = np.unique(
            labels.astype(str) if labels.dtype == object else labels, return_inverse=True
        )[1]
        right, pairs = _pairs(risk, time, event, weights, layers.ravel())
        return float(right / pairs) if pairs else np.nan


@compiled
def _along(loss: losses.Cox, xs: Any) -> Array:
    return jax.vmap(loss)(xs)


def time_and_event(y: Any) -> np.ndarray:
    """As two columns. Times alone mean that no row is censored."""
    y = np.asarray(y)
    if y.dtype.names:
        # The event comes first, as in scikit-survival, unless the fields show otherwise.
        fields = list(reversed(y.dtype.names))
        fields.sort(key=lambda name: (y[name].dtype == bool, "time" not in name.lower()))
        y = np.stack([y[name] for name in fields], 1)
    if y.dtype.kind == "c":
        raise ValueError("Complex data not supported: y holds times and events")
    y = y.astype(float)
    if y.shape[1:] in ((), (1,)):
        y = np.column_stack([y, np.ones(len(y))])
    if y.shape[1:] != (2,):
        raise ValueError(f"y must have two columns or fields, time and event, not shape {y.shape}")
    if not np.isfinite(y).all():
        raise ValueError("y holds NaN or inf; drop such rows")
    coded = np.asarray(np.isin(y, (0, 1)).all(0))
    if not coded.any():
        raise ValueError("y needs a column that is 1 or True for an event, and else 0 or False")
    return y if coded[1] else y[:, ::-1]


def _pairs(risk: Any, time: Any, event: Any, weights: Any, strata: Any) -> tuple[float, float]:
    """The weight of the pairs in order, with tied risks as halves, and of all comparable pairs.

    An event is comparable with the rows that outlast it, as one censored at that time does.
    """
    ranks = np.unique(risk, return_inverse=True)[1]
    ends = 2 * np.unique(time, return_inverse=True)[1] + (event == 0)
    # Numbered by stratum and then by time, the rows that outlast one run up to its stratum's last.
    numbered, ends = np.unique(2 * len(time) * strata + ends, return_inverse=True)
    last = np.searchsorted(numbered, 2 * len(time) * (strata + 1)) - 1
    span = len(numbered)

    def outlasting(own: np.ndarray, wanted: np.ndarray) -> float:
        """The weight of the pairs in which the later row's key is the one that the event wants."""
        order = np.argsort(keys := own * span + ends)
        totals = np.append(0, weights[order].cumsum())
        low, high = (
            np.searchsorted(keys[order], wanted * span + end, "right") for end in (ends, last)
        )
        return (event * weights) @ (totals[high] - totals[low])

    # A lower rank agrees with the event's down to some bit, where it has 0 for the event's 1.
    heads = [ranks >> bit for bit in range(int(ranks.max()).bit_length())]
    lower = sum(outlasting(head, np.where(head % 2, head - 1, -1)) for head in heads)
    return lower + outlasting(ranks, ranks) / 2, outlasting(0 * ranks, 0 * ranks)
