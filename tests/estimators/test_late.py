"""Labels that come late: backtests with a delay, and rows that are served by id."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_close
from raw_streams import NOISE, labels, learn, numbers
from river import base, evaluate, metrics
from scipy import sparse

from mgd_jax import linear, predictors
from mgd_jax.estimators import MGDClassifier, MGDRegressor, _buffers, _waiting

LENGTH = 1500  # More steps than one buffer holds.
ROWS, TARGETS = numbers(LENGTH)
RANDOM = np.random.default_rng(0)
TIMES, DELAYS = RANDOM.integers(3, size=LENGTH).cumsum(), RANDOM.geometric(0.02, LENGTH) - 1
EVENTS = pd.DataFrame(ROWS[:, :3], columns=list("abc")).assign(d=RANDOM.choice(list("xyz"), LENGTH))
CASES = {
    "numbers": (MGDRegressor, None, ROWS, TARGETS),
    "sparse": (MGDRegressor, True, sparse.csr_array(ROWS), TARGETS),
    "classes of events": (MGDClassifier, None, EVENTS, labels(LENGTH, 3)[1]),
}
each_case = pytest.mark.parametrize("name", CASES)


def case(name):
    kind, diagonal, rows, targets = CASES[name]
    model = kind(diagonal=diagonal)
    return model, rows, targets, {} if kind is MGDRegressor else {"classes": [0, 1, 2]}


def copied(model):
    return pickle.loads(pickle.dumps(model))


def test_a_backtest_is_the_pure_learner_under_a_delay(float64):
    late = predictors.delayed(linear.learner(), 30)
    state, said = learn(late, late.init(4), ROWS, TARGETS)
    model = MGDRegressor()
    assert_close(model.predict_then_fit(ROWS, TARGETS, delay=30), said, 1e-7)
    assert_close(model.expert_weights_, state.model.expert_weights, 1e-7)
    assert model.n_waiting_ == 30


@each_case
def test_no_prediction_depends_on_a_label_that_was_not_yet_known(name):
    def backtest(targets, **timing):
        return case(name)[0].predict_then_fit(rows, targets, **timing, **classes)

    _, rows, targets, classes = case(name)
    for timing in ({"delay": 17}, {"delay": DELAYS}, {"delay": DELAYS, "times": TIMES}):
        said, clock = backtest(targets, **timing), timing.get("times", np.arange(LENGTH))
        for row in (40, 700, 1400):
            due = clock + timing["delay"]
            other = backtest(np.where(due >= due[row], (targets + 1) % 3, targets), **timing)
            first = np.searchsorted(clock, due[row], "right")
            assert_close(other[:first], said[:first], 0)
            assert first == LENGTH or np.any(other[first] != said[first])


@each_case
def test_serve_and_observe_equal_one_call(name):
    model, rows, targets, classes = case(name)
    weights, due = RANDOM.integers(3, size=LENGTH) / 2, TIMES + DELAYS
    expected = model.predict_then_fit(rows, targets, weights, delay=DELAYS, times=TIMES, **classes)
    live, waiting, said = case(name)[0], [], []
    for time in np.unique(TIMES[:400])[:-1]:
        known = sorted((t for t in waiting if due[t] < time), key=due.item)
        live.observe([f"#{t}" for t in known], targets[known], weights[known])
        new = range(*np.searchsorted(TIMES, [time, time + 1]))
        said.extend(live.serve(rows[new.start : new.stop], [f"#{t}" for t in new], **classes))
        waiting = [*(t for t in waiting if t not in known), *new]
        live = live if time % 50 else copied(live)
    assert_close(np.array(said), expected[: len(said)], 1e-9)


@each_case
@pytest.mark.parametrize("times", [None, TIMES], ids=["rows", "times"])
def test_chunks_and_pickles_equal_one_call(name, times, monkeypatch):
    model, rows, targets, classes = case(name)
    expected = model.predict_then_fit(rows, targets, delay=DELAYS, times=times, **classes)
    monkeypatch.setattr(_waiting, "_NUMBERS_AT_ONCE", 20_000)
    chunked, edges = case(name)[0], [0, 1, 30, 31, 33, 47, 1400, LENGTH]
    for part in map(slice, edges, edges[1:]):
        timing = {"delay": DELAYS[part], "times": None if times is None else times[part]}
        said = chunked.predict_then_fit(rows[part], targets[part], **timing, **classes)
        assert_close(said, expected[part], 1e-9)
        chunked = copied(chunked)
    assert chunked.n_waiting_ == model.n_waiting_ > 10
    assert_close(chunked.flush().expert_weights_, model.flush().expert_weights_, 1e-9)
    assert model.n_waiting_ == 0


def test_times_may_be_dates_of_any_kind():
    expected = MGDRegressor().predict_then_fit(ROWS, TARGETS, delay=45, times=TIMES)
    dates = pd.Series(pd.Timestamp("2025-03-29") + pd.to_timedelta(TIMES, "min"))
    zoned = dates.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
    delays = datetime.timedelta(minutes=45), np.timedelta64(45, "m"), pd.Timedelta("45min")
    kinds = dates, zoned, dates.to_numpy(), pl.Series(dates), dates.astype(str), dates.tolist()
    for times, delay in zip(kinds, 2 * delays, strict=True):
        said = MGDRegressor().predict_then_fit(ROWS, TARGETS, delay=delay, times=times)
        assert_close(said, expected, 0)


def test_labels_whose_order_depends_on_them_teach_no_trend():
    times, waits = np.arange(5000), np.random.default_rng(0).exponential(30, 5000)
    rows, order = times[:, None], np.argsort(times + waits)[:4000]
    backtest = MGDRegressor().predict_then_fit(rows, waits, delay=waits, times=times)
    means = [waits[times + waits < time].mean() for time in times[500:]]
    assert np.mean((backtest - waits)[500:] ** 2) < 1.02 * np.mean((means - waits[500:]) ** 2)
    fitted = MGDRegressor().fit(rows[order], waits[order])
    assert_close(np.array([backtest[4100], *fitted.predict([[4100]])]), [30, 30], 3)


def test_a_level_that_wanders_is_followed_as_far_as_the_delay_allows():
    """Nobody can do better than the level of the last known row, whose error this is."""
    rows, targets = numbers(8000)
    targets += 0.03 * np.random.default_rng(1).standard_normal(8000).cumsum()
    said = MGDRegressor().predict_then_fit(rows, targets, delay=100)
    assert np.mean((said - targets)[1000:] ** 2) < 1.3 * (NOISE**2 + 101 * 0.03**2)


def test_rivers_progressive_validation_gives_the_same_figure():
    class Served(base.Regressor):
        def __init__(self):
            self.model = MGDRegressor()

        def predict_one(self, x):
            return self.model.serve({key: x[key] for key in "abcd"}, x["id"])[0]

        def learn_one(self, x, y):
            self.model.observe(x["id"], y)

    frame = pd.DataFrame(ROWS[:300], columns=list("abcd"))
    stream = zip(frame.assign(id=range(300)).to_dict("records"), TARGETS, strict=False)
    theirs = evaluate.progressive_val_score(stream, Served(), metrics.MSE(), delay=21)
    said = MGDRegressor().predict_then_fit(frame, TARGETS[:300], delay=20)
    assert theirs.get() == pytest.approx(np.mean((said - TARGETS[:300]) ** 2), 1e-9)


def test_the_oldest_rows_are_given_up_past_the_bound():
    model = MGDRegressor(max_waiting=10)
    model.serve(ROWS[:10], range(10))
    with pytest.warns(RuntimeWarning, match="max_waiting=10"):
        model.serve(ROWS[10:13], range(10, 13))
    assert model.is_waiting(range(14)).tolist() == [False] * 3 + [True] * 10 + [False]
    assert model.observe([5], [None]).n_waiting_ == 9

    delays, lost = np.where(np.arange(LENGTH) == 100, 10**6, 10), np.arange(LENGTH) == 100
    with pytest.warns(RuntimeWarning, match="given up"):
        said = MGDRegressor(max_waiting=11).predict_then_fit(ROWS, TARGETS, delay=delays)
    assert_close(said, MGDRegressor().predict_then_fit(ROWS, TARGETS, ~lost, delay=10), 1e-9)


DAYS = pd.date_range("2025-01-01", periods=3)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("observe", {"ids": ["a", "z"], "y": [1, 2]}, "'z', for which no row waits"),
        ("observe", {"ids": ["a", "a"], "y": [1, 2]}, "'a' more than once"),
        ("observe", {"ids": ["a", "b"], "y": [1, np.inf]}, "infinity in row 1"),
        ("observe", {"ids": ["a", "b"], "y": [1]}, "ids has 2 rows"),
        ("observe", {"ids": {"a", "b"}, "y": [1, 2]}, "has no order"),
        ("serve", {"ids": ["x", "b", "y"]}, "'b', which would be served twice"),
        ("serve", {"ids": [7, 8, 7]}, "7, which would be served twice"),
        ("serve", {"ids": [7, 8]}, "2 ids, but X has 3 rows"),
        ("serve", {"ids": [7, np.nan, 9]}, "nan in row 1"),
        ("predict_then_fit", {"delay": -1}, "delay is -1"),
        ("predict_then_fit", {"delay": [1, -2, 3], "times": [10, 11, 12]}, "-2 in row 1"),
        ("predict_then_fit", {"delay": 1.5}, "whole numbers"),
        ("predict_then_fit", {"times": [10, 12, 11]}, "backwards: row 2 has 11, after 12"),
        ("predict_then_fit", {"times": [8, 12, 13]}, "row 0 has 8, and an earlier call ended at 9"),
        ("predict_then_fit", {"times": [10, None, 13]}, "None in row 1"),
        ("predict_then_fit", {"times": DAYS, "delay": 2}, "no unit"),
        ("predict_then_fit", {"times": DAYS}, r"first call flush\(\)"),
        ("predict_then_fit", {"delay": datetime.timedelta(1)}, "there are no times"),
    ],
)
def test_an_error_names_its_cause_and_nothing_is_learned(method, arguments, message):
    model = MGDRegressor()
    model.predict_then_fit(ROWS[:10], TARGETS[:10], delay=3, times=np.arange(10))
    with pytest.warns(RuntimeWarning, match=r"Call flush\(\)"):
        model.serve(ROWS[:2], ["a", "b"])
    before = pickle.dumps(model)
    given = {"observe": (), "serve": (ROWS[:3],), "predict_then_fit": (ROWS[:3], TARGETS[:3])}
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(model, method)(*given[method], **arguments)
    assert pickle.dumps(model) == before


def test_a_delay_may_be_endless_and_no_rounding_lets_a_label_out_early():
    expected = MGDRegressor().predict_then_fit(ROWS[:80], [None, *TARGETS[1:80]], delay=1)
    minute = datetime.timedelta(minutes=1)
    for times, delays in [
        (np.arange(80) / 10, [np.inf] + [0.1] * 79),
        (pd.date_range("2025", periods=80, freq="min"), [np.inf] + [minute] * 79),
    ]:
        said = MGDRegressor().predict_then_fit(ROWS[:80], TARGETS[:80], delay=delays, times=times)
        assert_close(said, expected, 0)


def test_batches_may_be_empty_and_ids_may_be_dates():
    model = MGDRegressor()
    assert model.serve([], []).shape == model.observe([], []).serve(ROWS[:0], []).shape == (0,)
    model.serve(ROWS[:3], DAYS.to_numpy())
    assert model.observe(list(DAYS.to_numpy()[:2]), None).is_waiting(DAYS).tolist() == [0, 0, 1]


@pytest.mark.parametrize(("length", "buffers"), [(100, 0), (6000, 2)])
def test_an_interrupted_backtest_can_be_run_again(length, buffers, monkeypatch):
    def backtest(model, part):
        times = np.arange(len(rows))[part]
        return model.predict_then_fit(rows[part], targets[part], delay=50, times=times)

    def fill(*arguments, usual=_buffers.fill):
        if next(calls) == buffers:
            raise KeyboardInterrupt
        usual(*arguments)

    (rows, targets), model, calls = numbers(100 + length), MGDRegressor(), itertools.count()
    expected = backtest(MGDRegressor(), slice(None))[100:]
    backtest(model, slice(100))
    monkeypatch.setattr(_buffers, "fill", fill)
    with pytest.raises(KeyboardInterrupt):
        backtest(model, slice(100, None))
    assert_close(backtest(model, slice(100, None)), expected, 1e-9)


def test_a_new_classifier_needs_its_classes_to_serve():
    with pytest.raises(ValueError, match="classes must be passed"):
        MGDClassifier().serve(EVENTS[:2], [0, 1])
    assert_close(MGDClassifier().serve(EVENTS[:1], 0, classes=list("abc")), [[1 / 3] * 3])


def learn_after(delay, size=1):
    model = MGDRegressor().partial_fit(ROWS[-9:], TARGETS[-9:])
    for start in range(0, 400, size):
        model.predict(ROWS[start : start + size])
        if start >= delay:
            part = slice(start - delay, start - delay + size)
            model.partial_fit(ROWS[part], TARGETS[part])
    return model


@pytest.mark.parametrize("size", [1, 20])
def test_partial_fit_long_after_predict_is_warned_of_once(size):
    with pytest.warns(RuntimeWarning, match=r"Call serve\(X, ids\)") as caught:
        model = learn_after(100, size)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    unwatched = MGDRegressor().partial_fit(ROWS[-9:], TARGETS[-9:])
    assert pickle.dumps(model) == pickle.dumps(unwatched.partial_fit(ROWS[:300], TARGETS[:300]))


def test_usual_loops_get_no_warning():
    """Warnings are errors here."""
    assert learn_after(0).score(ROWS, TARGETS) > 0.95
    model = learn_after(0, 200)
    for _ in range(3):
        for part in np.split(np.arange(400), 10):
            model.partial_fit(ROWS[part], TARGETS[part])
        assert model.score(ROWS[:400], TARGETS[:400]) > 0.95
