"""Checking `best_subset`'s restrictions."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gsopt.groups import Groups
from gsopt.groups._layouts import owners_of
from gsopt.inputs._checks import as_parameter, cast, check_flag, hint, is_traced
from gsopt.inputs._names import in_order
from gsopt.problems._model import Model


class Restrictions(NamedTuple):
    """As the user gave them."""

    always: Any = None
    ridge: Any = 0.0
    nonnegative: bool = False

    def checked(self, model: Model) -> dict[str, Any]:
        """Those that are in force, as fields of a request."""
        check_flag(self.nonnegative, "nonnegative")
        fields: dict[str, Any] = {}
        if self.always is not None:
            mask = group_mask(self.always, model.named_groups, model.columns)
            fields |= {"always": mask} if is_traced(mask) or mask.any() else {}
        ridge = self.ridge if type(self.ridge) is float else as_parameter(self.ridge, "ridge")
        if is_traced(ridge) or ridge != 0:
            if model.layout.copies is not None:
                raise ValueError("ridge needs groups that do not overlap")
            fields["ridge"] = cast(ridge * 1.0, model.dtype)
        if self.nonnegative:
            if model.complex:
                raise ValueError("nonnegative needs a real x")
            fields["nonnegative"] = True
        return fields


UNRESTRICTED = Restrictions()


def group_mask(always: Any, groups: Groups, columns: Sequence[Any] | None = None) -> Any:
    """A bool per group, from that or from labels. A column's name stands for a group of one."""
    if (hasattr(always, "dtype") and always.dtype == bool) or is_traced(always):
        mask = as_parameter(in_order(always, groups.labels, "always", "groups"), "always", 1)
        if mask.shape != (groups.count,) or mask.dtype != bool:
            raise ValueError(f"always must list labels, or hold a bool for each of {groups.count}")
        return mask
    always = always.tolist() if hasattr(always, "tolist") else always
    labels = (
        list(always) if isinstance(always, Iterable) and not isinstance(always, str) else [always]
    )
    if labels and all(isinstance(label, bool | np.bool_) for label in labels):
        return group_mask(np.array(labels), groups)
    places = {label: place for place, label in enumerate(groups.labels)}
    if columns is not None and groups.count == groups.n == len(columns):
        owners = owners_of(groups)
        places = dict(zip(columns, owners, strict=True)) | places
    if unknown := [label for label in labels if label not in places]:
        stray = unknown[0]
        raise ValueError(f"always names {stray!r}, which is no group's label{hint(stray, places)}")
    return np.isin(np.arange(groups.count), [places[label] for label in labels])
