"""Cross-validation scores as `GridSearchCV` does, and says when it may mislead."""

import tracemalloc
import warnings

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold

from gsopt import penalties
from gsopt.estimators import (
    GroupSparseClassifier,
    GroupSparseClassifierCV,
    GroupSparseCox,
    GroupSparseCoxCV,
    GroupSparseRegressor,
    GroupSparseRegressorCV,
)

RNG, M = np.random.default_rng(0), 120
A = RNG.normal(size=(M, 6))
Y = A[:, 0] + A[:, 1] + 0.1 * RNG.normal(size=M)
RARE = A[:, 0] + RNG.normal(size=M) > 1.2
WEIGHTS = RNG.uniform(0.5, 2, M)
LAMS = [0.1, 0.03]


def plain_scorer(model, X, y):
    return np.mean(model.predict(X) == y)


@pytest.mark.parametrize("scoring", ["precision", "neg_log_loss", plain_scorer])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["unweighted", "weighted"])
@pytest.mark.filterwarnings("ignore:The scoring:UserWarning")
def test_scorers_get_what_a_grid_search_gives_them(scoring, weights):
    options = {"cv": KFold(3), "scoring": scoring}
    ours = GroupSparseClassifierCV(lams=LAMS, class_weight={0: 1, 1: 4}, **options)
    model = GroupSparseClassifier(penalty=penalties.GroupLasso(), class_weight={0: 1, 1: 4})
    theirs = GridSearchCV(model, {"penalty__lam": LAMS}, **options)
    if weights is not None and scoring is plain_scorer:  # the search would hand it the weights
        assert np.isfinite(ours.fit(A, RARE, sample_weight=weights).cv_losses_).all()
        return
    given = {} if weights is None else {"sample_weight": weights}
    expected = theirs.fit(A, RARE, **given).cv_results_["mean_test_score"]
    np.testing.assert_allclose(-ours.fit(A, RARE, **given).cv_losses_.mean(1), expected, rtol=1e-4)


def test_balanced_class_weights_stay_out_of_the_score():
    ours = GroupSparseClassifierCV(lams=LAMS, class_weight="balanced", scoring="precision")
    model = GroupSparseClassifier(penalty=penalties.GroupLasso(), class_weight="balanced")
    theirs = GridSearchCV(model, {"penalty__lam": LAMS}, scoring="precision").fit(A, RARE)
    scores = -ours.fit(A, RARE).cv_losses_.mean(1)
    np.testing.assert_allclose(scores, theirs.cv_results_["mean_test_score"], atol=0.03)


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_class_may_have_fewer_rows_than_there_are_folds():
    y = np.where(np.arange(M) < 3, 2, RARE)
    model = GroupSparseClassifierCV(lams=LAMS, scoring="neg_log_loss").fit(A, y)
    assert np.isfinite(model.cv_losses_).all()


def test_a_fit_with_an_offset_warns_when_it_is_scored_without():
    offset = RNG.normal(size=M)
    counts = RNG.poisson(np.exp(offset + A[:, 0] / 2))
    model = GroupSparseRegressor(loss="poisson", penalty=penalties.GroupLasso())
    with pytest.warns(UserWarning, match="scored without one"):
        GridSearchCV(model, {"penalty__lam": LAMS}, cv=2).fit(A, counts, offset=offset)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model.fit(A, counts, offset=offset).score(A, counts, offset=offset)
        model.predict(A)


def test_the_grid_goes_on_while_the_score_improves():
    X = A * [3000, 1, 1, 1, 1, 1]
    with pytest.warns(UserWarning, match="group 0 varies .* standardize=True"):
        model = GroupSparseRegressorCV(num=10).fit(X, Y)
    assert len(model.lams_) > 10 and model.lam_ > model.lams_.min()
    assert model.score(X, Y) > 0.99


def test_a_grid_that_must_stop_says_so():
    with pytest.warns(UserWarning, match="still improves at the least lam"):
        GroupSparseRegressorCV(lams=[0.5, 0.2]).fit(A, Y)


def records(**fields):
    return np.rec.fromarrays(list(fields.values()), names=list(fields))


def test_the_event_is_the_first_field_of_a_record():
    time = (A[:, 0] + RNG.normal(size=M) < 0).astype(int)
    event = (RNG.random(M) < 0.8).astype(int)
    y = records(status=event, years=time)
    expected = GroupSparseCox(s=1).fit(A, np.column_stack([time + 0.5, event]))
    np.testing.assert_allclose(GroupSparseCox(s=1).fit(A, y).coef_, expected.coef_, rtol=1e-6)

    def scorer(model, X, y):
        assert y.dtype.names == ("status", "years")
        return model.score(X, y)

    tuned = GroupSparseCoxCV(lams=LAMS, scoring=scorer, cv=KFold(2)).fit(A, y)
    half = GroupSparseCox(penalty=penalties.GroupLasso(LAMS[0])).fit(A[60:], y[60:])
    assert -tuned.cv_losses_[0, 0] == pytest.approx(half.score(A[:60], y[:60]))


def test_folds_without_pairs_are_left_out():
    y = np.column_stack([np.argsort(np.argsort(-Y)) + 1.0, np.sort(Y)[-4] <= Y])
    model = GroupSparseCoxCV(lams=[0.02, 0.01], scoring="concordance").fit(A, y)
    assert np.isnan(model.cv_losses_).all(0).sum() == 1
    assert model.score(A, y) > 0.9


def test_the_concordance_of_matched_pairs_takes_little_memory():
    model = GroupSparseCox(s=1).fit(A, np.exp(-Y))
    X, pairs = RNG.normal(size=(8000, 6)), np.arange(8000) // 2
    y = np.column_stack([np.ones(8000), np.arange(8000) % 2])
    tracemalloc.start()
    score = model.score(X, y, strata=pairs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    risks = model.predict(X)
    assert score == pytest.approx(np.mean(risks[1::2] > risks[::2]))
    assert peak < 10 * X.nbytes
