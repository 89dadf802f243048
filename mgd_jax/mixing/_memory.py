"""What a mixture carries from call to call, and how new columns are fitted to it."""

from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _tree
from mgd_jax._core._tree import take
from mgd_jax._core._types import MetaState
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._full_information import BuiltInLearner
from mgd_jax.mixing import _correction
from mgd_jax.mixing._correction import Correction
from mgd_jax.mixing._following import spares

#: A learner's weights, or a `_correction.Recipe`. A stack of them has one more axis in front.
Blend: TypeAlias = Any


class Memory(NamedTuple):
    """What a mixture carries from round to round.

    For a built-in learner, each vector ends with a spare forecaster, who has prior 0 and always
    sleeps. One who joins later takes over the spare's statistics.

    Attributes:
        weights: What the learner last returned.
        issued: The blend for the next row, which dates from the start of its block.
        position: How many rows of that block are past.
        queue: With a delay, the blends from before each of the last so many rows.
    """

    prior: jax.Array
    weights: jax.Array
    meta_state: MetaState
    issued: Blend
    position: jax.Array
    block: jax.Array
    quantile: jax.Array
    queue: Blend = None
    correction: Correction | None = None

    @property
    def delay(self) -> int:
        return 0 if self.queue is None else len(jax.tree.leaves(self.queue)[0])

    def present(self) -> Blend:
        """The blend that comes of all that has been learned."""
        if self.correction is None:
            return self.weights
        return _correction.present(self.weights, self.correction)


def first_memory(learner: MetaLearner, delay: int, corrects: bool, prior: jax.Array) -> Memory:
    """The memory before the first round."""
    prior = prior / jnp.sum(prior)
    correction = _correction.begin(prior) if corrects else None
    prior = jnp.pad(prior, (0, spares(learner)))
    zero = jnp.zeros((), jnp.int32)
    state = learner.init(prior)
    memory = Memory(prior, prior, state, None, zero, zero + 1, 0 * prior[0], None, correction)
    blend = memory.present()
    queue = jax.tree.map(lambda part: jnp.repeat(part[None], delay, 0), blend) if delay else None
    return _tree.fresh(memory._replace(issued=blend, queue=queue))


def _with_shares(prior: jax.Array, count: int) -> jax.Array:
    """Before the spare, `count` newcomers with the mean prior."""
    size = prior.size - 1
    prior = jnp.pad(prior[:-1], (0, count + 1)).at[size:-1].set(1 / size)
    return prior / jnp.sum(prior)


def _joined_state(learner: Any, state: MetaState, count: int) -> MetaState:
    prior = _with_shares(state.prior, count)
    order = np.minimum(np.arange(prior.size), state.prior.size - 1)

    def grow(leaf: jax.Array, grown: jax.ShapeDtypeStruct) -> jax.Array:
        return leaf if leaf.shape == grown.shape else leaf[..., order]

    state = jax.tree.map(grow, state, jax.eval_shape(learner.init, prior))
    return learner.reweigh(state._replace(prior=prior), jnp.ones(prior.size, bool))


def padded_like(blends: Blend, like: Blend) -> Blend:
    """A stack of blends that give no weight to the newcomers in the blend `like`."""

    def pad(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.pad(
            old, [(0, 0), *((0, b - a) for a, b in zip(old.shape[1:], new.shape, strict=True))]
        )

    return blends if blends is None else jax.tree.map(pad, blends, like)


def join_learners(learner: MetaLearner, count: int, old: Memory) -> Memory:
    """The states with new forecasters who have slept so far, each with the mean prior."""
    state, correction = _joined_state(learner, old.meta_state, count), old.correction
    if correction is not None:
        correction = correction._replace(
            polynomial=_joined_state(_correction.POLYNOMIAL, correction.polynomial, count),
            filters=_correction.widened(correction.filters, count),
        )
    prior = _with_shares(old.prior, count)
    return old._replace(prior=prior, weights=state.weights, meta_state=state, correction=correction)


def join(learner: MetaLearner, count: int, memory: Memory) -> Memory:
    """The same, and the blends that are already due."""
    old = jax.tree.map(jnp.asarray, memory)
    new = join_learners(learner, count, old)
    present = new.present()
    held = take(padded_like(take(old.issued, None), present), 0)
    if old.delay:  # The newcomers' weights come of targets that these blends must not know.
        return new._replace(issued=held, queue=padded_like(old.queue, present))
    if old.correction is None:
        newcomers = present.at[: old.prior.size - 1].set(0)
        held = newcomers + (1 - jnp.sum(newcomers)) * held
    issued = jax.tree.map(lambda a, b: jnp.where(old.position == 0, a, b), present, held)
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
