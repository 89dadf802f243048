"""Warnings of input that is valid, but would make the result look better or worse than it is."""

import re
import sys
import warnings
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from mgd_jax._core._types import AnyArray
from mgd_jax._tables import _dates

#: The name that a saved index gets when the file is read again, or from `reset_index`.
ROW_NUMBERS = re.compile(r"Unnamed: \d+(\.\d+)?|index|level_\d+|__index_level_\d+__|")
#: statsforecast's name for one end of a model's interval.
INTERVAL = re.compile(r"(.+)-(lo|hi)-(\d+(?:\.\d+)?)")

_HOUR = np.timedelta64(1, "h")
_SAMPLE = 2000


def warn(message: str) -> None:
    """A RuntimeWarning at the user's own line."""
    frame, level, package = sys._getframe(), 1, str(Path(__file__).parents[1])
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def _are_past(dates: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Which dates are no later than the `latest` one learned, unless the clock was put back."""
    hours = (dates - dates.astype("datetime64[D]")) / _HOUR
    return (dates <= latest) & ~((latest - dates < _HOUR) & (hours >= 1) & (hours < 4))


def of_order(dates: np.ndarray, is_learned: np.ndarray, known: np.ndarray) -> None:
    """Warns if a row is issued once its own date, or a later one, has been learned.

    `known` is how many rows have been learned by then.
    """
    learned = np.where(is_learned, dates, np.datetime64("NaT", "us"))
    latest = np.fmax.accumulate(np.r_[np.datetime64("NaT", "us"), learned])[np.maximum(known, 0)]
    late = np.flatnonzero(_are_past(dates, latest))
    if not late.size:
        return
    row, dated = late[0], dates[~np.isnat(dates)]
    if len(np.unique(dated)) == len(dated):
        warn(
            "The dates of the rows run backwards or are shuffled, so rows would be predicted from "
            f"later ones, as {_dates.text(dates[row])} is from {_dates.text(latest[row])}. Sort "
            "the forecasts and the targets by date."
        )
    else:
        warn(
            f"The dates of the rows repeat, so {_dates.text(dates[row])} is predicted once the "
            f"target of {_dates.text(latest[row])} has been learned, and the loss may look too "
            "low. For several series or horizons, use mix_panel. For one, sort the rows by date "
            "and pass a delay or a block that covers a date's rows."
        )


def of_overlap(dates: np.ndarray, learned: np.ndarray) -> None:
    """Warns of rows that go back among those that an earlier call has `learned` from."""
    latest = np.fmax.reduce(learned, initial=np.datetime64("NaT", "us"))
    for date in dates[_are_past(dates, latest)][:1]:
        warn(
            f"resume has already learned from {_dates.text(date if date in learned else latest)}, "
            f"so the row of {_dates.text(date)} is predicted from its own target or a later one. "
            "Pass only the new rows."
        )


def of_no_targets(rows: int) -> None:
    """Warns that none of these rows has a target."""
    warn(
        f"None of the {rows:,} rows has a target, so nothing is learned and the weights stay as "
        "they began. If the targets were reindexed or joined, check that the dates matched."
    )


def of_losses(losses: AnyArray, is_scored: AnyArray) -> None:
    """Warns of a row that has a forecast and a target, but no finite loss."""
    for row in np.flatnonzero(is_scored & ~np.isfinite(losses))[:1]:
        warn(
            f"The loss was not finite in row {row} (counted from 0). Check that the loss is "
            "defined for that row's forecasts and target."
        )


def _is_key(column: np.ndarray, error: float, least: float, spread: float) -> bool:
    """Whether it is whole numbers that vary, and that have nothing to do with the targets."""
    if len(column) < 5 or np.any(column != np.round(column)) or np.ptp(column) == 0:
        return False
    is_count = len(column) >= 10 and np.all(np.diff(column) == 1)
    return error > (2 * least if is_count else max(10 * least, spread))


def of_columns(names: tuple[Hashable, ...], forecasts: np.ndarray, targets: np.ndarray) -> None:
    """Warns of each column of a frame that does not look like a forecaster."""
    rows = np.flatnonzero(np.isfinite(targets))[:_SAMPLE]
    columns = [(own[rows], targets[rows]) for own in forecasts.T]
    columns = [(own[np.isfinite(own)], true[np.isfinite(own)]) for own, true in columns]
    is_target = [
        len(own) > 4 and np.ptp(true) > 0 and np.allclose(own, true, 0, 1e-6 * np.std(true))
        for own, true in columns
    ]
    errors = [np.median(np.abs(own - true)) if len(own) else np.inf for own, true in columns]
    least = min((e for e, same in zip(errors, is_target, strict=True) if not same), default=0)
    spread = np.median(np.abs(targets[rows] - np.median(targets[rows]))) if len(rows) else 0
    for name, (own, _), error, same in zip(names, columns, errors, is_target, strict=True):
        if same and not all(is_target):
            found = "is the target itself"
        elif INTERVAL.fullmatch(str(name)):
            found = "looks like one end of an interval, which mix_panel would mix apart"
        elif (name != "index" and ROW_NUMBERS.fullmatch(str(name))) or _is_key(
            own, error, least, spread
        ):
            found = "looks like a row's number, a date or another key"
        else:
            continue
        warn(f"The column {name!r} counts as a forecaster, but {found}. Leave it out.")
