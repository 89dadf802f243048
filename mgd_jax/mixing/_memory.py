"""What a mixture carries from call to call, and how new columns are fitted to it."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _tree
from mgd_jax._core._types import MetaState
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._full_information import BuiltInLearner
from mgd_jax.mixing._frames import Labels
from mgd_jax.mixing._table import Table


class Memory(NamedTuple):
    """What a mixture carries from round to round.

    For a built-in learner, each vector ends with a spare forecaster, who has prior 0 and always
    sleeps. One who joins later takes over the spare's statistics.

    Attributes:
        weights: What the learner last returned.
        issued: The weights for the next row, which date from the start of its block.
        position: How many rows of that block are past.
    """

    prior: jax.Array
    weights: jax.Array
    meta_state: MetaState
    issued: jax.Array
    position: jax.Array
    block: jax.Array
    quantile: jax.Array


def spares(learner: MetaLearner) -> int:
    """How many entries follow the forecasters' in each vector of the `Memory`."""
    return int(isinstance(learner, BuiltInLearner))


def first_memory(learner: MetaLearner, prior: jax.Array) -> Memory:
    """The memory before the first round."""
    prior = jnp.pad(prior / jnp.sum(prior), (0, spares(learner)))
    zero = jnp.zeros((), jnp.int32)
    state = learner.init(prior)
    return _tree.fresh(Memory(prior, prior, state, prior, zero, zero + 1, 0 * prior[0]))


def _join(learner: BuiltInLearner, memory: Memory, count: int) -> Memory:
    """The memory with new forecasters who have slept so far, each with the mean prior."""
    spare = memory.prior.size - 1
    order = np.minimum(np.arange(spare + count + 1), spare)

    def with_shares(prior: jax.Array) -> jax.Array:
        prior = prior.at[spare:-1].set(1 / spare)
        return prior / jnp.sum(prior)

    def grow(leaf: jax.Array, grown: jax.ShapeDtypeStruct) -> jax.Array:
        return leaf if leaf.shape == grown.shape else leaf[..., order]

    memory = jax.tree.map(jnp.asarray, memory)
    prior = with_shares(memory.prior[order])
    state = jax.tree.map(grow, memory.meta_state, jax.eval_shape(learner.init, prior))
    state = learner.reweigh(
        state._replace(prior=with_shares(state.prior)), jnp.ones(order.size, bool)
    )
    newcomers = jnp.where(order == spare, state.weights, 0)
    held = newcomers + (1 - jnp.sum(newcomers)) * memory.issued[order]
    issued = jnp.where(memory.position == 0, state.weights, held)
    return memory._replace(prior=prior, weights=state.weights, meta_state=state, issued=issued)


def match_names(
    table: Table,
    labels: Labels,
    known: tuple[Hashable, ...],
    memory: Memory,
    learner: MetaLearner | None,
) -> tuple[Table, Labels, Memory]:
    """Puts the columns in the `known` order, with new ones at the end and in the memory."""
    given, old = labels.names or (), set(known)
    new = tuple(name for name in given if name not in old)
    if len(new) == len(given):
        raise ValueError(
            f"None of the columns {list(new)} is among the mixture's, {list(known)}. Keep the "
            "names, or start a new mixture."
        )
    if new:
        if not isinstance(learner, BuiltInLearner):
            raise ValueError(
                f"The columns {list(new)} are new, and taking them in needs a learner from "
                "mgd_jax.meta. If pickling has dropped yours, pass it to mix with these columns "
                "and resume. With a learner of your own, start with them filled with NaN."
            )
        memory = _join(learner, memory, len(new))
    return table.with_columns(given, known + new), labels._replace(names=known + new), memory
