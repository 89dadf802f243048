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


@pytest.mark.parametrize("order", [np.arange(60)[::-1], np.argsort(normal(0, 60))])
def test_dates_out_of_order_are_warned_of(order):
    with pytest.warns(RuntimeWarning, match="run backwards or are shuffled"):
        mix(FRAME.iloc[order], TARGETS.iloc[order])


def test_a_date_that_was_learned_from_is_warned_of():
    first = mix(FRAME[:40], TARGETS[:39].reindex(DAYS[:40]))
    mix(FRAME.iloc[39], TARGETS[39:40], resume=first)
    with pytest.warns(RuntimeWarning, match="already learned from 2024-02-08"):
        mix(FRAME[38:], TARGETS[38:], resume=first)


def renamed(learner=None):
    return mix(FRAME.add_prefix("new "), TARGETS, resume=mix(FRAME, TARGETS, learner))


def joining_a_users_learner():
    first = mix(FRAME, TARGETS, meta.MetaLearner(*meta.hedge(1.0)))
    return mix(FRAME.assign(more=1.0), TARGETS, resume=first)


ERRORS = {
    "index of targets differs.*row 0 is Timestamp": lambda: mix(FRAME, TARGETS[::-1]),
    "index of targets differs.*59 rows": lambda: oracles(FRAME, TARGETS[:-1]),
    "its dtype is .*UTC.*Paris": lambda: mix(
        FRAME.tz_localize("Europe/Paris"), TARGETS.tz_localize("Europe/Paris").tz_convert("UTC")
    ),
    "index of awake differs": lambda: mix(FRAME, TARGETS, awake=FRAME.notna().shift(1, "D")),
    "column 'note' of forecasts holds text": lambda: mix(FRAME.assign(note="1.5"), TARGETS),
    "column 'day' of forecasts holds dates": lambda: mix(FRAME.reset_index(), TARGETS.values),
    "column 'at' of forecasts holds dates": lambda: mix(
        FRAME.assign(at=DAYS.tz_localize("UTC")), TARGETS
    ),
    "column 'b' of forecasts holds text": lambda: mix(pl.DataFrame({"a": [1], "b": ["x"]}), [1]),
    "targets holds text": lambda: mix(FRAME, TARGETS.astype(str)),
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
