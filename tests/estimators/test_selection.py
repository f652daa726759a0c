"""Overlapping names, reports and stability selection."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone

import gsopt
from gsopt import losses, penalties
from gsopt.estimators import (
    GroupSparseClassifier,
    GroupSparseCox,
    GroupSparseRegressor,
    GroupSparseRegressorCV,
    StabilitySelection,
)

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(60, 32)), columns=[f"g{k}" for k in range(32)])
Y = X.iloc[:, 2:6].sum(axis=1).to_numpy() + 0.5 * RNG.normal(size=60)
NAMED = {f"p{k}": [f"g{j}" for j in range(2 * k, 2 * k + 4)] for k in range(14)}
PATHWAYS = gsopt.Overlapping(NAMED)


def test_named_pathways_fit_as_copied_columns_do():
    lasso = penalties.GroupLasso(0.1)
    model = clone(GroupSparseRegressor(PATHWAYS, penalty=lasso)).fit(X, Y)
    copied = X[[*(gene for genes in NAMED.values() for gene in genes), "g30", "g31"]].to_numpy()
    other = GroupSparseRegressor([*np.arange(14).repeat(4), 14, 15], penalty=lasso).fit(copied, Y)
    np.testing.assert_allclose(model.predict(X), other.predict(copied), atol=1e-4)
    assert model.group_names_ == [*NAMED, "g30", "g31"] and "p1" in model.summary()
    kept = {gene for name in model.selected_groups_ for gene in NAMED.get(name, [name])}
    assert set(model.get_feature_names_out()) == kept
    with pytest.raises(ValueError, match="did you mean 'g1'"):
        GroupSparseRegressor(gsopt.Overlapping({"p": ["G1"]})).fit(X, Y)


@pytest.mark.parametrize(
    ("kind", "y"), [(GroupSparseClassifier, Y > 0), (GroupSparseCox, np.exp(-Y))], ids=["", "cox"]
)
def test_every_family_takes_pathways_and_reports(kind, y):
    model = kind(PATHWAYS, penalty=penalties.GroupLasso(0.2)).fit(pl.from_pandas(X), y)
    report = model.report()
    assert isinstance(report, pl.DataFrame)
    assert report["group"][report["loss_if_dropped"].arg_max()] == "p1"


def test_a_report_and_a_plot_follow_the_path():
    model = GroupSparseRegressorCV(PATHWAYS, num=12, min_ratio=0.003, cv=3).fit(X, Y)
    report = model.report().set_index("group")
    assert report["entered"].idxmax() == "p1" and report.loc["p1", "entered"] == model.lams_[1]
    assert report["size"].tolist() == [4] * 14 + [1, 1]
    idle = report.loc[~report["selected"], "loss_if_dropped"]
    np.testing.assert_allclose(idle, np.mean((model.predict(X) - Y) ** 2) / 2)
    fits = gsopt.path(losses.LeastSquares(X, Y), PATHWAYS, penalties.GroupLasso(), min_ratio=0.003)
    for drawn in ((model,), (fits, PATHWAYS)):
        ax = gsopt.plot.path(*drawn, ax=Figure().subplots())
        labels = [text.get_text().strip() for text in ax.get_legend().get_texts()]
        assert len(ax.lines) > 12 and len(labels) == 10 and labels[0] == "p1"


def test_the_loss_without_a_group_is_that_of_its_means():
    model = GroupSparseRegressor(2, s=2).fit(X, Y)
    flat = X.assign(g2=X["g2"].mean(), g3=X["g3"].mean())
    expected = np.mean((model.predict(flat) - Y) ** 2) / 2
    assert model.report()["loss_if_dropped"][1] == pytest.approx(expected)


def test_frequencies_are_those_of_fits_on_complementary_halves():
    model = GroupSparseRegressor(2, penalty=penalties.GroupLasso(0.3))
    selector = StabilitySelection(model, 6, random_state=0).fit(X, Y)
    halves = selector._halves(np.ones(60), None).some(0, 6) > 0
    assert (halves[::2] ^ halves[1::2]).all() and (halves.sum(1) == 30).all()
    supports = [clone(model).fit(X[rows], Y[rows]).group_support_ for rows in halves]
    np.testing.assert_allclose(selector.frequencies_, np.mean(supports, 0))
    assert selector.false_groups_ == pytest.approx(np.sum(supports) ** 2 / 36 / (0.5 * 16))


def test_stability_finds_a_signal_and_keeps_its_bound_on_noise():
    selector = StabilitySelection(GroupSparseRegressor(2), 20, random_state=0)
    assert selector.fit(X, Y).selected_groups_ == [1, 2]
    assert selector.set_output(transform="pandas").transform(X).columns.tolist() == NAMED["p1"]
    assert selector.report()["frequency"][1] == 1
    fits = [clone(selector).fit(X, RNG.normal(size=60)) for _ in range(8)]
    assert sum(len(fit.selected_groups_) for fit in fits) <= sum(fit.false_groups_ for fit in fits)
    for options in ({"resamples": 5}, {"threshold": 0.5}):
        with pytest.raises(ValueError, match=next(iter(options))):
            clone(selector).set_params(**options).fit(X, Y)
