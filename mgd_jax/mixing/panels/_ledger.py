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
        horizons: Those of the rows.
        blends: What each was issued with.
        owners: The place of its lane in the two stacks below, whose first entry is for new lanes.
        memories: Each lane's state.
        learned: The number of rows in that.
    """

    waiting: Forecasts
    horizons: np.ndarray
    blends: Blend
    owners: np.ndarray
    memories: Memory
    learned: np.ndarray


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
        take(like, none),
        none,
        take(blank.issued, none),
        none,
        blank._replace(issued=None),
        np.zeros(1, int),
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


def _firsts(*keys: np.ndarray) -> np.ndarray:
    """Whether each row's keys differ from those of the row before."""
    return np.r_[True, np.any([key[1:] != key[:-1] for key in keys], axis=0)][: len(keys[0])]


def _check_repeats(rows: Forecasts, first: np.ndarray, again: np.ndarray, old: int) -> None:
    """A row may come again only if it was waiting, and with the same forecasts."""
    for row in again[first >= old][:1]:
        raise RowError(
            row - old,
            "is in the frame twice. If the two are of other series, cutoffs or quantiles, name "
            "that column in id_col, cutoff_col or quantile_col. Otherwise drop one.",
        )
    table = rows.table
    before, now = (table.forecasts[part] + table.center[part, None] for part in (first, again))
    differs = (
        (table.awake[again] > 0) & (table.awake[first] > 0) & ~np.isclose(before, now, 1e-5, 0)
    )
    for row in again[differs.any(axis=1)][:1]:
        raise RowError(
            row - old,
            "was issued by resume with other forecasts. Give new forecasts their own cutoff. To "
            "add only a target, leave the forecasts out.",
        )


def _check_order(order: np.ndarray, is_first: np.ndarray, cutoffs: np.ndarray, old: int) -> None:
    """In each lane the new rows must follow the old ones, whose state may know too much."""
    is_new, is_next = order >= old, ~is_first[1:]
    too_early = np.r_[
        order[:-1][is_next & is_new[:-1] & ~is_new[1:]],
        order[1:][is_next & is_new[1:] & (cutoffs[1:] < cutoffs[:-1])],
    ]
    for row in too_early[:1]:
        raise RowError(
            row - old,
            "is earlier than one that resume has issued, so it might be predicted from its own "
            "target. Pass only later rows, or of earlier ones only the targets.",
        )


def _uncrossed(values: np.ndarray, groups: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The values of each group, dealt out again so that they rise with the level."""
    dealt = np.empty_like(values)
    dealt[np.lexsort([levels, groups])] = values[np.lexsort([values, groups])]
    return dealt


class _Plan(NamedTuple):
    """The rows in lanes.

    Attributes:
        sources: Where each came from, among the waiting rows and then the new ones.
        places: Where each new row has gone.
        issues: A number that the levels of one forecast share.
        known: How many rows of its lane are learned when it is issued.
        settled: For each lane, how many rows no later call will need.
    """

    rows: Forecasts
    sources: np.ndarray
    places: np.ndarray
    horizons: np.ndarray
    issues: np.ndarray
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


def _plan(ledger: Ledger, new: Forecasts, facts: Facts, timing: Timing) -> _Plan:
    rows, old = _with_targets(joined(ledger.waiting, new), facts), len(ledger.owners)
    calendar, where = _calendar.places(np.tile(rows.series, 2), np.r_[rows.times, rows.origins])
    times, origins = np.split(where, 2)
    cutoffs = origins - rows.leads
    issues = np.unique(times * (len(calendar.times) + 1) + cutoffs, return_inverse=True)[1]
    earlier = np.zeros_like(issues)
    earlier[issues[:old]] = ledger.horizons
    horizons = _calendar.horizons(
        calendar, times, origins, rows.leads, timing.are_dates, earlier[issues]
    )

    order = np.lexsort([issues, horizons, rows.levels, rows.series])
    is_kept = _firsts(issues[order], rows.levels[order])
    repeats = np.flatnonzero(~is_kept)
    _check_repeats(rows, order[repeats - 1], order[repeats], old)
    rows.targets[order[repeats - 1]] = rows.targets[order[repeats]]
    places = np.empty_like(order)
    places[order] = np.cumsum(is_kept) - 1
    order = order[is_kept]
    rows, times, cutoffs, issues, horizons = take((rows, times, cutoffs, issues, horizons), order)

    is_first = _firsts(rows.series, rows.levels, horizons)
    _check_order(order, is_first, cutoffs, old)
    starts, lane = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    lengths, position = np.diff(starts, append=len(order)), np.arange(len(order)) - starts[lane]
    owners = np.r_[ledger.owners, 0][np.minimum(order[starts], old)]

    offsets = lane * (len(calendar.times) + 1)
    known = np.searchsorted(offsets + times, offsets + cutoffs, "right") - starts[lane]
    in_block = np.minimum((ledger.learned[owners][lane] + position) % timing.block, position)
    known = np.maximum(known[np.arange(len(order)) - in_block] - timing.delay, 0)
    taught = known[starts + lengths - 1]
    is_awaited = np.isnan(rows.targets) & (position >= lengths[lane] - PATIENCE)
    settled = np.minimum.reduceat(np.where(is_awaited, position, taught[lane]), starts)
    issued = np.bincount(lane[order < old], minlength=len(starts))
    lanes = Lanes(starts, lengths, issued, taught, rows.levels[starts], owners)
    return _Plan(
        rows, order, places[old:], horizons, issues, known, lanes, np.minimum(settled, taught)
    )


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
        shifts = _uncrossed(values, plan.issues, rows.levels) - values
        predictions, bias = predictions + shifts, bias + shifts
    outcome = take(
        Outcome(plan.horizons, rows.targets, predictions + table.center, weights, bias), plan.places
    )
    learned = np.r_[0, ledger.learned[lanes.owners] + settled]
    rows, horizons = take((rows, plan.horizons), waiting)
    return outcome, Ledger(rows, horizons, blends, 1 + lane[waiting], memories, learned)
