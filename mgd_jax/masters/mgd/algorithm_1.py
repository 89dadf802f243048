"""The paper's Algorithm 1. All else that `mgd` offers is a layer around its `Rounds`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, MetaState
from mgd_jax.masters._prior import first_weights
from mgd_jax.masters.mgd._ensemble import Ensemble, EnsembleState
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._calling import reweigh


class MGDState(NamedTuple):
    """The state of `mgd`. `key_data` is None unless it samples."""

    expert_weights: jax.Array
    alive: jax.Array
    experts: EnsembleState
    meta_state: MetaState
    key_data: jax.Array | None = None


class Rounds(NamedTuple):
    """The steps of MGD. A layer replaces those that it changes.

    Attributes:
        begin: Maps the start to the first state.
        learn: Maps a gradient, a state, the point played and any extra arguments to the next state.
        play: Maps that state and the point played to the next point, and the state to keep.
        proposed: Maps a kept state and the params handed in to the point that `play` had given.
    """

    begin: Callable[[Tree], MGDState]
    learn: Callable[..., MGDState]
    play: Callable[[MGDState, Tree], tuple[Tree, MGDState]]
    proposed: Callable[[MGDState, Tree], Tree]

    def advance(
        self, gradient: Tree, state: MGDState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, MGDState]:
        """One round."""
        return self.play(self.learn(gradient, state, point, **extra_args), point)


def algorithm_1(ensemble: Ensemble, learner: MetaLearner, prior: AnyArray | None) -> Rounds:
    """MGD over these experts, under this meta-learner."""

    def begin(start: Tree) -> MGDState:
        weights, alive = first_weights(prior, ensemble.size, start), jnp.ones(ensemble.size, bool)
        return MGDState(weights, alive, ensemble.begin(start), learner.init(weights))

    def learn(gradient: Tree, state: MGDState, point: Tree, /, **extra_args: object) -> MGDState:
        # An expert's loss is the surrogate ⟨g, ·⟩ at the point that it had offered.
        losses = ensemble.losses(gradient, state.experts, point)
        # Pass the surrogate to every expert.
        experts = ensemble.step(gradient, state.experts, **extra_args)
        alive = state.alive & jnp.isfinite(losses) & ensemble.finite(experts)
        # The meta-learner turns the losses into the next weights.
        weights, meta_state = reweigh(learner, losses, state.meta_state, alive)
        return MGDState(weights, alive, experts, meta_state, state.key_data)

    def play(state: MGDState, last: Tree) -> tuple[Tree, MGDState]:
        # Play Σ p(a)·xᵃ.
        point, experts = ensemble.play(state.expert_weights, state.experts, last)
        return point, state._replace(experts=experts)

    def proposed(state: MGDState, point: Tree) -> Tree:
        return ensemble.average(state.expert_weights, state.experts)

    return Rounds(begin, learn, play, proposed)
