"""The law of FMGD's next arm. A change of arm is a jump, so a default learner seldom makes one."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _tree
from mgd_jax.experts._history import History
from mgd_jax.meta import BanditLearner
from mgd_jax.meta._base import BuiltIn

#: Maps the last arm, the old and the new weights and the history to each arm's chance.
Law: TypeAlias = Callable[[jax.Array, jax.Array, jax.Array, History], jax.Array]


def law_for(learner: BanditLearner, num_observed: int) -> Law:
    """The weights themselves, as in the paper, unless the learner `stays`."""

    def law(arm: jax.Array, old: jax.Array, new: jax.Array, history: History) -> jax.Array:
        if not (isinstance(learner, BuiltIn) and learner.stays):
            return new
        # With no looks, other arms must be played now and then, or a poor one could stay for good.
        refresh = (num_observed == 1) / (2 * jnp.sqrt(history.rounds + 1.0))
        return staying(arm, old, new, refresh).astype(new.dtype)

    return law


def staying(arm: jax.Array, old: jax.Array, new: jax.Array, refresh: ArrayLike) -> jax.Array:
    """The law of the next arm, if `arm` was drawn from `old`. In all it is `new`.

    The arm changes as seldom as that allows, but with probability `refresh` it is drawn afresh.
    """
    own, gained = jnp.arange(new.size) == arm, jnp.maximum(new - old, 0)
    kept = jnp.sum(jnp.minimum(_tree.ratio(new, old), 1), where=own)
    law = kept * own + (1 - kept) * _tree.ratio(gained, jnp.sum(gained), new)
    return law + refresh * (new - law)
