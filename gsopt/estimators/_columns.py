"""Groups of a table's columns: given by name, or traced through a transformer."""

import copy
import re
from collections import Counter
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.validation import check_is_fitted

from gsopt.groups import Groups, Overlapping
from gsopt.groups._overlap import on_columns
from gsopt.groups._partition import for_columns
from gsopt.inputs._checks import hint
from gsopt.inputs._names import columns_of, find, is_numbering


def read_groups(given: Any, n: int, columns: list[Any] | None) -> Groups | Overlapping:
    """The groups, with each group's name as its label. `columns` holds their names, if any."""
    if isinstance(given, Overlapping):
        return on_columns(given, n, columns)
    named = columns is not None and not is_numbering(columns)
    names = list(columns or range(n))
    places = {name: place for place, name in enumerate(names)} if named else {}
    if given is None:
        return Groups(1, n)._replace(_names=tuple(names))
    if isinstance(given, list | tuple) and given and np.ndim(given[0]) > 0:
        given = dict(enumerate(given))
    if isinstance(given, np.ndarray) and given.dtype.kind == "U" and len(given) != n:
        raise ValueError(
            f"groups has {len(given)} labels, but X has {n} columns. If an encoder makes them, "
            "pass the encoder itself as groups, so that they follow it when it is refitted"
        )
    if not isinstance(given, Mapping):
        return Groups(for_columns(given, names), n)

    parts = [list(part) if isinstance(part, Set) else part for part in given.values()]
    parts = [np.array(part, object, ndmin=1) for part in parts]
    # Numbers are places, unless some are the names of columns.
    numbered = any(not isinstance(c, str) and c in places for part in parts for c in part)

    def place_of(column: Any) -> Any:
        if not (numbered or isinstance(column, str)):
            return column
        if column not in places:
            advice = hint(column, places) if places else "; pass X as a DataFrame"
            raise ValueError(f"groups names no column {column!r}{advice}")
        return places[column]

    lists = [[place_of(column) for column in part] for part in parts]
    uses = Counter(place for members in lists for place in members)
    if shared := [names[place] for place in range(n) if uses[place] > 1]:
        raise ValueError(
            f"column {shared[0]!r} is in two groups; to model that, pass gsopt.Overlapping(groups)"
        )
    alone = {names[k] if places else f"x{k}": [k] for k in range(n) if not uses[k]}
    if twins := [name for name in alone if name in given]:
        raise ValueError(
            f"{twins[0]!r} names a group and a column that is in none; "
            "add the column to a group, or rename the group"
        )
    return Groups([*lists, *alone.values()], n)._replace(_names=(*given, *alone))


def as_fitted(X: Any, columns: list[Any] | None) -> Any:
    """A DataFrame with its columns in the fitted order. scikit-learn checks only names of text."""
    given = columns_of(X)
    if not (given and columns) or all(isinstance(name, str) for name in given + columns):
        return X
    if set(given) != set(columns) and (is_numbering(given) or is_numbering(columns)):
        return X
    return X.iloc[:, find(columns, given, "X", "fitted columns")]


def groups_from(transformer: Any) -> np.ndarray:
    """For each output column of a fitted transformer, the name of the input that it comes from.

    As `groups`, it makes a factor's dummies or a variable's splines enter together. Where the
    transformer is refitted, as in cross-validation, pass the transformer itself as `groups`.
    It looks inside column transformers, pipelines and unions. A product of inputs is named "a:b".

    >>> from sklearn.preprocessing import OneHotEncoder
    >>> groups_from(OneHotEncoder().fit([["u", 1], ["v", 1]])).tolist()
    ['x0', 'x0', 'x1']
    """
    check_is_fitted(transformer)
    usual = [f"x{k}" for k in range(transformer.n_features_in_)]
    inputs = np.array(getattr(transformer, "feature_names_in_", usual), object)
    return np.array(_sources(transformer, inputs), str)


def inputs_behind(transformer: Any, outputs: np.ndarray) -> np.ndarray:
    """Which inputs of a fitted transformer the outputs in that mask come from."""
    numbers = np.arange(transformer.n_features_in_).astype(str)
    used = ":".join(_sources(transformer, numbers.astype(object))[outputs])
    return np.isin(numbers, used.split(":"))


def _sources(transformer: Any, inputs: np.ndarray) -> np.ndarray:
    if transformer in ("passthrough", None):
        return inputs
    if isinstance(transformer, Pipeline):
        for _, step in transformer.steps:
            inputs = _sources(step, inputs)
        return inputs
    if isinstance(transformer, ColumnTransformer):
        parts = [
            _sources(part, inputs[_places(transformer, columns)])
            for name, part, columns in transformer.transformers_
            if transformer.output_indices_[name].stop
        ]
        return np.concatenate(parts)
    if isinstance(transformer, FeatureUnion):
        parts = [part for _, part in transformer.transformer_list if part != "drop"]
        return np.concatenate([_sources(part, inputs) for part in parts])
    if not hasattr(transformer, "get_feature_names_out"):
        raise TypeError(
            f"{type(transformer).__name__} does not name its outputs; pass only the transformers, "
            'and give a FunctionTransformer feature_names_out="one-to-one"'
        )
    # Marks in place of the real names, which could be parts of each other or of a category.
    nameless = copy.copy(transformer)
    vars(nameless).pop("feature_names_in_", None)
    if hasattr(nameless, "feature_name_combiner"):  # a user's own could drop the marks
        nameless.feature_name_combiner = "concat"
    outputs = nameless.get_feature_names_out([f"\x1e{k}\x1f" for k in range(len(inputs))])
    marks = [re.findall("\x1e(\\d+)\x1f", output) for output in outputs]
    names = [":".join(dict.fromkeys(inputs[int(k)] for k in found)) for found in marks]
    return np.array([name or output for name, output in zip(names, outputs, strict=True)], object)


def _places(transformer: ColumnTransformer, columns: Any) -> np.ndarray:
    place = {name: k for k, name in enumerate(getattr(transformer, "feature_names_in_", ()))}
    if not isinstance(columns, slice):
        columns = [place.get(column, column) for column in np.atleast_1d(columns)]
    elif columns.start in place or columns.stop in place:  # slices by name include their end
        columns = slice(place.get(columns.start), place.get(columns.stop, len(place)) + 1)
    return np.arange(transformer.n_features_in_)[columns]
