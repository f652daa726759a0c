"""Calling a scorer on a held-out fold, with what `GridSearchCV` would give it."""

import inspect
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.utils import _safe_indexing, indexable

from gsopt.estimators._linear import Sample


class Fold:
    def __init__(self, scorer: Any, sample: Sample, rows: np.ndarray) -> None:
        self.scorer = scorer
        self.sample = sample
        self.rows = rows
        self.weighs = _takes_weights(scorer)
        self.X, self.y = self._taken(rows)

    def score(self, model: Any) -> float:
        given = self.sample.given_weights
        weights = given[self.rows] if self.weighs and given is not None else None
        try:
            return self._call(model, self.X, self.y, weights)
        except ValueError:
            absent = self._rows_of_absent_classes(model)
            if not (absent and self.weighs):
                raise
        # Scorers of probabilities need to see every class, which rows of weight 0 show them.
        weights = np.ones(len(self.rows)) if weights is None else weights
        X, y = self._taken(np.append(self.rows, absent))
        return self._call(model, X, y, np.pad(weights, (0, len(absent))))

    def _call(self, model: Any, X: Any, y: Any, weights: np.ndarray | None) -> float:
        # Scorers take the weights as they are given, whatever metadata the user routes.
        with config_context(enable_metadata_routing=False):
            return self.scorer(model, X, y, **{} if weights is None else {"sample_weight": weights})

    def _taken(self, rows: np.ndarray) -> list[Any]:
        parts = indexable(self.sample.given, self.sample.given_y)
        return [_safe_indexing(part, rows) for part in parts]

    def _rows_of_absent_classes(self, model: Any) -> list[int]:
        if not is_classifier(model):
            return []
        y = self.sample.y
        return [int(np.argmax(y == label)) for label in np.setdiff1d(model.classes_, y[self.rows])]


def _takes_weights(scorer: Any) -> bool:
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
    return "sample_weight" in parameters or any(
        p.kind is p.VAR_KEYWORD for p in parameters.values()
    )
