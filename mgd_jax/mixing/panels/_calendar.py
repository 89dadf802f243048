"""The times that each series has, and how many of its steps a forecast looks ahead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

#: A time that is missing. As a date it is NaT.
NEVER = np.iinfo(np.int64).min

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


def firsts(*keys: np.ndarray) -> np.ndarray:
    """Whether each row's keys differ from those of the row before."""
    return np.r_[True, np.any([key[1:] != key[:-1] for key in keys], axis=0)][: len(keys[0])]


def lags(calendar: Calendar, times: np.ndarray, origins: np.ndarray, are_dates: bool) -> np.ndarray:
    """The steps from each origin to its time. Both are places in the calendar."""
    steps = _steps(calendar, are_dates)
    return steps[times] - steps[origins]


def ranks(series: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Of rows in order, each one's place among those of its cutoff, and their number."""
    is_first = firsts(series, cutoffs)
    starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    widths = np.diff(starts, append=len(series))
    return np.stack([np.arange(len(series)) - starts[group], widths[group]], axis=1)


def horizons(
    series: np.ndarray, times: np.ndarray, lags: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The lags of rows in order of cutoff, evened out where a series skips holidays or nights.

    If most of its cutoffs have the same number of rows, the k-th of each is one horizon, named by
    its least lag. A row of a cutoff with fewer joins the horizon that is nearest to its lag.
    """
    (ranks, widths), size = places.T, series.max(initial=0) + 1
    widest = np.zeros(size, int)
    np.maximum.at(widest, series, widths)
    is_full = widths == widest[series]
    is_even = 2 * np.bincount(series, is_full, size) > np.bincount(series, minlength=size)
    full = np.flatnonzero(is_full)[np.lexsort([ranks[is_full], series[is_full]])]
    is_first = firsts(series[full], ranks[full])
    is_even[series[full[1:][~is_first[1:] & (np.diff(times[full]) <= 0)]]] = False
    if not is_even[series].any():
        return lags
    names = np.minimum.reduceat(lags[full], np.flatnonzero(is_first))
    span = 2 * lags.max() + 1  # So that no other series' horizon is nearer.
    keys = np.sort(series[full[is_first]] * span + names)
    nearest = keys[np.searchsorted(keys[1:] + keys[:-1], 2 * (series * span + lags))] % span
    nearest[full] = names[np.cumsum(is_first) - 1]
    return np.where(is_even[series], nearest, lags)
