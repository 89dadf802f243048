"""The layer that charges each expert for its own movement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _checks
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, KeyLike, MetaState, Values
from mgd_jax.masters.mgd._ensemble import Ensemble
from mgd_jax.masters.mgd.algorithm_1 import MGDState, Rounds, algorithm_1
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._calling import reweigh


class SwitchingState(NamedTuple):
    """A meta-learner's state, and how far each expert moved to reach the point now in play."""

    meta_state: MetaState
    moves: jax.Array


def check(switching_cost: ArrayLike | None, key: KeyLike | None) -> None:
    """Requires a cost of 0 or more, for a master that plays the average."""
    if switching_cost is None:
        return
    _checks.non_negative("switching_cost", switching_cost)
    if key is not None:
        raise ValueError(
            "With a key, mgd jumps between experts, and switching_cost cannot charge for that. "
            "Leave out the key, to play their average."
        )


def _charging(learner: MetaLearner, cost: ArrayLike) -> MetaLearner:
    """A learner that adds the cost of each expert's last move to its loss."""

    def init(prior: Values) -> SwitchingState:
        return SwitchingState(learner.init(prior), jnp.zeros_like(jnp.asarray(prior)))

    def update(
        losses: jax.Array, state: SwitchingState, *, alive: jax.Array
    ) -> tuple[jax.Array, SwitchingState]:
        losses = losses + jnp.asarray(cost, losses.dtype) * state.moves
        weights, inner = reweigh(learner, losses, state.meta_state, alive)
        return weights, state._replace(meta_state=inner)

    return MetaLearner(init, update)


def charging_moves(
    ensemble: Ensemble, learner: MetaLearner, prior: AnyArray | None, cost: ArrayLike
) -> Rounds:
    """Algorithm 1, in which a move of an expert counts against it in the next round."""
    rounds = algorithm_1(ensemble, _charging(learner, cost), prior)

    def learn(gradient: Tree, old: MGDState, point: Tree, /, **extra_args: object) -> MGDState:
        new = rounds.learn(gradient, old, point, **extra_args)
        moves = jnp.where(new.alive, ensemble.distances(old.experts, new.experts), 0)
        return new._replace(meta_state=new.meta_state._replace(moves=moves))

    return rounds._replace(learn=learn)
