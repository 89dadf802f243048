"""The times that each series has, and how many of its steps a forecast looks ahead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_HOUR = 3600 * 10**6
_DAY = 24 * _HOUR
_MONTH = 30.436875 * _DAY


class Calendar(NamedTuple):
    """The distinct times of each series, in order, one series after another."""

    series: np.ndarray
    times: np.ndarray


def places(series: np.ndarray, times: np.ndarray) -> tuple[Calendar, np.ndarray]:
    """The calendar of these pairs, and the place of each in it."""
    distinct = np.unique(times)
    pairs, where = np.unique(
        series * len(distinct) + distinct.searchsorted(times), return_inverse=True
    )
    return Calendar(pairs // len(distinct), distinct[pairs % len(distinct)]), where


def _counts(times: np.ndarray, since: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The days, working days and months `since` a start, and whether each time is one of them."""
    days, months = (np.rint(since / unit).astype(np.int64) for unit in (_DAY, _MONTH))
    is_day = np.abs(since - days * _DAY) <= _HOUR
    yield days, is_day
    dates = times.astype("datetime64[us]").astype("datetime64[D]")
    yield (
        np.busday_count(dates - days.astype("timedelta64[D]"), dates),
        is_day & np.is_busday(dates),
    )
    yield months, np.abs(since - months * _MONTH) <= 5 * _DAY


def _steps(calendar: Calendar, are_dates: bool) -> np.ndarray:
    """Each time as a number of steps since its series' first, in the longest unit that fits all."""
    is_first = np.diff(calendar.series, prepend=-1) > 0
    starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    ticks = since = calendar.times - calendar.times[starts][group]
    for counts, fits in _counts(calendar.times, since) if are_dates else ():
        fits = fits & (is_first | (np.diff(counts, prepend=0) > 0))
        ticks = np.where(np.logical_and.reduceat(fits, starts)[group], counts, ticks)
    return ticks // np.maximum(np.gcd.reduceat(ticks, starts), 1)[group]


def horizons(
    calendar: Calendar,
    times: np.ndarray,
    origins: np.ndarray,
    leads: np.ndarray,
    are_dates: bool,
    earlier: np.ndarray,
) -> np.ndarray:
    """The steps from each origin to its time, which are places in the calendar, plus its lead.

    A series may skip holidays or nights. Then counting only the times that it has gives fewer
    distinct horizons, and so that is done. A row keeps an `earlier` horizon that is not 0.
    """
    steps, series = _steps(calendar, are_dates), calendar.series[times]
    by_clock = np.where(earlier > 0, earlier, steps[times] - steps[origins] + leads)
    by_count = np.where(earlier > 0, earlier, times - origins + leads)
    if np.array_equal(by_clock, by_count):
        return by_clock
    kinds = [np.bincount(places(series, lags)[0].series) for lags in (by_count, by_clock)]
    return np.where(np.less(*kinds)[series], by_count, by_clock)
