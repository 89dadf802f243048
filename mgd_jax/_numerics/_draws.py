"""Random draws from a key that is stored in a state."""

import jax
import jax.numpy as jnp


def draw(key: jax.Array, weights: jax.Array) -> jax.Array:
    """An index drawn from `weights`, with one random number however many there are."""
    cumulative = jnp.cumsum(weights)
    threshold = jax.random.uniform(key, dtype=weights.dtype) * cumulative[-1]
    # Rounding in the sums must never pick an index of weight 0.
    reached = jnp.where(
        (weights > 0) & (cumulative - weights <= threshold), jnp.arange(weights.size), -1
    )
    return jnp.maximum(jnp.max(reached), jnp.argmax(weights > 0)).astype(jnp.int32)


def split(key_data: jax.Array, like: jax.Array, count: int) -> tuple[jax.Array, ...]:
    """The next stored key data, and then `count` keys to use now."""
    key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(like))
    keys = jax.random.split(key, count + 1)
    return jax.random.key_data(keys[0]), *keys[1:]
