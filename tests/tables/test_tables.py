"""What one front end accepts, all accept, with the same meaning."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_close
from scipy import sparse

from mgd_jax import domains, mix, mix_panel, problems
from mgd_jax.estimators import MGDRegressor

TARGETS = np.arange(12) % 5 + 0.25
PLAIN = pd.DataFrame({"format": np.arange(12) % 4 + 1.5, "b": np.arange(12.0) % 2})
DAYS = pd.date_range("2024-01-01", periods=12)

FRAMES = {
    "text": lambda frame: frame.map(" {} ".format),
    "decimals": lambda frame: frame.map(decimal.Decimal),
    "nullable": lambda frame: frame.convert_dtypes(),
    "booleans": lambda frame: frame.astype({"b": bool}),
    "durations": lambda frame: frame.assign(format=pd.to_timedelta(frame["format"], "s")),
    "pandas, sparse": lambda frame: frame.astype(pd.SparseDtype(float, 0)),
    "Polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "Polars, text": lambda frame: pl.DataFrame(frame.map(repr).to_dict("list")),
    "PyArrow": lambda frame: pa.table(frame.to_dict("list")),
    "dicts": lambda frame: frame.to_dict("records"),
}
ARRAYS = {
    "lists": lambda frame: frame.map(repr).to_numpy().tolist(),
    "sparse": lambda frame: sparse.csr_array(frame.to_numpy()),
    "dok": lambda frame: sparse.dok_array(frame.to_numpy()),
}
READERS = {
    "estimator": lambda table: MGDRegressor().predict_then_fit(table, TARGETS),
    "mix": lambda table: np.asarray(mix(table, TARGETS).predictions),
    "problem": lambda table: problems.regression(table, TARGETS, domains.box()).data[0],
}


def panel(convert, frame):
    return np.asarray(mix_panel(convert(frame.assign(ds=range(12), y=TARGETS))).predictions)


@pytest.mark.parametrize("kind", FRAMES | ARRAYS)
def test_every_kind_of_table_is_read_as_the_plain_one(kind):
    convert = (FRAMES | ARRAYS)[kind]
    for read in READERS.values():
        assert_close(read(convert(PLAIN)), read(PLAIN.to_numpy()), 0)
    if kind in FRAMES:
        assert_close(panel(convert, PLAIN), READERS["mix"](PLAIN), 1e-6)


@pytest.mark.parametrize("gap", [None, pd.NA, "", "NA", " n/a "], ids=repr)
def test_every_kind_of_gap_is_missing(gap):
    frame, expected = PLAIN.astype(object), PLAIN.copy()
    frame.iloc[3, 0], expected.iloc[3, 0] = gap, np.nan
    for name in ("estimator", "mix"):
        assert_close(READERS[name](frame), READERS[name](expected), 0)
    assert_close(panel(pd.DataFrame, frame), panel(pd.DataFrame, expected), 0)
    with pytest.raises(ValueError, match=r"missing value.* in row 3"):
        READERS["problem"](frame)


DATES = {
    "timestamps": DAYS,
    "zoned": DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "dates": DAYS.date,
    "periods": DAYS.to_period(),
    "text": DAYS.strftime("%Y-%m-%d"),
}


@pytest.mark.parametrize("kind", DATES)
def test_every_kind_of_date_is_a_date(kind, float64):
    frame, seconds = PLAIN.assign(day=DATES[kind]), 1704067200 + 86400 * np.arange(12)
    for table in (frame, frame.to_dict("records"), frame.to_numpy()):
        assert_close(READERS["problem"](table)[:, 2], seconds, 0)
        assert_close(READERS["estimator"](table), READERS["estimator"](np.c_[PLAIN, seconds]), 0)
    assert_close(READERS["mix"](frame), READERS["mix"](PLAIN), 0)
    with pytest.warns(RuntimeWarning, match="run backwards"):
        READERS["mix"](frame[::-1].to_dict("records"))


@pytest.mark.parametrize("cell", ["1,5", "01/02/2024", {"a": 1}, 1j], ids=repr)
def test_what_one_refuses_all_refuse(cell):
    frame = PLAIN.assign(note=[cell] * 12)
    for read in (*READERS.values(), lambda frame: panel(pd.DataFrame, frame)):
        with pytest.raises(ValueError, match="column 'note'"):
            read(frame)


@pytest.mark.parametrize("kind", ["Polars", "PyArrow", "dicts"])
def test_swapped_columns_are_matched_by_name_or_refused(kind):
    table, swapped = FRAMES[kind](PLAIN), FRAMES[kind](PLAIN[["b", "format"]])
    mixture, model = mix(table, TARGETS), MGDRegressor().fit(table, TARGETS)
    assert_close(np.asarray(mixture.predict(swapped)), np.asarray(mixture.predict(table)), 0)
    assert model.feature_names_in_.tolist() == ["format", "b"]
    if kind == "dicts":
        assert_close(model.predict(swapped), model.predict(table), 0)
    else:
        with pytest.raises(ValueError, match="same order"):
            model.predict(swapped)


def test_names_that_are_not_text_are_compared_too():
    model = MGDRegressor().fit(PLAIN.set_axis([101, 102], axis=1), TARGETS)
    with pytest.raises(ValueError, match=r"\[102, 101\], but at first it had \[101, 102\]"):
        model.predict(PLAIN.set_axis([102, 101], axis=1))


@pytest.mark.parametrize("reader", READERS)
def test_a_date_among_numbers_is_refused(reader):
    with pytest.raises(ValueError, match=r"'b'.* holds (dates|text)"):
        READERS[reader](PLAIN.assign(b=["2024-01-01", *["1.5", "2.5"] * 5, "3"]))


def test_a_dict_is_one_row():
    model = MGDRegressor().fit(PLAIN, TARGETS)
    assert_close(model.predict({"b": 1}), model.predict(PLAIN[1:2].assign(format=np.nan)), 0)
    with pytest.raises(ValueError, match=r"keys \['c'\], but the first rows lacked"):
        model.predict({"b": 1, "c": 2})
