"""Reads `delay` and `times`, which say when each label of a backtest becomes known."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from mgd_jax._tables import _dates, _numbers
from mgd_jax.estimators._inputs import Table

ROWS = "rows"
_NEVER = 2.0**61  # A longer delay could overflow an integer time.


class Timing(NamedTuple):
    """Times are integers where they can be, so that no rounding lets a label out early.

    Attributes:
        clock: What the times are: "rows", "numbers", "durations", or dates of one of two kinds.
        times: Each row's time, with dates and durations in microseconds. None if rows are counted.
        delays: Each label's delay in the same unit.
        comes: Whether each label ever comes.
    """

    clock: str
    times: np.ndarray | None
    delays: np.ndarray
    comes: np.ndarray

    def take(self, part: slice) -> "Timing":
        """That of some of the rows."""
        times = None if self.times is None else self.times[part]
        return Timing(self.clock, times, self.delays[part], self.comes[part])


def shown(clock: str, time: Any) -> str:
    """A time, for a message."""
    if clock == "numbers":
        return str(time)
    if clock == "durations":
        return str(datetime.timedelta(microseconds=int(time)))
    return _dates.text(np.datetime64(int(time), "us")) + " UTC" * clock.endswith("zone")


def _vector(name: str, values: Table, length: int) -> np.ndarray:
    array = _numbers.cells(name, values)
    if array.shape not in ((), (length,)) or (name == "times" and array.size != length):
        raise ValueError(
            f"{name} has shape {array.shape}, but X has {length} rows. Pass one entry for each."
        )
    return array.reshape(-1)


def _microseconds(array: np.ndarray) -> np.ndarray | None:
    """Durations as floats, or None if these are none."""
    if array.dtype.kind == "O":
        cells = array.tolist()
        if any(isinstance(cell, datetime.timedelta | np.timedelta64) for cell in cells):
            return np.array(list(map(_duration, cells)))
    if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] in "YM":
        raise ValueError(f"{array[0]} has no fixed length. Pass a duration in days.")
    return array / np.timedelta64(1, "us") if array.dtype.kind == "m" else None


def _duration(cell: Any) -> float:
    if _dates.is_missing(cell):
        return np.nan
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(microseconds=1)
    if isinstance(cell, np.timedelta64):
        return float(cell / np.timedelta64(1, "us"))
    if cell not in (0, np.inf):
        raise TypeError(
            f"{cell!r} stands among durations, and has no unit. Pass a duration or inf."
        )
    return float(cell)


def _times(values: Table, length: int) -> tuple[str, np.ndarray]:
    array = _vector("times", values, length)
    is_series = hasattr(values, "to_list")  # In NumPy it would lose its time zone.
    dates = _dates.read(values if is_series else array)
    if dates or array.dtype.kind == "M":
        moments = dates.moments if dates else array.astype("datetime64[us]")
        clock = "dates with a time zone" if dates and dates.zone else "dates"
        times, is_missing = moments.astype(np.int64), np.isnat(moments)
    elif array.dtype.kind in "iu":
        clock, times, is_missing = "numbers", array.astype(np.int64), np.zeros(length, bool)
    else:
        remedy = "Pass each row's time, as a number or as a date written like 2024-01-31 12:00."
        if (durations := _microseconds(array)) is None:
            clock, times = "numbers", _numbers.numbers("times", array, False, remedy).astype(float)
        else:
            clock, times = "durations", durations
        is_missing = ~np.isfinite(times)
    for row in np.flatnonzero(is_missing)[:1]:
        raise ValueError(f"times is {array[row]} in row {row}. Give every row a time.")
    for row in np.flatnonzero(times[1:] < times[:-1])[:1]:
        raise ValueError(
            f"times run backwards: row {row + 1} has {shown(clock, times[row + 1])}, after "
            f"{shown(clock, times[row])}. Sort the rows by time."
        )
    return clock, times


def _delays(values: Table, clock: str, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Floats in the clock's unit, and the entries that they come from."""
    array = _vector("delay", values, length)
    delays, takes_durations = _microseconds(array), clock not in (ROWS, "numbers")
    if delays is not None and not takes_durations:
        fault = "there are no times" if clock == ROWS else "times are numbers"
        raise TypeError(f"delay is a duration, but {fault}. Pass dates as times, or a number.")
    if delays is None:
        remedy = "Pass a number, or with dates a duration such as datetime.timedelta(hours=1)."
        delays = _numbers.numbers("delay", array, False, remedy).astype(float)
        if takes_durations and np.any((delays != 0) & np.isfinite(delays)):
            raise TypeError(
                f"delay is a number, but times are {clock}, so it has no unit. Pass a duration, "
                "such as datetime.timedelta(hours=1)."
            )
    return np.broadcast_to(delays, length), np.broadcast_to(array, length)


def read(delay: Table, times: Table, targets: np.ndarray, weights: np.ndarray) -> Timing | None:
    """The timing of some rows, or None if each label comes before the next row."""
    if times is None and type(delay) is int and delay == 0:
        return None
    length, has_label = len(targets), ~np.isnan(targets) & (weights > 0)
    clock, moments = (ROWS, None) if times is None else _times(times, length)
    delays, given = _delays(delay, clock, length)
    is_whole = np.floor(delays) == delays
    is_fraction = (clock == ROWS) & (delays > 0) & ~is_whole
    faults = {
        "Pass a delay of 0 or more.": delays < 0,
        "Give each label a delay, or inf if it never comes.": np.isnan(delays) & has_label,
        "Without times it counts rows, so pass whole numbers.": is_fraction,
    }
    for remedy, is_faulty in faults.items():
        for row in np.flatnonzero(is_faulty)[:1]:
            raise ValueError(f"delay is {given[row]}{f' in row {row}' * np.ndim(delay)}. {remedy}")
    comes = has_label & (delays < _NEVER)
    delays = np.where(comes, delays, 0)
    return Timing(
        clock, moments, delays.astype(np.int64) if is_whole[comes].all() else delays, comes
    )
