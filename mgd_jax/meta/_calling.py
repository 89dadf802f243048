"""How a master calls any meta-learner, and drops the experts that have died."""

import jax
import jax.numpy as jnp

from mgd_jax._core import _checks
from mgd_jax._core._types import MetaState
from mgd_jax.meta._base import BanditLearner, BuiltIn, MetaLearner
from mgd_jax.meta._full_information import BuiltInLearner, among


def check_learner(meta: object, *, bandit: bool) -> None:
    """Requires a meta-learner for the feedback that the master gives."""
    example = "meta.gbpa()" if bandit else "meta.squint()"
    _checks.methods("meta", meta, ("init", "update"), example)
    if isinstance(meta, BanditLearner) and not bandit:
        raise TypeError(
            "meta is a bandit learner, but this master has every expert's loss. Pass a "
            f"full-information learner such as {example}, or use fmgd."
        )
    if type(meta) in (MetaLearner, BuiltInLearner) and bandit:
        raise TypeError(
            "meta is a full-information learner, but fmgd observes only some experts. "
            f"Pass a meta.BanditLearner such as {example}, or use mgd."
        )


def among_living(weights: jax.Array, alive: jax.Array) -> jax.Array:
    """Moves the weight of dead experts to the rest. With none alive it is all NaN."""
    return among(jnp.where(alive, weights, 0), alive.astype(weights.dtype), jnp.nan)


def reweigh(
    meta: MetaLearner, losses: jax.Array, state: MetaState, alive: jax.Array, **feedback: jax.Array
) -> tuple[jax.Array, MetaState]:
    """Updates any meta-learner, whether or not it knows the keyword `alive`.

    A loss that is not finite is passed as the played point's, which changes nothing
    for the other experts.
    """
    if isinstance(meta, BuiltIn) and meta.advance:
        return meta.advance(losses, state, alive, **feedback)
    losses = jnp.where(jnp.isfinite(losses), losses, feedback.get("baseline", 0))
    weights, state = meta.update(losses, state, alive=alive, **feedback)
    return among_living(weights, alive), state
