"""pandas, polars and pyarrow tables take one path."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline

from gsopt.estimators import GroupSparseRegressor

M = 60
EPOCH = datetime.datetime(2020, 1, 1)
KINDS = ["float", "int", "bool", "text", "category", "date", "duration"]
RNG = np.random.default_rng(0)
CODES, NOISE = RNG.integers(3, size=M), RNG.normal(size=M)
Y = 3.0 * (CODES == 1) + 0.05 * NOISE  # no line through the codes fits it
LEVELS = [str(10 + 10 * code) for code in CODES]


def column(kind, rng):
    """Python values, and the effect of each."""
    codes = rng.integers(3, size=M)
    values = {
        "float": lambda code: code + rng.normal(),
        "int": int,
        "bool": bool,
        "text": ["10", "20", None].__getitem__,
        "category": ["b", "c", "d"].__getitem__,
        "date": lambda code: EPOCH + datetime.timedelta(days=int(code)),
        "duration": lambda code: datetime.timedelta(hours=int(code)),
    }
    return [values[kind](code) for code in codes], codes


def as_frames(columns):
    factors = [name for name in columns if name.startswith("category")]
    arrays = {name: pa.array(values) for name, values in columns.items()}
    return [
        pd.DataFrame(columns).astype(dict.fromkeys(factors, "category")),
        pl.DataFrame(columns).cast(dict.fromkeys(factors, pl.Categorical)),
        pa.table(arrays | {name: arrays[name].dictionary_encode() for name in factors}),
    ]


@settings(max_examples=12)
@given(st.lists(st.sampled_from(KINDS), min_size=2, max_size=5), st.integers(0, 99))
def test_every_library_gives_the_same_fit_names_and_transform(kinds, seed):
    rng = np.random.default_rng(seed)
    drawn = {f"{kind}{place}": column(kind, rng) for place, kind in enumerate(kinds)}
    effects = [codes for _, codes in drawn.values()]
    y = effects[0] + 2 * effects[-1] + 0.1 * rng.normal(size=M)
    frames = as_frames({name: values for name, (values, _) in drawn.items()})
    first, *others = [GroupSparseRegressor(s=2).fit(X, y) for X in frames]
    for model, X in zip(others, frames[1:], strict=True):
        assert list(model.coef_names_) == list(first.coef_names_)
        assert list(model.get_feature_names_out()) == list(first.get_feature_names_out())
        np.testing.assert_allclose(model.coef_, first.coef_, rtol=1e-6, atol=1e-12)
        np.testing.assert_allclose(first.predict(X), first.predict(frames[0]), atol=1e-6)
        kept = model.set_output(transform="polars").transform(X)
        assert kept.to_dict(as_series=False) == {name: drawn[name][0] for name in kept.columns}


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["10", "20", "30"])], ids=str)
def test_levels_that_look_like_numbers_are_levels(dtype):
    X = pl.DataFrame({"grade": pl.Series(LEVELS, dtype=dtype), "noise": NOISE[::-1]})
    assert GroupSparseRegressor(s=1).fit(X, Y).score(X, Y) > 0.99


def test_transform_keeps_dtypes_for_the_next_step():
    X = pd.DataFrame({"grade": pd.Categorical(CODES), "noise": NOISE[::-1]})
    steps = make_pipeline(GroupSparseRegressor(s=1), GroupSparseRegressor(s=1))
    assert steps.set_output(transform="pandas").fit(X, Y).score(X, Y) > 0.99
    pd.testing.assert_frame_equal(steps[0].transform(X), X[["grade"]])


def test_times_mean_the_same_in_any_unit():
    days = np.datetime64("2020-01-01", "s") + np.arange(M) * np.timedelta64(1, "D")
    X = pd.DataFrame({"day": days, "grade": LEVELS, "wait": days[::-1] - days[0] + 60 * CODES})
    y = Y + np.arange(M) / 10
    model = GroupSparseRegressor(s=2).fit(X, y)
    finer = X.astype({"day": "M8[us]", "wait": "m8[ns]"})
    np.testing.assert_allclose(model.predict(finer), y, atol=0.2)
    X.loc[3, "day"] = pd.NaT
    with pytest.raises(ValueError, match="in column 'day'"):
        model.predict(X)
    with pytest.raises(TypeError, match="'day' holds numbers, but was fitted as dates"):
        model.predict(X.assign(day=1.0))


@pytest.mark.parametrize("library", range(3))
def test_missing_numbers_are_named(library):
    X = as_frames({"age": list(NOISE), "height": [None, *NOISE[1:]]})[library]
    with pytest.raises(ValueError, match="NaN.* in column 'height'"):
        GroupSparseRegressor(s=1).fit(X, Y)


def test_a_column_of_lists_is_refused_by_name():
    with pytest.raises(TypeError, match="column 'tags' holds"):
        GroupSparseRegressor(s=1).fit(pl.DataFrame({"tags": [[1]] * M, "age": NOISE}), Y)
