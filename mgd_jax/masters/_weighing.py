"""What masters do with weights: set the prior, drop dead experts, and draw."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax import _checks, _tree
from mgd_jax._compiling import frozen, is_stock
from mgd_jax._optimizer import Traits
from mgd_jax.experts._family import Family
from mgd_jax.meta._base import BanditLearner, MetaLearner, Stock, as_prior
from mgd_jax.meta._full_information import StockLearner, among


def check_learner(meta: Any, *, bandit: bool) -> None:
    """Requires a meta-learner for the feedback that the master gives."""
    example = "meta.gbpa()" if bandit else "meta.squint()"
    _checks.methods("meta", meta, ("init", "update"), example)
    if isinstance(meta, BanditLearner) and not bandit:
        raise TypeError(
            "meta is a bandit learner, but this master has every expert's loss. Pass a "
            f"full-information learner such as {example}, or use fmgd."
        )
    if type(meta) in (MetaLearner, StockLearner) and bandit:
        raise TypeError(
            "meta is a full-information learner, but fmgd observes only some experts. "
            f"Pass a meta.BanditLearner such as {example}, or use mgd."
        )


def checked_prior(prior: Any, size: int) -> Any:
    """The master's own copy of the prior, if there is one."""
    if prior is None:
        return None
    _checks.prior(prior, size)
    return prior if _checks.is_traced(prior) else frozen(np.asarray(prior, float))


def master_traits(experts: list[Family], meta: MetaLearner, *parts: Any) -> Traits:
    """The traits of a master that is made of these."""
    stock = isinstance(meta, Stock) and meta.fixed and is_stock(*parts)
    return Traits.of_mixture((family.traits for family in experts), stock)


def first_weights(prior: Any, size: int, dtype: jnp.dtype) -> jax.Array:
    """The prior, which is uniform by default."""
    return jnp.full(size, 1 / size, dtype) if prior is None else as_prior(prior).astype(dtype)


def among_living(weights: jax.Array, alive: jax.Array) -> jax.Array:
    """Moves the weight of dead experts to the rest. With none alive it is all NaN."""
    return among(jnp.where(alive, weights, 0), alive.astype(weights.dtype), jnp.nan)


def learn(
    meta: MetaLearner, losses: jax.Array, state: Any, alive: jax.Array, **feedback: Any
) -> tuple[jax.Array, Any]:
    """Updates any meta-learner, whether or not it knows the keyword `alive`.

    A loss that is not finite is passed as the played point's, which changes nothing
    for the other experts.
    """
    if isinstance(meta, Stock) and meta.advance:
        return meta.advance(losses, state, alive, **feedback)
    losses = jnp.where(jnp.isfinite(losses), losses, feedback.get("baseline", 0))
    weights, state = meta.update(losses, state, alive=alive, **feedback)
    return among_living(weights, alive), state


def draw(key: jax.Array, weights: jax.Array) -> jax.Array:
    """An index drawn from `weights`, with one random number however many there are."""
    cumulative = jnp.cumsum(weights)
    mark = jax.random.uniform(key, dtype=weights.dtype) * cumulative[-1]
    # Rounding in the sums must never pick an index of weight 0.
    reached = jnp.where(
        (weights > 0) & (cumulative - weights <= mark), jnp.arange(weights.size), -1
    )
    return jnp.maximum(jnp.max(reached), jnp.argmax(weights > 0)).astype(jnp.int32)


def staying(arm: jax.Array, old: jax.Array, new: jax.Array, refresh: ArrayLike) -> jax.Array:
    """The law of the next arm, if `arm` was drawn from `old`. In all it is `new`.

    The arm changes as seldom as that allows, but with probability `refresh` it is drawn afresh.
    """
    own, gained = jnp.arange(new.size) == arm, jnp.maximum(new - old, 0)
    kept = jnp.sum(jnp.minimum(_tree.ratio(new, old), 1), where=own)
    law = kept * own + (1 - kept) * _tree.ratio(gained, jnp.sum(gained), new)
    return law + refresh * (new - law)


def split(key_data: jax.Array, like: jax.Array, count: int) -> tuple[jax.Array, ...]:
    """The next stored key data, and then `count` keys to use now."""
    key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(like))
    keys = jax.random.split(key, count + 1)
    return jax.random.key_data(keys[0]), *keys[1:]
