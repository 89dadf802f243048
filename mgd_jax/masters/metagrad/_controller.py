"""MetaGrad's controller: which learning rates are active, and how they are weighted.

Arrays here have a leading axis of slots, if any, and then one entry for each copy of
the algorithm: a single one in the full version, and one a coordinate in the diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _tree

SLOTS = 32
# The 2016 grid has ⌈½·log₂T⌉ + 1 rates, so these serve any horizon up to 2³².
FIXED_RATES = 17


class Controller(NamedTuple):
    """The state of the controller. b is diameter·‖g‖.

    Attributes:
        rates: The rate η in each slot, or 0 where the slot is idle.
        log_weights: log p for each slot.
        bound: B, the largest b so far.
        clipped_sum: S = Σ b·B_old/B_new.
        relative_sum: Σ b/B.
        reset_bound: B at the last reset.
    """

    rates: jax.Array
    log_weights: jax.Array
    bound: jax.Array
    clipped_sum: jax.Array
    relative_sum: jax.Array
    reset_bound: jax.Array


def _slots(count: int, like: jax.Array) -> jax.Array:
    index = jnp.arange(count).reshape((count,) + (1,) * like.ndim)
    return index + jnp.zeros_like(like, jnp.int32)[None]


def adaptive(zeros: jax.Array) -> Controller:
    """A controller that has seen no gradient, and so has no active rate."""
    idle = jnp.zeros_like(_slots(SLOTS, zeros), zeros.dtype)
    return Controller(idle, idle, zeros, zeros, zeros, zeros)


def fixed(bound: jax.Array) -> Controller:
    """The rates 2⁻ⁱ/(5·DG) under the prior 1/((i + 1)(i + 2)), for `bound` = DG."""
    index, zeros = _slots(FIXED_RATES, bound).astype(bound.dtype), jnp.zeros_like(bound)
    rates = _tree.ratio(0.5**index, 5 * bound[None])
    log_prior = -jnp.log((index + 1) * (index + 2))
    return Controller(rates, log_prior, bound, zeros, zeros, zeros)


def tilted_weights(state: Controller) -> jax.Array:
    """p·η, normalized. Where no rate is active, the first slot has all the weight."""
    active = state.rates > 0
    scores = jnp.where(active, state.log_weights, -jnp.inf)
    top = jnp.max(scores, axis=0, keepdims=True)
    tilt = _tree.ratio(state.rates, jnp.max(state.rates, axis=0, keepdims=True))
    shares = tilt * jnp.exp(jnp.where(active, scores - top, 0))
    first = _slots(len(shares), state.bound) == 0
    return _tree.ratio(shares, jnp.sum(shares, axis=0, keepdims=True), first)


def ranked_weights(state: Controller) -> jax.Array:
    """`tilted_weights` from the largest rate down, summed over the copies."""
    count = len(state.rates)
    rank = (jnp.argmax(state.rates, axis=0)[None] - _slots(count, state.bound)) % count
    rank = rank if count == SLOTS else _slots(count, state.bound)
    weights = tilted_weights(state)
    return jax.vmap(lambda r: jnp.sum(weights, where=rank == r))(jnp.arange(count))


def reweigh(state: Controller, gains: jax.Array) -> Controller:
    """p ← p·exp(z − z²) for z = `gains`, with the active weights keeping their sum."""
    active = state.rates > 0

    def log_total(log_weights: jax.Array) -> jax.Array:
        # A finite stand-in for −∞ keeps derivatives finite where no rate is active.
        lowest = jnp.finfo(log_weights.dtype).min
        masked = jnp.where(active, log_weights, lowest)
        return jax.nn.logsumexp(masked, axis=0, keepdims=True)

    moved = state.log_weights + gains - gains**2
    moved -= log_total(moved) - log_total(state.log_weights)
    return state._replace(log_weights=jnp.where(active, moved, 0))


def _powers_of_two(bound: jax.Array) -> jax.Array:
    """The 32 largest 2ⁱ ≤ 1/(2B). Each lives in slot i mod 32, so it stays as the grid slides.

    It works on the bits, which is exact and, unlike `jnp.frexp`, keeps an explicit sharding.
    """
    info = jnp.finfo(bound.dtype)
    bias, integer = info.maxexp - 1, jnp.dtype(f"int{info.bits}")
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(bound), integer)
    top = (bias - 2 - ((bits - 1) >> info.nmant))[None]  # −⌈log₂B⌉ − 1
    powers = top - (top - _slots(SLOTS, bound)) % SLOTS
    fields = jnp.clip(powers + bias, 0, 2 * bias - 1).astype(integer)
    return jax.lax.bitcast_convert_type(fields << info.nmant, bound.dtype)


def adapt(
    state: Controller, regrets: jax.Array, size: jax.Array, reset: bool
) -> tuple[Controller, jax.Array]:
    """One round, given ⟨w − wᵑ, g⟩ for each slot and b = `size`.

    Also returns the slots whose expert starts again from the first point.
    """
    bound = jnp.maximum(state.bound, size)
    clip = _tree.ratio(state.bound, bound)
    log_weights = reweigh(state, state.rates * (regrets * clip[None])).log_weights
    clipped_sum = state.clipped_sum + size * clip
    relative_sum = state.relative_sum + _tree.ratio(size, bound)

    rates = _powers_of_two(bound)
    rates = jnp.where(2 * rates * (clipped_sum + bound)[None] >= 1, rates, 0)

    restarts = (rates != state.rates) | (rates == 0)
    resets = reset & (bound > state.reset_bound * relative_sum)
    log_weights = jnp.where(restarts | resets[None], 0, log_weights)
    reset_bound = jnp.where(resets, bound, state.reset_bound)
    return Controller(rates, log_weights, bound, clipped_sum, relative_sum, reset_bound), restarts
