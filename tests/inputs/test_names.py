"""Whatever carries names is aligned by them or refused, and never read by position."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import gsopt
from gsopt import losses, nn, penalties
from gsopt.estimators import GroupSparseRegressor, GroupSparseRegressorCV
from tests.support import instance

A, B, _ = instance(m=60, n=12, size=3, s=2, noise=0.1)
LABELS = np.repeat(["treatment", "age", "site", "dose"], 3)
WEIGHTS = {"treatment": 0.0, "age": 1.0, "site": 2.0, "dose": 0.5}
IN_ORDER = [WEIGHTS[label] for label in sorted(WEIGHTS)]
ROW_WEIGHTS = np.linspace(0.5, 2, 60)
NAMINGS = {"text": [f"c{k}" for k in range(12)], "numbers": list(range(111, 99, -1))}


def shuffled(series, seed):
    return series.sample(frac=1, random_state=seed)


def named(naming, seed):
    """The data, with every Series in an order of its own."""
    X = pd.DataFrame(A, [f"row {k}" for k in range(60)], NAMINGS[naming])
    parts = (B, X.index), (ROW_WEIGHTS, X.index), (LABELS, X.columns), (WEIGHTS, None)
    return X, *(shuffled(pd.Series(*part), seed + k) for k, part in enumerate(parts))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("naming", NAMINGS)
def test_the_order_of_a_series_changes_no_solve(naming, seed):
    def fit(X, y, rows, labels, weights):
        loss = losses.LeastSquares(X, y, sample_weight=rows)
        return gsopt.penalized(loss, labels, penalties.GroupLasso(0.5, weights=weights)).x

    expected, given = fit(A, B, ROW_WEIGHTS, LABELS, IN_ORDER), named(naming, seed)
    np.testing.assert_allclose(fit(*given), expected, atol=1e-6)
    np.testing.assert_allclose(fit(*given[:-1], given[-1].to_dict()), expected, atol=1e-6)
    loss, x = losses.LeastSquares(given[0], given[1]), pd.Series(expected, NAMINGS[naming])
    assert loss(shuffled(x, seed)) == loss(expected)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("naming", NAMINGS)
def test_the_order_of_a_series_changes_no_estimator(naming, seed):
    def fit(X, y, rows, labels, weights):
        model = GroupSparseRegressor(labels, penalty=penalties.GroupLasso(0.01, weights=weights))
        return model.fit(X, y, rows)

    expected, given = fit(A, B, ROW_WEIGHTS, LABELS, IN_ORDER), named(naming, seed)
    np.testing.assert_allclose(fit(*given).predict(given[0]), expected.predict(A), atol=1e-8)


def test_prediction_matches_columns_whose_names_are_numbers():
    X, y, *_ = named("numbers", 0)
    model = GroupSparseRegressor(3).fit(X, y)
    np.testing.assert_allclose(model.predict(X.iloc[:, ::-1]), model.predict(X))


def test_thresholds_go_by_label():
    found = nn.shrink(A[0] * 20, LABELS, pd.Series(WEIGHTS))
    assert np.array_equal(found, nn.shrink(A[0] * 20, LABELS, IN_ORDER))


@pytest.mark.parametrize("front", ["solve", "estimator"])
@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        (1, lambda y: y.rename({"row 3": "row three"}), "'row three', which is none of the rows"),
        (2, lambda labels: labels.rename({"c11": "C11"}), "did you mean 'c11'"),
        (2, lambda labels: labels.drop("c3"), "no entry for 'c3'"),
        (3, lambda weights: weights.rename({"age": "aeg"}), "did you mean 'age'"),
        (0, lambda X: X.to_numpy(), "they have no names"),
    ],
)
def test_names_that_do_not_match_are_refused(front, part, change, message):
    X, y, _, labels, weights = named("text", 0)
    given = [X, y, labels, weights]
    given[part] = change(given[part])
    X, y, labels, weights = given
    penalty = penalties.GroupLasso(0.1, weights=weights)
    with pytest.raises(ValueError, match=message):
        if front == "solve":
            gsopt.penalized(losses.LeastSquares(X, y), labels, penalty)
        else:
            GroupSparseRegressor(labels, penalty=penalty).fit(X, y)


def test_named_groups_behind_a_scaler():
    X, _, _, labels, _ = named("text", 0)
    pipeline = make_pipeline(StandardScaler(), GroupSparseRegressor(labels, s=2))
    with pytest.raises(ValueError, match="they have no names"):
        pipeline.fit(X, B)
    expected = GroupSparseRegressor(LABELS, s=2).fit(A, B).selected_groups_
    assert pipeline.set_output(transform="pandas").fit(X, B)[-1].selected_groups_ == expected


def test_setting_one_parameter_of_the_penalty_keeps_the_others():
    model = GroupSparseRegressor().set_params(penalty__nonnegative=True)
    assert model.penalty.nonnegative and model.penalty.lam == 0.01


def test_groups_follow_the_encoder_of_each_fold():
    X = pd.DataFrame({"site": ["rare"] * 3 + ["a", "b", "c"] * 19, "dose": A[:, 0], "z": A[:, 1]})
    y = 10 * X["dose"] + (X["site"] == "a")
    encoder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), ["site"]), remainder="passthrough"
    )
    model = GroupSparseRegressor(encoder, s=2)
    assert cross_val_score(model, X, y, cv=3, error_score="raise").min() > 0.95
    assert model.fit(X, y).selected_groups_ == ["dose", "site"]
    assert model.get_feature_names_out().tolist() == ["site", "dose"]


def test_groups_of_rows_reach_the_splitter():
    rows, options = np.arange(60) % 6, {"groups": 3, "num": 4}
    listed = list(GroupKFold(3).split(A, B, rows))
    expected = GroupSparseRegressorCV(cv=listed, **options).fit(A, B).cv_losses_
    model = GroupSparseRegressorCV(cv=GroupKFold(3), **options)
    assert np.array_equal(model.fit(A, B, groups=rows).cv_losses_, expected)
    with config_context(enable_metadata_routing=True):
        assert np.array_equal(model.fit(A, B, groups=rows).cv_losses_, expected)
        nested = cross_val_score(model, A, B, cv=GroupKFold(2), params={"groups": rows})
    assert nested.min() > 0.5


def test_a_used_up_generator_of_folds_is_named():
    model = GroupSparseRegressorCV(3, num=4, cv=KFold(3).split(A)).fit(A, B)
    with pytest.raises(ValueError, match="generator"):
        model.fit(A, B)
