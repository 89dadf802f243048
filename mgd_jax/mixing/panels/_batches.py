"""Runs many mixtures as one vmapped program, a batch at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from mgd_jax._compiling._cache import Pinned, compiled_for
from mgd_jax._core._tree import Tree, take
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _predictors
from mgd_jax.mixing._predictors import Issued, Method, Snapshot
from mgd_jax.mixing._table import Table
from mgd_jax.mixing.panels._lanes import Lanes
from mgd_jax.predictors._aggregate import AggregateState
from mgd_jax.predictors._losses import Loss

_MOST_NUMBERS, _MOST_LANES = 2**22, 512  # In a batch, whose state then stays in the cache.
_SMALL = 32  # Lanes and rows of the one program that all small panels share.
_ROWS_FOR_A_COMPILE = 2**19  # Padding costs as much as a compile, at about so many rows.


class Batch(NamedTuple):
    """What came of some `lanes`: their `states`, and for their `rows` the other two."""

    lanes: np.ndarray
    states: AggregateState
    rows: np.ndarray
    snapshots: Snapshot
    issued: Issued


def _play(learner: MetaLearner, loss: Loss, linearize: bool, *parts: Tree) -> Tree:
    def one_lane(
        quantile: jax.Array,
        state: AggregateState,
        earlier: Snapshot,
        table: Table,
        index: jax.Array,
    ) -> Tree:
        method = Method(learner, loss.at(quantile), linearize)
        snapshots, state = _predictors.replay(method, state, earlier, table, index)
        return state, take(snapshots, index), _predictors.issue(take(snapshots, index), table)

    return jax.vmap(one_lane)(*parts)


def _padded(length: int) -> int:
    """8, 12, 16, 24, 32, 48 and so on, so that few programs are compiled."""
    step = 2 ** max(int(length).bit_length() - 2, 0)
    return max(-(-int(length) // step) * step, 8)


def _groups(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """The lanes that are padded to one length. Short ones go apart if that saves enough rows."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        saved = (lengths[order[0]] - lengths[order]) * np.arange(len(order), 0, -1)
        end = int(saved.argmax()) if saved.max() > _ROWS_FOR_A_COMPILE else len(order)
        if end < len(order):
            yield from (order[part] for part in _groups(lengths[order[:end]]))
        else:
            yield order
        order = order[end:]


def _numbers(stack: Tree) -> int:
    return sum(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(stack))


def run(
    method: Method,
    lanes: Lanes,
    states: AggregateState,
    table: Table,
    known: np.ndarray,
    snapshots_of: Callable[[np.ndarray], Snapshot],
) -> Iterator[Batch]:
    """A new row is issued once `known` rows of its lane are learned, and an old one as before."""
    method = method._replace(loss=method.loss.at(0.0))  # Each lane has its own quantile.
    # A user's function is traced once a call, and not once a batch.
    play = (
        Pinned(functools.partial(_play, *method))
        if method.loss.function
        else compiled_for(_play, *method)
    )
    dtype, snapshot_size = states.expert_weights.dtype, _numbers(snapshots_of(np.zeros(0, int)))
    for group in _groups(lanes.lengths):
        length, size = _padded(lanes.lengths[group].max()), 2 ** (len(group) - 1).bit_length()
        held = length if lanes.issued.any() else 0
        if length <= _SMALL and size <= 4 * _SMALL:
            length = size = held = _SMALL
        fitting = _MOST_NUMBERS // (_numbers(states) + length * snapshot_size)
        size = min(size, 2 ** max(fitting.bit_length() - 1, 0), _MOST_LANES)
        steps = np.arange(length)
        for chosen in np.split(group, range(size, len(group), size)):
            own = Lanes(*(part[np.resize(chosen, size), None] for part in lanes))
            rows = own.starts + np.minimum(steps, own.lengths - 1)
            part = Table(*(column[rows].astype(dtype) for column in table))
            part.targets[steps >= own.taught] = np.nan
            state, quantiles = take(states, own.owners[:, 0]), own.quantiles[:, 0].astype(dtype)
            index = np.where(steps < own.issued, steps, held + known[rows]).astype(np.int32)
            earlier = snapshots_of(rows[:, :held])
            results = jax.device_get(play(quantiles, state, earlier, part, index))
            is_real = (steps < own.lengths) & (np.arange(size) < len(chosen))[:, None]
            state = take(results[0], slice(len(chosen)))
            yield Batch(chosen, state, rows[is_real], *take(results[1:], is_real))
