"""Sorts forecasts into lanes, and says which targets each may know.

A *lane* is the rows of one series, quantile and horizon, in order of time. Each has its own
mixture. The lanes lie end to end in one array. Here is one, two steps ahead, whose first three
rows an earlier call has issued:

    position        0    1    2  │  3    4    5
    time           11   12   13  │ 14   15   16
    cutoff          9   10   11  │ 12   13   14
    target          ✓    ✓    ✓  │  ✓    ?    ?
    known           0    0    1  │  2    3    4     the rows whose time is at most the cutoff
                   └── issued ───┘
                   └───── taught ──────┘            the most that any row knows

The first `settled` rows are never needed again. Those are the taught ones, up to the first whose
target may still come. The rest wait for the next call.
"""

from typing import NamedTuple

import jax
import numpy as np

from mgd_jax._core import _plain
from mgd_jax._core._tree import Tree, take
from mgd_jax.mixing._table import Table
from mgd_jax.mixing.panels import _calendar
from mgd_jax.mixing.panels._calendar import firsts

#: A target that is overdue is waited for until so many later rows of its lane have been issued.
PATIENCE = 64


@_plain.saved
class Forecasts(NamedTuple):
    """Rows of forecasts, in any order.

    Attributes:
        origins: The cutoff. Where `leads` is 1, it is the first time that was *not* known.
        targets: NaN if missing. Those of the `table` are not used.
    """

    series: np.ndarray
    times: np.ndarray
    origins: np.ndarray
    leads: np.ndarray
    quantiles: np.ndarray
    targets: np.ndarray
    table: Table


class Actuals(NamedTuple):
    """Targets, which hold for every forecast of that series and time."""

    series: np.ndarray
    times: np.ndarray
    targets: np.ndarray


@_plain.saved
class Backlog(NamedTuple):
    """The rows that are issued and not yet learned. Every lane has one, as its last always waits.

    Attributes:
        ranks: Each one's place among the rows of its cutoff, and their number.
        owners: The place of its lane in the two vectors below. Place 0 stands for a new lane.
        learned: The number of rows that each lane's state has learned.
        latest: The time of the last of them.
    """

    rows: Forecasts
    ranks: np.ndarray
    owners: np.ndarray
    learned: np.ndarray
    latest: np.ndarray


class Timing(NamedTuple):
    """`mix`'s `block` and `delay`, and whether times are dates."""

    block: int
    delay: int
    are_dates: bool


class Lanes(NamedTuple):
    """An entry for each lane. `issued`, `taught` and `settled` count rows from its start.

    Attributes:
        starts: Its first row.
        owners: The place of its state among those of the last call.
    """

    starts: np.ndarray
    lengths: np.ndarray
    issued: np.ndarray
    taught: np.ndarray
    settled: np.ndarray
    quantiles: np.ndarray
    owners: np.ndarray


class Dated(NamedTuple):
    """An entry for each row. Times and cutoffs are places in a calendar.

    Attributes:
        forecasts: A number that the quantiles of one forecast share.
    """

    times: np.ndarray
    cutoffs: np.ndarray
    forecasts: np.ndarray
    ranks: np.ndarray
    horizons: np.ndarray


class Plan(NamedTuple):
    """The rows in lanes.

    Attributes:
        sources: Where each came from, among the waiting rows and then the new ones.
        places: Where each new row has gone.
        known: How many rows of its lane are learned when it is issued.
    """

    rows: Forecasts
    dated: Dated
    sources: np.ndarray
    places: np.ndarray
    known: np.ndarray
    lanes: Lanes


class RowError(ValueError):
    """A fault in one of the new rows. Its arguments are that row's number and the message."""


def joined(*stacks: Tree) -> Tree:
    """Several stacks as one, in NumPy."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *stacks)


def put(stack: Tree, places: np.ndarray, values: Tree) -> None:
    """Writes the values into a stack of NumPy arrays."""
    for whole, part in zip(jax.tree.leaves(stack), jax.tree.leaves(values), strict=True):
        whole[places] = part


def _with_targets(rows: Forecasts, actuals: Actuals) -> Forecasts:
    """The rows, with each missing target taken from another row of that series and time."""
    is_missing = np.isnan(rows.targets)
    if not is_missing.any():
        return rows
    actuals = joined(take(Actuals(rows.series, rows.times, rows.targets), ~is_missing), actuals)
    calendar, where = _calendar.places(*joined(actuals[:2], take(rows[:2], is_missing)))
    truth, targets = np.full(len(calendar.times), np.nan), rows.targets.copy()
    truth[where[: len(actuals.times)]] = actuals.targets
    targets[is_missing] = truth[where[len(actuals.times) :]]
    return rows._replace(targets=targets)


def _date(rows: Forecasts, earlier_ranks: np.ndarray, are_dates: bool) -> Dated:
    """The first rows were waiting, and keep their ranks."""
    calendar, where = _calendar.places(np.tile(rows.series, 2), np.r_[rows.times, rows.origins])
    times, origins = np.split(where, 2)
    cutoffs = origins - rows.leads
    # One key for each series, cutoff and time, in that order. A cutoff may be one place before its
    # series' first time, so the series is added to keep it apart from the series before.
    keys = (cutoffs + rows.series + 1) * len(calendar.times) + times
    _, one, forecasts = np.unique(keys, return_index=True, return_inverse=True)
    ranks = _calendar.ranks(rows.series[one], cutoffs[one])
    ranks[forecasts[: len(earlier_ranks)]] = earlier_ranks
    lags = _calendar.lags(calendar, times[one], origins[one], are_dates) + rows.leads[one]
    horizons = _calendar.horizons(rows.series[one], times[one], lags, ranks)
    return Dated(times, cutoffs, forecasts, ranks[forecasts].astype(np.int32), horizons[forecasts])


def _sort(rows: Forecasts, dated: Dated, waiting: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of lane and time, and the place there of each that is not `waiting`.

    A waiting row that comes again keeps its place, and takes the new forecasts and target.
    """
    order = np.lexsort([dated.cutoffs, dated.times, dated.horizons, rows.quantiles, rows.series])
    is_kept = firsts(dated.forecasts[order], rows.quantiles[order])
    first, again = order[:-1][~is_kept[1:]], order[~is_kept]
    for row in again[first >= waiting][:1]:
        raise RowError(
            row - waiting,
            "is in the frame twice. If the two are of other series, cutoffs or quantiles, name "
            "that column in id_col, cutoff_col or quantile_col. Otherwise drop one.",
        )
    put((rows.targets, rows.table), first, take((rows.targets, rows.table), again))
    places = np.empty_like(order)
    places[order] = np.cumsum(is_kept) - 1
    return order[is_kept], places[waiting:]


def _known(
    dated: Dated, lane: np.ndarray, position: np.ndarray, learned: np.ndarray, timing: Timing
) -> np.ndarray:
    """For each row, how many of its lane's it may know. Its lane had `learned` so many before."""
    row = np.arange(len(lane))
    # With each lane lifted above the one before, one search serves them all.
    lift = lane * (2 * len(lane) + 1)
    known = np.searchsorted(lift + dated.times, lift + dated.cutoffs, "right") - (row - position)
    # A row knows no more than the first of its block does.
    first_of_block = row - np.minimum((learned + position) % timing.block, position)
    return np.maximum(np.minimum(known, known[first_of_block]) - timing.delay, 0)


def plan(backlog: Backlog, new: Forecasts, actuals: Actuals, timing: Timing) -> Plan:
    """Puts the waiting rows and the new ones in lanes."""
    rows, waiting = _with_targets(joined(backlog.rows, new), actuals), len(backlog.owners)
    dated = _date(rows, backlog.ranks, timing.are_dates)
    sources, places = _sort(rows, dated, waiting)
    rows, dated = take((rows, dated), sources)

    is_first, is_new = firsts(rows.series, rows.quantiles, dated.horizons), sources >= waiting
    starts, lane = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    lengths, position = np.diff(starts, append=len(lane)), np.arange(len(lane)) - starts[lane]
    # A lane that starts with a waiting row goes on from that row's state, and any other is new.
    owners = np.r_[backlog.owners, 0][np.minimum(sources[starts], waiting)]
    issued = np.bincount(lane[~is_new], minlength=len(starts))

    knows_too_much = rows.origins - rows.leads < backlog.latest[owners][lane]
    for row in sources[is_new & (knows_too_much | (position < issued[lane]))][:1]:
        raise RowError(
            row - waiting,
            "is earlier than one that resume has issued, so it might be predicted from its own "
            "target. Pass only later rows, or of earlier ones only the targets.",
        )

    known = _known(dated, lane, position, backlog.learned[owners][lane], timing)
    taught = np.maximum.reduceat(known, starts)
    is_awaited = np.isnan(rows.targets) & (position >= lengths[lane] - PATIENCE)
    first_awaited = np.minimum.reduceat(np.where(is_awaited, position, lengths[lane]), starts)
    settled = np.minimum(first_awaited, taught)
    lanes = Lanes(starts, lengths, issued, taught, settled, rows.quantiles[starts], owners)
    return Plan(rows, dated, sources, places, known, lanes)
