"""What a mixture carries from call to call, and how new columns are fitted to it."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _plain, _tree
from mgd_jax._core._tree import take
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._full_information import BuiltInLearner
from mgd_jax.mixing import _predictors
from mgd_jax.mixing._predictors import Snapshot, padded_like
from mgd_jax.predictors._aggregate import AggregateState


@_plain.saved
class MixtureState(NamedTuple):
    """What a mixture carries from round to round.

    Attributes:
        prior: The first weights, with any spare.
        state: The aggregate's, which has learned every target that it was given.
        issued: The snapshot for the next row, which dates from the start of its block.
        position: How many rows of that block are past.
        queue: With a delay, the snapshots from before each of the last so many rows.
    """

    prior: jax.Array
    state: AggregateState
    issued: Snapshot
    position: jax.Array
    block: jax.Array
    quantile: jax.Array
    queue: Snapshot | None

    @property
    def delay(self) -> int:
        return 0 if self.queue is None else len(self.queue.expert_weights)


def first_memory(learner: MetaLearner, delay: int, correct: bool, prior: jax.Array) -> MixtureState:
    """The memory before the first round."""
    state = _predictors.begin(learner, correct, prior / jnp.sum(prior))
    prior, first = _predictors.own_state(state).expert_weights, _predictors.snapshot(state)
    queue = jax.tree.map(lambda part: jnp.repeat(part[None], delay, 0), first) if delay else None
    zero = jnp.zeros((), jnp.int32)
    return _tree.fresh(MixtureState(prior, state, first, zero, zero + 1, 0 * prior[0], queue))


def join(learner: MetaLearner, count: int, memory: MixtureState) -> MixtureState:
    """The memory with `count` new forecasters, each with the mean prior."""
    old = jax.tree.map(jnp.asarray, memory)
    state = _predictors.with_newcomers(learner, count, old.state)
    new = old._replace(prior=_predictors.with_shares(old.prior, count), state=state)
    latest = _predictors.snapshot(state)
    held = take(padded_like(take(old.issued, None), latest), 0)
    if old.delay:  # The newcomers' weights come of targets that these snapshots must not know.
        return new._replace(issued=held, queue=padded_like(old.queue, latest))
    if not _predictors.corrects(state):
        joined = latest.expert_weights.at[: old.prior.size - 1].set(0)
        held = held._replace(expert_weights=joined + (1 - jnp.sum(joined)) * held.expert_weights)
    issued = jax.tree.map(lambda a, b: jnp.where(old.position == 0, a, b), latest, held)
    return new._replace(issued=issued)


def newcomers(
    given: tuple[Hashable, ...], known: tuple[Hashable, ...], learner: MetaLearner | None
) -> tuple[Hashable, ...]:
    """The `given` names that are not `known`, once it is clear that they can join."""
    old = set(known)
    new = tuple(name for name in given if name not in old)
    if given and len(new) == len(given):
        raise ValueError(
            f"None of the columns {list(new)} is among the mixture's, {list(known)}. Keep the "
            "names, or start a new mixture."
        )
    if new and not isinstance(learner, BuiltInLearner):
        raise ValueError(
            f"The columns {list(new)} are new, and taking them in needs a learner from "
            "mgd_jax.meta. If pickling has dropped yours, pass it again with these columns "
            "and resume. With a learner of your own, start with them filled with NaN."
        )
    return new
