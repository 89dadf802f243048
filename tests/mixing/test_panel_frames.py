"""The frames that `mix_panel` takes, and those that it refuses."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_close
from panels import KEYS, MODELS, long_frame, ragged, with_intervals, with_levels

from mgd_jax import mix_panel

FRAME = ragged(long_frame())
EARLY, LATE = FRAME[FRAME["cutoff"] < 9], FRAME[FRAME["cutoff"] >= 9]


def dated(frame, freq="ME", start="2020-01-01", dress=lambda dates: dates, **zone):
    dates = np.asarray(dress(pd.date_range(start, periods=30, freq=freq, **zone)))
    return frame.assign(ds=dates[frame["ds"]], cutoff=dates[frame["cutoff"]])


def saved(frame):
    return io.BytesIO(frame.to_csv().encode())


DRESSES = {
    "ends of months": lambda: dated(FRAME),
    "quarters": lambda: dated(FRAME, "QS", dress=lambda dates: dates.to_period().astype(str)),
    "working days": lambda: dated(FRAME, "B", dress=lambda dates: dates.date),
    "days over a change of clocks": lambda: dated(FRAME, "D", "2024-03-20", tz="Europe/Paris"),
    "hours over a change of clocks": lambda: dated(FRAME, "h", "2024-10-26 18:00", tz="CET"),
    "numbers such as 202001": lambda: dated(FRAME, dress=lambda d: d.year * 100 + d.month),
    "read_csv": lambda: pd.read_csv(saved(dated(FRAME))),
    "all text": lambda: pd.read_csv(saved(dated(FRAME)), dtype=str),
    "nullable": lambda: FRAME.convert_dtypes(),
    "categories": lambda: dated(FRAME).astype({"unique_id": "category", "ds": "category"}),
    "keys in the index": lambda: FRAME.set_index(KEYS),
    "Polars": lambda: pl.read_csv(saved(dated(FRAME))),
    "Polars dates": lambda: pl.read_csv(saved(dated(FRAME)), try_parse_dates=True),
}


@pytest.mark.parametrize("dress", DRESSES)
def test_every_dress_gives_the_same_result(dress):
    frame = DRESSES[dress]()
    panel, expected = mix_panel(frame), mix_panel(FRAME)
    np.testing.assert_allclose(panel.weights.to_numpy(), expected.weights, 0, 1e-5)
    assert str(panel) == str(expected)
    assert type(panel.to_frame()) is type(frame)
    assert set(panel.to_frame().columns) == {*KEYS, "y", "mix"}
    np.testing.assert_allclose(panel.to_frame()["mix"].to_numpy(), expected.predictions, 1e-6)


DAYS, MONTHS = (pd.date_range("2024-01-01", periods=40, freq=freq) for freq in ("D", "MS"))
HOURS = pd.date_range("2024-01-01 13:00", periods=200, freq="h")
CALENDARS = {  # The times, the cutoff at each, and the horizons.
    "a week ahead": (DAYS, DAYS, [7]),
    "one and two weeks ahead": (DAYS, DAYS, [7, 14]),
    "months": (MONTHS, MONTHS, [1, 2, 3]),
    "cutoffs within the month": (MONTHS, MONTHS + pd.Timedelta(days=14), [1, 2, 3]),
    "numbers such as 202412": (*[MONTHS[9:].strftime("%Y%m").astype(int)] * 2, [1, 2, 3]),
    "holidays": (*[pd.bdate_range("2024-01-01", periods=45).delete([2, 12, 13])] * 2, [1, 5, 10]),
    "office hours": (*[HOURS[(HOURS.hour > 8) & (HOURS.hour < 15)]] * 2, [1, 2, 3]),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_the_horizons_are_found_in_one_call_and_cutoff_by_cutoff(calendar):
    (times, cutoffs, horizons), panel = CALENDARS[calendar], None
    plain = long_frame([17], 14)
    plain = plain[(plain["ds"] - plain["cutoff"]).isin(horizons)]
    frame = plain.assign(ds=times[plain["ds"]], cutoff=cutoffs[plain["cutoff"]])
    expected = mix_panel(plain).predictions
    assert_close(mix_panel(frame).predictions.to_numpy(), expected)
    for _, rows in frame.groupby("cutoff"):
        panel = mix_panel(rows, resume=panel)
        assert_close(panel.predictions.to_numpy(), expected[rows.index])


def test_other_names_are_kept_for_resume_and_the_frame_is_left_alone():
    names = {"unique_id": "shop", "ds": "day", "cutoff": "made", "y": "sold"}
    frame = EARLY.rename(columns=names).assign(note="x")
    copy = frame.copy()
    first = mix_panel(
        frame, MODELS, id_col="shop", time_col="day", cutoff_col="made", target_col="sold"
    )
    rest = mix_panel(pl.read_csv(saved(LATE.rename(columns=names).assign(note="x"))), resume=first)
    assert list(first.to_frame("blend")) == [*names.values(), "blend"]
    pd.testing.assert_frame_equal(frame, copy)
    assert_close(rest.losses.to_numpy(), mix_panel(FRAME).losses[LATE.index])


def test_a_stray_column_is_warned_of():
    with pytest.warns(RuntimeWarning, match="'actual'.*is the target itself"):
        mix_panel(FRAME.assign(actual=FRAME["y"]))
    with pytest.warns(RuntimeWarning, match="None of the .* rows has a target"):
        mix_panel(FRAME.assign(y=np.nan))
    with pytest.warns(RuntimeWarning, match=r"no column 'y', and \['actual'\] join"):
        going_on(LATE.rename(columns={"y": "actual"}))
    with pytest.warns(RuntimeWarning, match="None of these targets is of a series"):
        going_on(LATE[["ds", "y"]].assign(unique_id="S0"))


def going_on(frame, **options):
    return mix_panel(frame, resume=mix_panel(EARLY), **options)


ERRORS = {
    "frame is a ndarray": lambda: mix_panel(np.ones((3, 3))),
    "no column 'y'.*target_col": lambda: mix_panel(FRAME.drop(columns="y")),
    r"no column 'cutoff', but \['Cutoff '\]": lambda: mix_panel(
        FRAME.rename(columns={"cutoff": "Cutoff "})
    ),
    r"models names \['best'\]": lambda: mix_panel(FRAME, ["good", "best"]),
    "has no forecasts": lambda: mix_panel(FRAME.drop(columns=MODELS)),
    "column 'note' holds text.*naming the models": lambda: mix_panel(FRAME.assign(note="x")),
    "twice.*cutoff_col": lambda: mix_panel(FRAME.drop(columns="cutoff")),
    "twice.*quantile_col": lambda: mix_panel(with_levels(FRAME), MODELS),
    "known at its cutoff": lambda: mix_panel(FRAME.assign(cutoff=FRAME["ds"])),
    "'ds' is missing in row": lambda: mix_panel(FRAME.assign(ds=FRAME["ds"].replace(3, np.nan))),
    "'unique_id' is missing": lambda: mix_panel(FRAME.replace("s1", None)),
    "holds '../../2020', which is no time": lambda: mix_panel(
        dated(FRAME[FRAME["ds"] < 9], dress=lambda dates: dates.strftime("%d/%m/%Y"))
    ),
    "'cutoff' has whole numbers, but 'ds' has dates": lambda: mix_panel(
        dated(FRAME).assign(cutoff=0)
    ),
    "has the quantile 10": lambda: mix_panel(FRAME.assign(q=10), quantile_col="q"),
    "Leave out loss": lambda: mix_panel(with_levels(FRAME), quantile_col="level", loss="square"),
    "both a column of quantiles and": lambda: mix_panel(
        with_intervals(FRAME).assign(q=0.5), quantile_col="q"
    ),
    "infinity in row .*, fair": lambda: mix_panel(FRAME.assign(fair=np.inf)),
    "earlier than one that resume has issued": lambda: going_on(FRAME),
    "has no rows": lambda: mix_panel(FRAME[:0]),
    "name is 'y'": lambda: mix_panel(FRAME).to_frame("y"),
    "resume had cutoffs": lambda: going_on(LATE.drop(columns="cutoff")),
    "The frame has dates.*resume has whole numbers": lambda: going_on(dated(LATE)),
    "correct is True, but resume": lambda: going_on(LATE, correct=True),
    "resume is a str": lambda: mix_panel(FRAME, resume="panel.pickle"),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()
