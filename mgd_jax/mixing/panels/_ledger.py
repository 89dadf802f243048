"""Sorts forecasts into lanes, says what each may know, and keeps those that are not yet learned.

A *lane* is the rows of one series, level and horizon, in order of time. Each has its own mixture.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from mgd_jax._compiling._cache import compiled_for
from mgd_jax._core._tree import Tree, take
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _memory
from mgd_jax.mixing._memory import Blend, Memory
from mgd_jax.mixing._table import Table
from mgd_jax.mixing.panels import _batches, _calendar
from mgd_jax.mixing.panels._batches import Batch, Lanes, Method
from mgd_jax.mixing.panels._calendar import NEVER, firsts

#: A target that is overdue is waited for until so many later rows of its lane have been issued.
PATIENCE = 64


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
    levels: np.ndarray
    targets: np.ndarray
    table: Table


class Facts(NamedTuple):
    """Targets, which hold for every forecast of that series and time."""

    series: np.ndarray
    times: np.ndarray
    targets: np.ndarray


class Ledger(NamedTuple):
    """All that is needed to go on. Every lane has a waiting row, since its last is never learned.

    Attributes:
        waiting: The rows that are issued and not yet learned.
        standings: Each one's place among the rows of its cutoff, and their number.
        blends: What each was issued with.
        owners: The place of its lane in the two stacks below, whose first entry is for new lanes.
        memories: Each lane's state.
        learned: The number of rows in that.
        latest: The time of the last of them.
    """

    waiting: Forecasts
    standings: np.ndarray
    blends: Blend
    owners: np.ndarray
    memories: Memory
    learned: np.ndarray
    latest: np.ndarray


class Timing(NamedTuple):
    """`mix`'s `block` and `delay`, and whether times are dates."""

    block: int
    delay: int
    are_dates: bool


class Outcome(NamedTuple):
    """For each of some forecasts."""

    horizons: np.ndarray
    targets: np.ndarray
    predictions: np.ndarray
    weights: np.ndarray
    bias: np.ndarray


class RowError(ValueError):
    """A fault in one of the new rows. Its arguments are that row's number and the message."""


def joined(*stacks: Tree) -> Tree:
    """Several stacks as one, in NumPy."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *stacks)


def _put(stack: Tree, places: np.ndarray, values: Tree) -> None:
    for whole, part in zip(jax.tree.leaves(stack), jax.tree.leaves(values), strict=True):
        whole[places] = part


def begin(memory: Memory, like: Forecasts) -> Ledger:
    """A ledger with no rows, whose lanes will start from this memory."""
    blank, none = take(jax.device_get(memory), None), np.zeros(0, int)
    return Ledger(
        waiting=take(like, none),
        standings=np.zeros((0, 2), np.int32),
        blends=take(blank.issued, none),
        owners=none,
        memories=blank._replace(issued=None),
        learned=np.zeros(1, int),
        latest=np.array([NEVER]),
    )


def _join_each(learner: MetaLearner, count: int, memories: Memory, blends: Blend) -> Tree:
    memories = jax.vmap(functools.partial(_memory.join_learners, learner, count))(memories)
    return memories, _memory.padded_like(blends, take(memories, 0).present())


def with_newcomers(ledger: Ledger, learner: MetaLearner, count: int) -> Ledger:
    """The ledger with so many more models, which have slept so far."""
    memories, blends = jax.device_get(
        compiled_for(_join_each, learner, count)(ledger.memories, ledger.blends)
    )
    names = tuple(range(ledger.waiting.table.awake.shape[1] + count))
    waiting = ledger.waiting._replace(
        table=ledger.waiting.table.with_columns(names[:-count], names)
    )
    return ledger._replace(waiting=waiting, blends=blends, memories=memories)


def _refuse_twins(rows: np.ndarray) -> None:
    for row in rows[:1]:
        raise RowError(
            row,
            "is in the frame twice. If the two are of other series, cutoffs or quantiles, name "
            "that column in id_col, cutoff_col or quantile_col. Otherwise drop one.",
        )


def _refuse_early(rows: np.ndarray) -> None:
    for row in rows[:1]:
        raise RowError(
            row,
            "is earlier than one that resume has issued, so it might be predicted from its own "
            "target. Pass only later rows, or of earlier ones only the targets.",
        )


def _uncrossed(values: np.ndarray, groups: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The values of each group, dealt out again so that they rise with the level."""
    dealt = np.empty_like(values)
    dealt[np.lexsort([levels, groups])] = values[np.lexsort([values, groups])]
    return dealt


class _Dated(NamedTuple):
    """For each row. Times and cutoffs are places in a calendar.

    Attributes:
        issues: A number that the levels of one forecast share.
    """

    times: np.ndarray
    cutoffs: np.ndarray
    issues: np.ndarray
    standings: np.ndarray
    horizons: np.ndarray


class _Plan(NamedTuple):
    """The rows in lanes.

    Attributes:
        sources: Where each came from, among the waiting rows and then the new ones.
        places: Where each new row has gone.
        known: How many rows of its lane are learned when it is issued.
        settled: For each lane, how many rows no later call will need.
    """

    rows: Forecasts
    sources: np.ndarray
    places: np.ndarray
    dated: _Dated
    known: np.ndarray
    lanes: Lanes
    settled: np.ndarray


def _with_targets(rows: Forecasts, facts: Facts) -> Forecasts:
    """The rows, with each missing target taken from another row of that series and time."""
    is_missing = np.isnan(rows.targets)
    if not is_missing.any():
        return rows
    facts = joined(take(Facts(rows.series, rows.times, rows.targets), ~is_missing), facts)
    calendar, where = _calendar.places(*joined(facts[:2], take(rows[:2], is_missing)))
    truth, targets = np.full(len(calendar.times), np.nan), rows.targets.copy()
    truth[where[: len(facts.times)]] = facts.targets
    targets[is_missing] = truth[where[len(facts.times) :]]
    return rows._replace(targets=targets)


def _date(rows: Forecasts, earlier: np.ndarray, are_dates: bool) -> _Dated:
    """The first rows were waiting, and keep their `earlier` standings."""
    calendar, where = _calendar.places(np.tile(rows.series, 2), np.r_[rows.times, rows.origins])
    times, origins = np.split(where, 2)
    cutoffs = origins - rows.leads
    keys = (cutoffs + rows.series + 1) * len(calendar.times) + times
    _, chosen, issues = np.unique(keys, return_index=True, return_inverse=True)
    standings = _calendar.standings(rows.series[chosen], cutoffs[chosen])
    standings[issues[: len(earlier)]] = earlier
    lags = _calendar.lags(calendar, times[chosen], origins[chosen], are_dates) + rows.leads[chosen]
    horizons = _calendar.horizons(rows.series[chosen], times[chosen], lags, standings)
    return _Dated(times, cutoffs, issues, standings[issues].astype(np.int32), horizons[issues])


def _plan(ledger: Ledger, new: Forecasts, facts: Facts, timing: Timing) -> _Plan:
    rows, old = _with_targets(joined(ledger.waiting, new), facts), len(ledger.owners)
    dated = _date(rows, ledger.standings, timing.are_dates)
    order = np.lexsort([dated.cutoffs, dated.times, dated.horizons, rows.levels, rows.series])

    # A waiting row that comes again keeps its blend, and takes the new forecasts.
    is_kept = firsts(dated.issues[order], rows.levels[order])
    first, again = order[:-1][~is_kept[1:]], order[~is_kept]
    _refuse_twins(again[first >= old] - old)
    _put((rows.targets, rows.table), first, take((rows.targets, rows.table), again))
    places = np.empty_like(order)
    places[order] = np.cumsum(is_kept) - 1
    order = order[is_kept]
    rows, dated = take((rows, dated), order)

    is_first, is_new = firsts(rows.series, rows.levels, dated.horizons), order >= old
    starts, lane = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    lengths, position = np.diff(starts, append=len(order)), np.arange(len(order)) - starts[lane]
    owners = np.r_[ledger.owners, 0][np.minimum(order[starts], old)]
    issued = np.bincount(lane[~is_new], minlength=len(starts))
    knows_more = rows.origins - rows.leads < ledger.latest[owners][lane]
    _refuse_early(order[is_new & (knows_more | (position < issued[lane]))] - old)

    offsets = lane * (2 * len(order) + 1)
    known = np.searchsorted(offsets + dated.times, offsets + dated.cutoffs, "right") - starts[lane]
    in_block = np.minimum((ledger.learned[owners][lane] + position) % timing.block, position)
    known = np.minimum(known, known[np.arange(len(order)) - in_block])
    known = np.maximum(known - timing.delay, 0)
    taught = np.maximum.reduceat(known, starts)
    is_awaited = np.isnan(rows.targets) & (position >= lengths[lane] - PATIENCE)
    settled = np.minimum.reduceat(np.where(is_awaited, position, taught[lane]), starts)
    lanes = Lanes(starts, lengths, issued, taught, rows.levels[starts], owners)
    return _Plan(rows, order, places[old:], dated, known, lanes, np.minimum(settled, taught))


def advance(
    method: Method,
    ledger: Ledger,
    new: Forecasts,
    facts: Facts,
    timing: Timing,
    report: Callable[[float], object],
) -> tuple[Outcome, Ledger]:
    """Issues the new rows, and learns all that their cutoffs allow.

    After each batch, `report` hears what share of the work that was.
    """
    plan = _plan(ledger, new, facts, timing)
    rows, lanes = plan.rows, plan.lanes
    table = rows.table._replace(targets=rows.targets - rows.table.center)
    held = joined(ledger.blends, take(take(ledger.memories, 0).present(), None))

    def blends_of(chosen: np.ndarray) -> Blend:
        return take(held, np.minimum(plan.sources[chosen], len(ledger.owners)))

    def run(chosen: np.ndarray, taught: np.ndarray) -> Iterator[Batch]:
        own = take(lanes._replace(taught=taught), chosen)
        return _batches.run(method, own, ledger.memories, table, plan.known, blends_of)

    # A series with no new row stays as it is.
    is_active = np.isin(rows.series[lanes.starts], new.series)
    active, settled = np.flatnonzero(is_active), plan.settled * is_active
    lane = np.repeat(np.arange(len(settled)), lanes.lengths)
    waiting = np.flatnonzero(np.arange(len(lane)) >= (lanes.starts + settled)[lane])
    blends, memories = blends_of(waiting), take(ledger.memories, np.r_[0, lanes.owners])
    issued = [np.zeros(shape) for shape in (len(lane), table.awake.shape, len(lane))]
    for batch in run(active, lanes.taught):
        _put(issued, batch.rows, batch.issued)
        _put(memories, 1 + active[batch.lanes], batch.memory)
        waits = batch.rows >= (lanes.starts + settled)[lane[batch.rows]]
        _put(blends, waiting.searchsorted(batch.rows[waits]), take(batch.blends, waits))
        report(len(batch.lanes) / len(active))
    # A lane that awaits a target keeps its state from before that row.
    behind = np.flatnonzero(is_active & (settled < lanes.taught))
    for batch in run(behind, settled):
        _put(memories, 1 + behind[batch.lanes], batch.memory)

    predictions, weights, bias = issued
    if len(np.unique(lanes.levels)) > 1:
        values = predictions + table.center
        shifts = _uncrossed(values, plan.dated.issues, rows.levels) - values
        predictions, bias = predictions + shifts, bias + shifts
    outcome = take(
        Outcome(plan.dated.horizons, rows.targets, predictions + table.center, weights, bias),
        plan.places,
    )
    learned = np.r_[0, ledger.learned[lanes.owners] + settled]
    latest = np.where(settled, rows.times[lanes.starts + settled - 1], ledger.latest[lanes.owners])
    rows, standings = take((rows, plan.dated.standings), waiting)
    return outcome, Ledger(
        rows, standings, blends, 1 + lane[waiting], memories, learned, np.r_[NEVER, latest]
    )
