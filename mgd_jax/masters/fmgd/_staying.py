"""The distribution of FMGD's next arm, which under a default learner seldom changes the arm."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _tree
from mgd_jax.experts._history import History
from mgd_jax.meta import BanditLearner
from mgd_jax.meta._base import BuiltIn

#: Maps the last arm, the old and the new weights and the history to each arm's probability.
Transition: TypeAlias = Callable[[jax.Array, jax.Array, jax.Array, History], jax.Array]


def transition_for(learner: BanditLearner, num_observed: int) -> Transition:
    """Draws from the weights themselves, as in the paper, unless the learner `stays`."""

    def transition(arm: jax.Array, old: jax.Array, new: jax.Array, history: History) -> jax.Array:
        if not (isinstance(learner, BuiltIn) and learner.stays):
            return new
        # If only the played arm is observed, a poor one could stay for good without a refresh.
        refresh = (num_observed == 1) / (2 * jnp.sqrt(history.rounds + 1.0))
        return maximal_coupling(arm, old, new, refresh).astype(new.dtype)

    return transition


def maximal_coupling(
    arm: jax.Array, old: jax.Array, new: jax.Array, refresh: ArrayLike
) -> jax.Array:
    """The next arm's distribution given `arm`. If `arm` follows `old`, the marginal is `new`.

    The arm is kept with probability min(1, new/old), and else drawn ∝ max(new − old, 0). With
    probability `refresh` it is drawn afresh from `new`.
    """
    own, gained = jnp.arange(new.size) == arm, jnp.maximum(new - old, 0)
    kept = jnp.sum(jnp.minimum(_tree.ratio(new, old), 1), where=own)
    probabilities = kept * own + (1 - kept) * _tree.ratio(gained, jnp.sum(gained), new)
    return probabilities + refresh * (new - probabilities)
