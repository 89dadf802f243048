"""Runs many mixtures as one vmapped program, a batch at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from mgd_jax._compiling._cache import Pinned, compiled_for
from mgd_jax._core._tree import Tree, take
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _blends
from mgd_jax.mixing._following import Goal
from mgd_jax.mixing._losses import Loss
from mgd_jax.mixing._memory import Blend, Memory
from mgd_jax.mixing._table import Table

_MOST_NUMBERS, _MOST_LANES = 2**22, 512  # In a batch, whose state then stays in the cache.
_SMALL = 32  # Lanes and rows of the one program that all small panels share.
_ROWS_FOR_A_COMPILE = 2**19  # Padding costs as much as a compile, at about so many rows.


class Method(NamedTuple):
    """How every lane learns."""

    learner: MetaLearner
    loss: Loss
    linearize: bool


class Lanes(NamedTuple):
    """Runs of rows that each have a mixture of their own.

    Attributes:
        starts: Each one's first row.
        lengths: Its number of rows.
        issued: How many of them, which come first, an earlier call has issued.
        taught: How many of them it is to learn.
        levels: Its quantile.
        owners: The place of its state in the stack of memories.
    """

    starts: np.ndarray
    lengths: np.ndarray
    issued: np.ndarray
    taught: np.ndarray
    levels: np.ndarray
    owners: np.ndarray


class Batch(NamedTuple):
    """What came of some `lanes`: their `memory`, and for their `rows` the `blends` and `issued`."""

    lanes: np.ndarray
    memory: Memory
    rows: np.ndarray
    blends: Blend
    issued: Tree


def _play(learner: MetaLearner, loss: Loss, linearize: bool, *parts: Tree) -> Tree:
    def one_lane(memory: Memory, table: Table, earlier: Blend, index: jax.Array) -> Tree:
        goal = Goal(loss, linearize, memory.quantile)
        blends, memory = _blends.run(learner, goal, memory, table, earlier, index)
        return memory, take(blends, index), _blends.issue(take(blends, index), table)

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
    memories: Memory,
    table: Table,
    known: np.ndarray,
    blends_of: Callable[[np.ndarray], Blend],
) -> Iterator[Batch]:
    """A new row is issued once `known` rows of its lane are learned, and an old one as before."""
    # A user's function is traced once a call, and not once a batch.
    play = (
        Pinned(functools.partial(_play, *method))
        if method.loss.function
        else compiled_for(_play, *method)
    )
    dtype, blend_size = memories.weights.dtype, _numbers(blends_of(np.zeros(0, int)))
    for group in _groups(lanes.lengths):
        length, size = _padded(lanes.lengths[group].max()), 2 ** (len(group) - 1).bit_length()
        held = length if lanes.issued.any() else 0
        if length <= _SMALL and size <= 4 * _SMALL:
            length = size = held = _SMALL
        fitting = _MOST_NUMBERS // (_numbers(memories) + length * blend_size)
        size = min(size, 2 ** max(fitting.bit_length() - 1, 0), _MOST_LANES)
        steps = np.arange(length)
        for chosen in np.split(group, range(size, len(group), size)):
            own = Lanes(*(part[np.resize(chosen, size), None] for part in lanes))
            rows = own.starts + np.minimum(steps, own.lengths - 1)
            part = Table(*(column[rows].astype(dtype) for column in table))
            part.targets[steps >= own.taught] = np.nan
            memory = take(memories, own.owners[:, 0])._replace(
                quantile=own.levels[:, 0].astype(dtype)
            )
            index = np.where(steps < own.issued, steps, held + known[rows]).astype(np.int32)
            results = jax.device_get(play(memory, part, blends_of(rows[:, :held]), index))
            is_real = (steps < own.lengths) & (np.arange(size) < len(chosen))[:, None]
            memory = take(results[0], slice(len(chosen)))
            yield Batch(chosen, memory, rows[is_real], *take(results[1:], is_real))
