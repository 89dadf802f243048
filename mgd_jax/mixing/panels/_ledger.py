"""Issues the rows of a panel's lanes, and keeps what the next call needs."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from mgd_jax._compiling._cache import compiled_for
from mgd_jax._core import _plain
from mgd_jax._core._tree import Tree, take
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _predictors
from mgd_jax.mixing._memory import MixtureState
from mgd_jax.mixing._predictors import Issued, Method, Snapshot
from mgd_jax.mixing._table import Table
from mgd_jax.mixing.panels import _batches, _lanes
from mgd_jax.mixing.panels._batches import Batch
from mgd_jax.mixing.panels._calendar import NEVER
from mgd_jax.mixing.panels._lanes import Actuals, Backlog, Forecasts, Plan, Timing, joined, put
from mgd_jax.predictors._aggregate import AggregateState


@_plain.saved
class LedgerState(NamedTuple):
    """All that is needed to go on.

    Attributes:
        snapshots: What each row of the backlog was issued with.
        states: Each lane's, by the backlog's `owners`. The first is that of a new lane.
        prior: The first weights, with any spare.
    """

    backlog: Backlog
    snapshots: Snapshot
    states: AggregateState
    prior: np.ndarray


class Outcome(NamedTuple):
    """An entry for each of some forecasts."""

    horizons: np.ndarray
    targets: np.ndarray
    predictions: np.ndarray
    weights: np.ndarray
    bias: np.ndarray


def begin(memory: MixtureState, models: int) -> LedgerState:
    """A ledger with no rows, whose lanes will start from this memory."""
    first, whole, real = jax.device_get(memory), np.zeros(0, np.int64), np.zeros(0)
    table = Table(np.zeros((0, models)), np.zeros((0, models)), real, real, real)
    rows = Forecasts(whole, whole, whole, whole, real, real, table)
    backlog = Backlog(rows, np.zeros((0, 2), np.int32), whole, np.zeros(1, int), np.array([NEVER]))
    return LedgerState(
        backlog, take(take(first.issued, None), whole), take(first.state, None), first.prior
    )


def _join_each(learner: MetaLearner, count: int, *parts: Tree) -> Tree:
    snapshots, states, prior = parts
    states = jax.vmap(functools.partial(_predictors.with_newcomers, learner, count))(states)
    snapshots = _predictors.padded_like(snapshots, _predictors.snapshot(take(states, 0)))
    return snapshots, states, _predictors.with_shares(prior, count)


def with_newcomers(ledger: LedgerState, learner: MetaLearner, count: int) -> LedgerState:
    """The ledger with so many more models, which have slept so far."""
    rows = ledger.backlog.rows
    names = tuple(range(rows.table.awake.shape[1] + count))
    rows = rows._replace(table=rows.table.with_columns(names[:-count], names))
    grown = jax.device_get(compiled_for(_join_each, learner, count)(*ledger[1:]))
    return LedgerState(ledger.backlog._replace(rows=rows), *grown)


def _outcome(plan: Plan, issued: Issued) -> Outcome:
    """The new rows' results. The quantiles of each forecast are sorted, so they do not cross."""
    rows, groups = plan.rows, plan.dated.forecasts
    predictions, bias = np.asarray(issued.predictions + rows.table.center), np.asarray(issued.bias)
    if len(np.unique(plan.lanes.quantiles)) > 1:
        rising = np.empty_like(predictions)
        rising[np.lexsort([rows.quantiles, groups])] = predictions[
            np.lexsort([predictions, groups])
        ]
        predictions, bias = rising, bias + (rising - predictions)
    found = Outcome(
        plan.dated.horizons, rows.targets, predictions, np.asarray(issued.weights), bias
    )
    return take(found, plan.places)


def advance(
    method: Method,
    ledger: LedgerState,
    new: Forecasts,
    actuals: Actuals,
    timing: Timing,
    report: Callable[[float], object],
) -> tuple[Outcome, LedgerState]:
    """Issues the new rows, and learns all that their cutoffs allow.

    After each batch, `report` is told what share of the work that was.
    """
    old, plan = ledger.backlog, _lanes.plan(ledger.backlog, new, actuals, timing)
    rows, lanes = plan.rows, plan.lanes
    table = rows.table._replace(targets=rows.targets - rows.table.center)
    held = joined(ledger.snapshots, _predictors.snapshot(take(ledger.states, slice(1))))

    def snapshots_of(chosen: np.ndarray) -> Snapshot:
        """What these rows were issued with. For a new row it is only a placeholder."""
        return take(held, np.minimum(plan.sources[chosen], len(old.owners)))

    def run(chosen: np.ndarray, taught: np.ndarray) -> Iterator[Batch]:
        own = take(lanes._replace(taught=taught), chosen)
        return _batches.run(method, own, ledger.states, table, plan.known, snapshots_of)

    # A series with no new row stays as it is.
    is_active = np.isin(rows.series[lanes.starts], new.series)
    active, settled = np.flatnonzero(is_active), lanes.settled * is_active
    lane = np.repeat(np.arange(len(settled)), lanes.lengths)
    is_waiting = np.arange(len(lane)) >= (lanes.starts + settled)[lane]
    waiting = np.flatnonzero(is_waiting)

    snapshots, states = snapshots_of(waiting), take(ledger.states, np.r_[0, lanes.owners])
    issued = Issued(np.zeros(len(lane)), np.zeros(table.awake.shape), np.zeros(len(lane)))
    for batch in run(active, lanes.taught):
        put(issued, batch.rows, batch.issued)
        put(states, 1 + active[batch.lanes], batch.states)
        waits = is_waiting[batch.rows]
        put(snapshots, waiting.searchsorted(batch.rows[waits]), take(batch.snapshots, waits))
        report(len(batch.lanes) / len(active))
    # A lane that awaits a target runs again, to keep its state from before that row.
    behind = np.flatnonzero(is_active & (settled < lanes.taught))
    for batch in run(behind, settled):
        put(states, 1 + behind[batch.lanes], batch.states)

    latest = np.where(settled, rows.times[lanes.starts + settled - 1], old.latest[lanes.owners])
    backlog = Backlog(
        rows=take(rows, waiting),
        ranks=plan.dated.ranks[waiting],
        owners=1 + lane[waiting],
        learned=np.r_[0, old.learned[lanes.owners] + settled],
        latest=np.r_[NEVER, latest],
    )
    return _outcome(plan, issued), LedgerState(backlog, snapshots, states, ledger.prior)
