"""Charges each expert for its own movement."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax import _checks
from mgd_jax.masters import _weighing
from mgd_jax.meta import MetaLearner


class SwitchingState(NamedTuple):
    """A meta-learner's state, and how far each expert moved to reach the point now in play."""

    meta_state: Any
    moves: jax.Array


def check(switching_cost: ArrayLike | None, key: Any) -> None:
    """Requires a cost of 0 or more, for a master that plays the average."""
    if switching_cost is None:
        return
    _checks.non_negative("switching_cost", switching_cost)
    if key is not None:
        raise ValueError(
            "With a key, mgd jumps between experts, and switching_cost cannot charge for that. "
            "Leave out the key, to play their average."
        )


def charging(learner: MetaLearner, cost: ArrayLike) -> MetaLearner:
    """A learner that is also told the experts' next `moves`, and adds them to their next losses."""

    def init(prior: Any) -> SwitchingState:
        return SwitchingState(learner.init(prior), jnp.zeros_like(prior))

    def update(
        losses: jax.Array, state: SwitchingState, *, alive: jax.Array, moves: jax.Array
    ) -> tuple[jax.Array, SwitchingState]:
        losses = losses + jnp.asarray(cost, losses.dtype) * state.moves
        weights, inner = _weighing.learn(learner, losses, state.meta_state, alive)
        return weights, SwitchingState(inner, jnp.where(alive, moves, 0))

    return MetaLearner(init, update)
