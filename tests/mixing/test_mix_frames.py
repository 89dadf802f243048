"""`mix` and `oracles` on pandas and Polars objects."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_close, normal

from mgd_jax import meta, mix, oracles, plot

DAYS = pd.date_range("2024-01-01", periods=60, name="day")
TARGETS = pd.Series(normal(0, 60).astype(float).cumsum() + 20, DAYS)
FRAME = pd.DataFrame(
    TARGETS.to_numpy()[:, None] + normal(1, 60, 3) * [2, 1, 0.5], DAYS, ["ar", "gam", "net"]
)
NUMBERED, COLUMNS = FRAME.reset_index(drop=True), {name: FRAME[name].to_numpy() for name in FRAME}


def test_pandas_keeps_its_index_and_names():
    mixture, plain = mix(FRAME, TARGETS), mix(FRAME.to_numpy(), TARGETS.to_numpy())
    for name in ("predictions", "weights", "losses", "forecaster_losses"):
        pd.testing.assert_index_equal(getattr(mixture, name).index, DAYS)
        assert_close(getattr(mixture, name).to_numpy(), getattr(plain, name), 0)
    assert list(mixture.weights) == list(FRAME)
    assert mixture.predict(FRAME[:2]).index.equals(DAYS[:2])
    assert "best forecaster (net)" in str(pickle.loads(pickle.dumps(mixture)))
    assert mix(FRAME.to_numpy(), TARGETS).predictions.index.equals(DAYS)
    best = oracles(FRAME, TARGETS, shifts=1)
    assert best.forecaster.weights.idxmax() == "net"
    assert best.shifting.weights.index.equals(best.convex.predictions.index)


def test_columns_are_matched_by_name():
    first, turned = mix(FRAME[:40], TARGETS[:40]), FRAME[["net", "ar", "gam"]]
    whole = mix(FRAME, TARGETS)
    rest = mix(turned[40:], TARGETS[40:], resume=first)
    pd.testing.assert_frame_equal(rest.weights, whole.weights[40:], atol=1e-6)
    for row in (turned.iloc[40], turned.iloc[40].to_dict(), FRAME.to_numpy()[40]):
        assert_close(first.predict(row), whole.predictions.iloc[40])
    one = mix(turned.iloc[40], TARGETS.iloc[40], resume=first)
    assert one.predictions.index.tolist() == [DAYS[40]]
    assert_close(one.weights.to_numpy(), whole.weights[40:41].to_numpy())
    assert first.predict({"gam": 7.0}) == 7


def test_a_prior_and_confidences_are_matched_by_name():
    awake = pd.DataFrame({"net": 0.5, "gam": 1.0, "ar": 0.0}, DAYS)
    mixture = mix(FRAME, TARGETS, awake=awake, prior=pd.Series({"gam": 1, "net": 6, "ar": 3}))
    assert_close(mixture.weights.to_numpy()[0], [0, 0.25, 0.75])


def joined(learner):
    """The last 30 rows' weights when a column is NaN before them, and when it is left out."""
    late = FRAME.copy()
    late.iloc[:30, 2] = np.nan
    first = mix(late.iloc[:30, :2], TARGETS[:30], learner)
    rest = mix(late.iloc[30:, ::-1], TARGETS[30:], resume=first)
    assert_close(first.predict(late.iloc[30]), rest.predictions.iloc[0])
    return mix(late, TARGETS, learner).weights[30:], rest.weights


@pytest.mark.parametrize("learner", [None, meta.hedge(0.1), meta.ml_poly()])
def test_a_new_column_joins_as_a_forecaster_who_slept(learner):
    pd.testing.assert_frame_equal(*joined(learner), atol=1e-5)


@pytest.mark.parametrize("learner", [meta.boa(), meta.squint(), meta.fixed_share(0.1, 0.01)])
def test_a_good_new_column_gains_under_learners_that_count_the_sleepers(learner):
    weights = joined(learner)[1]
    assert_close(weights.sum(axis=1).to_numpy(), np.ones(30))
    assert 0 < weights["net"].iloc[0] < weights["net"].iloc[-1]


def test_nullable_dtypes_are_ordinary():
    plain, targets = FRAME.round(), TARGETS.round()
    plain.iloc[3:6], targets.iloc[9] = [np.nan, 20, np.nan], np.nan
    nullable = plain.astype({"ar": "Int64", "gam": int, "net": "Float64"})
    expected = mix(plain, targets).predictions
    for frame in (nullable, nullable.astype(object)):
        assert frame.iloc[3, 0] is pd.NA
        pd.testing.assert_series_equal(mix(frame, targets.astype("Int64")).predictions, expected)


def test_polars_frames_are_accepted():
    gappy = FRAME.assign(ar=FRAME["ar"].round().mask(DAYS.day == 5))
    frame = pl.DataFrame({name: gappy[name].to_numpy() for name in gappy}, nan_to_null=True)
    frame, targets = frame.cast({"ar": pl.Int64}), pl.Series(TARGETS.to_numpy())
    first, expected = mix(frame[:40], targets[:40]), mix(gappy, TARGETS)
    rest = mix(frame[40:].select("net", "ar", "gam"), targets[40:], resume=first)
    assert first.forecaster_losses["ar"].null_count() == 2
    assert len(plot.cumulative_loss(rest).lines) == len(plot.weights(rest).collections) + 1
    assert rest.weights.columns == list(FRAME)
    assert_close(rest.predictions.to_numpy(), expected.predictions[40:].to_numpy())
    assert_close(oracles(frame, targets).convex.loss, oracles(gappy, TARGETS).convex.loss)


ISO = DAYS.strftime("%Y-%m-%d")
DRESSES = {
    "datetimes": lambda: (FRAME, TARGETS),
    "dates": lambda: (FRAME.set_axis(DAYS.date), TARGETS.set_axis(DAYS.date)),
    "text": lambda: (FRAME.set_axis(ISO), TARGETS.set_axis(ISO)),
    "periods": lambda: (FRAME.to_period(), TARGETS.to_period()),
    "zoned": lambda: (FRAME.tz_localize("Asia/Tokyo"), TARGETS.tz_localize("Asia/Tokyo")),
    "levels": lambda: (FRAME.set_axis(pd.MultiIndex.from_product([["a"], DAYS])), TARGETS.values),
    "on the targets": lambda: (FRAME.to_numpy(), TARGETS),
    "a column": lambda: (FRAME.set_axis(ISO).reset_index(), TARGETS.values),
    "Polars": lambda: (pl.DataFrame({"day": list(DAYS.date), **COLUMNS}), TARGETS.values),
}


def rows_of(dress, rows):
    return [getattr(part, "iloc", part)[rows] for part in DRESSES[dress]()]


@pytest.mark.parametrize("dress", DRESSES)
def test_every_form_of_date_gives_the_same_result_and_the_same_warnings(dress):
    expected = mix(FRAME.to_numpy(), TARGETS.to_numpy()).predictions
    assert_close(np.asarray(mix(*DRESSES[dress]()).predictions), expected, 0)
    for order in (np.arange(60)[::-1], np.argsort(normal(0, 60)), np.r_[31:60, :31]):
        with pytest.warns(RuntimeWarning, match="run backwards or are shuffled"):
            mix(*rows_of(dress, order))
    with pytest.warns(RuntimeWarning, match="repeat.*mix_panel.*delay"):
        mix(*rows_of(dress, np.arange(60) // 2))
    first = mix(*rows_of(dress, np.arange(40)))
    mix(*rows_of(dress, np.arange(40, 60)), resume=first)
    with pytest.warns(RuntimeWarning, match="already learned from 2024-02-0"):
        mix(*rows_of(dress, np.arange(38, 60)), resume=first)


@pytest.mark.parametrize("option", [{"delay": 1}, {"block": 2}])
def test_dates_may_repeat_if_no_row_learns_its_own(option):
    weights = mix(*rows_of("datetimes", np.arange(60) // 2), **option).weights
    assert_close(weights.to_numpy()[:2], np.full((2, 3), 1 / 3))


def test_a_row_without_a_target_may_come_again():
    first = mix(FRAME[:40], TARGETS[:39])
    again = mix(FRAME.iloc[39], TARGETS[39:40], resume=first)
    assert_close(again.predictions.to_numpy(), mix(FRAME, TARGETS).predictions[39:40])


STRAYS = {
    "y": (TARGETS, "is the target itself"),
    "Unnamed: 0": (np.arange(60), "a row's number"),
    "when": (DAYS.strftime("%Y%m%d").astype(int), "a date or another key"),
    "gam-lo-80": (FRAME["gam"] - 1, "one end of an interval"),
}


@pytest.mark.parametrize("name", STRAYS)
def test_a_column_that_is_no_forecaster_is_named(name):
    for function in (mix, oracles):
        with pytest.warns(RuntimeWarning, match=f"column '{name}'.*{STRAYS[name][1]}"):
            function(FRAME.assign(**{name: STRAYS[name][0]}), TARGETS)


def test_the_one_column_of_dates_is_the_index_and_plain_numbers_are_read():
    read = FRAME.map(repr).set_axis(ISO).reset_index()
    found, expected = mix(read, TARGETS.map(repr)).weights, mix(FRAME, TARGETS).weights
    assert list(found.index) == list(DAYS)
    assert_close(found.to_numpy(), expected.to_numpy(), 0)


def test_dated_targets_are_matched_by_date():
    whole = mix(FRAME, TARGETS).predictions
    pd.testing.assert_series_equal(
        mix(FRAME, TARGETS.sample(60, random_state=0)).predictions, whole
    )
    pd.testing.assert_series_equal(mix(FRAME[:50], TARGETS).predictions, whole[:50])
    shifted = mix(FRAME[:50], TARGETS[5:]).predictions
    assert_close(shifted[5:].to_numpy(), mix(FRAME[5:50], TARGETS[5:50]).predictions)
    zoned = TARGETS.tz_localize("Europe/Paris").tz_convert("UTC")
    assert_close(mix(FRAME.tz_localize("Europe/Paris"), zoned).predictions.to_numpy(), whole)


def test_many_rows_without_a_target_are_warned_of_unless_they_resume():
    with pytest.warns(RuntimeWarning, match="None of the 60 rows has a target"):
        mix(FRAME, TARGETS * np.nan)
    assert mix(FRAME[9:], TARGETS[9:] * np.nan, resume=mix(FRAME[:9], TARGETS[:9])).losses.hasnans


def test_confidences_go_by_name_in_predict():
    mixture = mix(FRAME, TARGETS)
    assert mixture.predict([10, 20, 30], awake={"net": 1, "ar": 0, "gam": 0}) == 30
    assert mixture.predict({"ar": 3.0}, awake={"ar": 1.0}) == 3


@pytest.mark.parametrize(
    "forecasts", [FRAME.set_axis(["a", None, 2], axis=1), FRAME["ar"].rename(0)]
)
def test_odd_names_survive_a_pickle(forecasts):
    first = pickle.loads(pickle.dumps(mix(forecasts[:40], TARGETS[:40])))
    rest = mix(forecasts[40:], TARGETS[40:], resume=first)
    assert_close(rest.weights.to_numpy(), mix(forecasts, TARGETS).weights[40:].to_numpy())


def renamed(learner=None):
    return mix(FRAME.add_prefix("new "), TARGETS, resume=mix(FRAME, TARGETS, learner))


def joining_a_users_learner():
    first = mix(FRAME, TARGETS, meta.MetaLearner(*meta.hedge(1.0)))
    return mix(FRAME.assign(more=1.0), TARGETS, resume=first)


ERRORS = {
    "index of targets differs.*row 0 is 59": lambda: mix(NUMBERED, NUMBERED["ar"][::-1]),
    "index of targets differs.*59 rows": lambda: oracles(NUMBERED, NUMBERED["ar"][:-1]),
    "index of awake differs": lambda: mix(NUMBERED, TARGETS.values, awake=NUMBERED[::-1].notna()),
    "forecasts are in the time zone Europe/Paris, and those of targets are in none": lambda: mix(
        FRAME.tz_localize("Europe/Paris"), TARGETS
    ),
    "has 2024-01-01 more than once": lambda: mix(FRAME, TARGETS.iloc[[0, *range(60)]]),
    "lacks all of theirs": lambda: mix(FRAME, TARGETS.shift(12, "h")),
    "far more dates in the same span": lambda: mix(FRAME, TARGETS.resample("h").ffill()),
    "awake is out of range in row 2024-01-01": lambda: mix(
        FRAME, TARGETS, awake=FRAME.notna().shift(1, "D")
    ),
    "column 'note' of forecasts holds text": lambda: mix(FRAME.assign(note="1,5"), TARGETS),
    "column 'at' of forecasts holds dates": lambda: mix(
        FRAME.assign(at=DAYS.tz_localize("UTC")), TARGETS
    ),
    "column 'b' of forecasts holds text": lambda: mix(pl.DataFrame({"a": [1], "b": ["x"]}), [1]),
    "targets holds text": lambda: mix(FRAME, TARGETS.map("{} MW".format)),
    "duplicate name 'ar'": lambda: mix(FRAME[["ar", "gam", "ar"]], TARGETS),
    "infinity in row 2024-01-01.*, gam": lambda: mix(FRAME.assign(gam=np.inf), TARGETS),
    r"do not share the names \['net', 'nett'\]": lambda: mix(
        FRAME, TARGETS, prior={"ar": 1, "gam": 1, "nett": 1}
    ),
    "None of the columns": renamed,
    r"\['more'\] are new": joining_a_users_learner,
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_frames_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()
