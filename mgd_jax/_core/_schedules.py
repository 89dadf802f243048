"""Learning rates that are a number or an optax schedule."""

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core._types import LearningRate


def schedule_clock(learning_rate: LearningRate | None) -> jax.Array | None:
    """A round counter at 0, or None if there is no schedule to read it."""
    return jnp.zeros((), jnp.int32) if callable(learning_rate) else None


def tick(clock: jax.Array | None) -> jax.Array | None:
    """A `schedule_clock` one round later."""
    return jax.tree.map(optax.safe_increment, clock)


def rate_at(learning_rate: LearningRate, index: jax.Array | None) -> jax.Array:
    """The value of a constant or a schedule for the update numbered `index`, from 0."""
    if not callable(learning_rate):
        return jnp.asarray(learning_rate)
    assert index is not None, "A state that was made for a constant rate has no clock."
    return jnp.asarray(learning_rate(index))
