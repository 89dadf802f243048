"""Dicts, text and categories, and classes that come later."""

import io
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_close, compiles
from raw_streams import labels
from scipy import sparse
from sklearn.linear_model import Ridge

from mgd_jax.estimators import MGDClassifier, MGDRegressor, _inputs

LENGTH, RANDOM = 3000, np.random.default_rng(0)
EFFECTS = {"north": 0.0, "south": 4.0, "web": -3.0}
SALES = pd.DataFrame(
    {
        "day": pd.date_range("2025-01-01", periods=LENGTH, freq="h"),
        "shop": RANDOM.choice(list(EFFECTS), LENGTH),
        "price": RANDOM.uniform(5, 15, LENGTH).round(2),
        "is_sale": RANDOM.random(LENGTH) < 0.3,
    }
)
TRUTH = (50 + SALES.shop.map(EFFECTS) - 2 * SALES.price + 5 * SALES.is_sale).to_numpy(float)
TARGETS = TRUTH + RANDOM.standard_normal(LENGTH)


def said(table, length=200, **settings):
    return MGDRegressor(**settings).predict_then_fit(table[:length], TARGETS[:length])


def test_coefficients_are_read_by_name():
    model = MGDRegressor().fit(SALES, TARGETS)
    named = model.named_coef_
    assert set(named) == {"day", "price", "is_sale", *(f"shop={shop}" for shop in EFFECTS)}
    leads = {shop: named[f"shop={shop}"] - named["shop=north"] for shop in EFFECTS}
    assert_close((leads, named["price"], named["is_sale"]), (EFFECTS, -2, 5), 0.15)
    assert np.isnan(model.coef_).tolist() == [False, True, False, False]
    rest = named["day"] * SALES.day[7].timestamp() + model.coef_[2:] @ SALES.iloc[7, 2:]
    by_hand = model.intercept_ + named[f"shop={SALES.shop[7]}"] + rest
    assert_close(model.predict(SALES[7:8]), by_hand, 1e-5)


def test_levels_are_learned_about_as_well_as_by_ridge_on_their_indicators():
    users = RANDOM.integers(300, size=LENGTH)
    truth = TRUTH - SALES.shop.map(EFFECTS).to_numpy() + 2 * RANDOM.standard_normal(300)[users]
    frame, targets = SALES.assign(shop=[f"u{u}" for u in users]), truth + TARGETS - TRUTH
    encoded = pd.get_dummies(frame.drop(columns="day"))
    errors = [
        np.mean((model.fit(X[:2000], targets[:2000]).predict(X[2000:]) - targets[2000:]) ** 2)
        for model, X in [(MGDRegressor(), frame), (Ridge(0.25), encoded)]
    ]
    assert errors[0] < 1.1 * errors[1]


def test_every_kind_of_table_gives_the_same():
    expected, codes = said(SALES), SALES.shop.map({"north": 101, "south": 7, "web": 55})
    for table in (
        SALES.to_dict("records"),
        [
            dict(reversed(row.items())) if t else row
            for t, row in enumerate(SALES.to_dict("records"))
        ],
        SALES.astype({"shop": "category"}),
        SALES.assign(shop=pd.Categorical(codes)),
        SALES.to_numpy(),
        pl.from_pandas(SALES),
        pl.from_pandas(SALES).cast({"shop": pl.Categorical}),
        pa.Table.from_pandas(SALES),
    ):
        assert_close(said(table), expected, 1e-9)
    for categorical in (["shop"], {1}, "shop"):
        assert_close(said(SALES.assign(shop=codes), categorical=categorical), expected, 1e-9)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_a_csv_file_gives_the_clean_result_or_names_the_cause(read):
    text = SALES[:200].to_csv(index=False)
    for saved in (text, text.replace("\n", "\r\n"), text.replace("web", " web ")):
        assert_close(said(read(io.StringIO(saved))), said(SALES), 1e-9)
    for column, options in {
        "day": {"date_format": "%d/%m/%Y %H:%M"},
        "price": {"decimal": ","},
    }.items():
        with pytest.raises(ValueError, match=f"'{column}' of X holds text"):
            said(read(io.StringIO(SALES[:200].to_csv(index=False, **options))))


def test_one_dict_at_a_time_equals_a_frame_with_gaps():
    gaps = RANDOM.random((100, 4)) < 0.2
    gaps[0] = False
    frame, model, found = SALES[:100].astype(object).mask(gaps, None), MGDRegressor(), []
    for t, row in enumerate(frame.to_dict("records")):
        found.extend(model.serve({key: cell for key, cell in row.items() if cell is not None}, t))
        model.observe(t, TARGETS[t])
    assert_close(np.array(found), said(frame, 100), 1e-9)
    with pytest.raises(ValueError, match="'prise'"):
        model.serve({"shop": "web", "prise": 3}, "typo")


def test_a_missing_or_new_level_counts_as_the_usual_one():
    """Labels whose order depends on them push all of the shops' effects one way."""
    waits = RANDOM.exponential(30, LENGTH)
    order = np.argsort(np.arange(LENGTH) + waits)[:2500]
    model = MGDRegressor().partial_fit(SALES.iloc[order], waits[order])
    rows = SALES[2400:2500]
    for shop in (None, "west"):
        assert_close(model.predict(rows.assign(shop=shop)).mean(), model.predict(rows).mean(), 3)


@pytest.mark.parametrize("gap", [None, "NA"])
def test_a_gap_is_a_level_of_its_own(gap):
    frame = SALES.assign(shop=SALES.shop.astype(object).where(SALES.shop != "south", gap))
    model = MGDRegressor().fit(frame, TARGETS)
    assert_close(model.predict(frame), TRUTH, 0.3)
    assert_close(model.named_coef_["shop=None"] - model.named_coef_["shop=north"], 4.0, 0.15)


def test_long_codes_are_not_rounded():
    codes = SALES.shop.map({shop: 2**60 + i for i, shop in enumerate(EFFECTS)})
    frame = SALES.assign(day=0.5, shop=codes)
    model = MGDRegressor(categorical=["shop"]).fit(frame, TARGETS)
    for table in (frame, frame.to_dict("records")):
        assert_close(model.predict(table), TRUTH, 0.3)


def test_a_column_may_show_its_first_level_late():
    frame = SALES.assign(shop=SALES.shop.where(SALES.index >= 50, None))
    model = MGDRegressor()
    model.predict_then_fit(frame[:50], TARGETS[:50], delay=5)
    assert_close(model.predict(frame[50:60]), model.predict(frame[50:60].assign(shop=None)), 0)
    later = model.predict_then_fit(frame[50:], TARGETS[50:], delay=5)
    whole = MGDRegressor().predict_then_fit(frame, TARGETS, delay=5)
    assert_close(later, whole[50:], 1e-6)


def test_levels_without_end_take_bounded_memory_and_no_compile():
    def learn(start):
        users = [f"user {number}" for number in range(start, start + LENGTH)]
        return len(pickle.dumps(model.partial_fit(SALES.assign(shop=users), TARGETS)))

    model = MGDRegressor(hash_size=512)
    first = learn(0)
    with compiles() as seen:
        assert learn(10**6) == learn(2 * 10**6) < 1.1 * first < 100_000
    assert seen == []


def test_hashing_is_the_same_in_every_process():
    script = (
        "import pickle, sys; from mgd_jax.estimators import _inputs;"
        "columns, rows = pickle.load(sys.stdin.buffer);"
        "print(columns.read(_inputs.cells(rows), None)[0].tolist())"
    )
    rows = SALES[:200].assign(shop=[f"user {t}" for t in range(200)]).to_dict("records")
    columns = MGDRegressor(hash_size=512).fit(rows, TARGETS[:200])._columns
    given = {"input": pickle.dumps((columns, rows)), "env": os.environ | {"PYTHONHASHSEED": "7"}}
    slots = np.array(eval(subprocess.check_output([sys.executable, "-c", script], **given)))[:, -1]
    assert slots.tolist() == columns.read(_inputs.cells(rows), None)[0][:, -1].tolist()
    assert len(set(slots)) > 150


def test_a_pickle_grows_with_what_has_been_seen():
    wide = sparse.random_array((20, 2**18), density=1e-4, format="csr", rng=0)
    for table in (SALES[:20], wide):
        assert len(pickle.dumps(MGDRegressor().fit(table, TARGETS[:20]))) < 150_000


def test_whole_numbers_as_text_are_warned_of():
    with pytest.warns(UserWarning, match=r"\['shop'\] of X hold whole numbers as text") as caught:
        said(SALES.assign(shop="017"))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("form", ["full", "sparse"])
def test_a_later_call_names_more_classes(form):
    rows, kinds, truth = labels(LENGTH, 3)
    names, early = np.array(["a", "m", "z"])[kinds], np.flatnonzero(kinds[:1000] != 1)
    rows = rows if form == "full" else sparse.csr_array(rows)
    model = MGDClassifier(diagonal=form == "sparse")
    model.partial_fit(rows[early], names[early], ["a", "z"])
    before = model.serve(rows[1000:1100], range(100))
    with pytest.raises(ValueError, match="pass `classes` with all"):
        model.observe(range(100), names[1000:1100])
    model.partial_fit(rows[:1], [None], classes=["z", "a", "m"])
    assert_close(model.predict_proba(rows[1000:1100])[:, [0, 2]], before, 0.03)
    model.observe(range(100), names[1000:1100])
    assert (
        np.abs(model.predict_then_fit(rows[1100:], names[1100:]) - truth[1100:])[900:].mean() < 0.04
    )
