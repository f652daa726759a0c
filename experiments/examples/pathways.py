"""From named, overlapping pathways to a report and a plot, on the p53 cell lines."""

from collections.abc import Iterator

import pandas as pd

import gsopt
from experiments.data import load
from experiments.study import Row, Study
from gsopt.estimators import GroupSparseClassifierCV, StabilitySelection


def pathways(study: Study) -> Iterator[Row]:
    arrays = load(study.data, "p53.npz")
    genes = arrays["genes"]
    X = pd.DataFrame(arrays["X"], columns=genes)
    named = {
        str(name): genes[own]
        for name, own in zip(arrays["pathways"], arrays["members"], strict=True)
    }
    model = GroupSparseClassifierCV(
        gsopt.Overlapping(named), group_weights="sqrt", standardize=True, min_ratio=0.05
    )
    report = model.fit(X, arrays["y"]).report()
    report["frequency"] = StabilitySelection(model, random_state=0).fit(X, arrays["y"]).frequencies_
    ax = gsopt.plot.path(model, ax=study.panels(size=5))
    ax.figure.set_figwidth(10)  # for the pathways' long names
    ax.axvline(model.lam_, color="gray", linestyle="--")
    study.save()
    yield from report[report["selected"]].sort_values("entered", ascending=False).to_dict("records")


if __name__ == "__main__":
    Study(pathways, data=None)
