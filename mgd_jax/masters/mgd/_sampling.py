"""The layer that plays one expert, drawn from the weights, in place of their average."""

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _draws
from mgd_jax.masters.mgd._ensemble import Ensemble
from mgd_jax.masters.mgd.algorithm_1 import MGDState, Rounds


def _only(arm: jax.Array, state: MGDState) -> MGDState:
    """The state with all weight on one expert. Weights that are NaN stay so."""
    weights = state.expert_weights
    return state._replace(expert_weights=jnp.where(jnp.arange(weights.size) == arm, 1, 0 * weights))


def sampling(rounds: Rounds, ensemble: Ensemble, key: jax.Array) -> Rounds:
    """Draws the expert to play afresh in each round."""

    def begin(start: Tree) -> MGDState:
        return rounds.begin(start)._replace(key_data=jax.random.key_data(key))

    def play(state: MGDState, last: Tree) -> tuple[Tree, MGDState]:
        assert state.key_data is not None, "The state is that of an mgd with no key."
        key_data, draw_key = _draws.split(state.key_data, key, 1)
        point, drawn = rounds.play(_only(_draws.draw(draw_key, state.expert_weights), state), last)
        return point, state._replace(experts=drawn.experts, key_data=key_data)

    def proposed(state: MGDState, point: Tree) -> Tree:
        # The state does not hold the expert that was drawn, so it is taken to be the nearest.
        gaps = ensemble.each_point(lambda x: _tree.l1_norm(optax.tree.sub(x, point)), state.experts)
        nearest = jnp.argmin(jnp.where(state.expert_weights > 0, gaps, jnp.inf))
        return rounds.proposed(_only(nearest, state), point)

    return rounds._replace(begin=begin, play=play, proposed=proposed)
