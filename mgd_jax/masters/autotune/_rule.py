"""The default rule of `autotune`, with the manual's names for its parts.

Arrays have a row for each leaf or one for the whole model, and a column for each optimizer.
"""

import jax
import jax.numpy as jnp

from mgd_jax._core import _tree
from mgd_jax.masters.autotune._state import Rates

FIRST_RATE = 3e-3
_WINDOW = 100
_MAX_SPIKE = 100


def _count(state: Rates) -> jax.Array:
    return jnp.maximum(state.rounds, 1).astype(state.rates.dtype)[:, None]


def anchor_rates(state: Rates) -> jax.Array:
    """The share of the displacement by which the anchor moves: 0.05/t, and 1 until round 1."""
    return jnp.where(state.rounds[:, None] == 0, 1, 0.05 / _count(state))


def record(slopes: jax.Array, steps: jax.Array, norm: jax.Array, state: Rates) -> Rates:
    """Updates the running means with a round's slopes s, root mean squares of u, and ‖model‖.

    A mean of 0 stands for no value yet. A spike is clipped to a hundred times the mean, or nothing
    would be learned for thousands of rounds.
    """
    state = state._replace(rounds=jnp.minimum(state.rounds, 2**30) + 1)
    overall, recent = 1 / _count(state), 1 / jnp.minimum(_count(state), _WINDOW)

    def mean(old: jax.Array, new: jax.Array, share: jax.Array) -> jax.Array:
        return jnp.where(old == 0, new, old + share * (new - old))

    def clipped(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(old == 0, jnp.abs(new), jnp.minimum(jnp.abs(new), _MAX_SPIKE * old))

    def root_mean_square(old: jax.Array, new: jax.Array) -> jax.Array:
        new = clipped(old, new)
        unit = jnp.maximum(old, new)
        squares = _tree.ratio(old, unit) ** 2, _tree.ratio(new, unit) ** 2
        return unit * _tree.root(mean(*squares, recent))

    return state._replace(
        usual_steps=mean(state.usual_steps, clipped(state.usual_steps, steps), overall),
        usual_slopes=root_mean_square(state.usual_slopes, slopes),
        model_slopes=root_mean_square(state.model_slopes, slopes.sum(0, keepdims=True)),
        model_norms=mean(state.model_norms, norm, recent),
    )


def normalized_slopes(slopes: jax.Array, state: Rates) -> jax.Array:
    """z = 0.4·s/rms(s) + 0.6·S/rms(S), clipped to ±10, where S = Σs is the model's slope."""
    model = _tree.ratio(slopes.sum(0, keepdims=True), state.model_slopes)
    return jnp.clip(0.4 * _tree.ratio(slopes, state.usual_slopes) + 0.6 * model, -10, 10)


def step_limits(sizes: jax.Array, norm: jax.Array, state: Rates) -> jax.Array:
    """L = 0.0003 + (0.003 + 2/t + growth/4)·rms(x), the limit on a step's root mean square.

    A model that starts far too small must be able to outgrow it. A leaf's own growth would not
    do: under a bound on the norm, the layers would take it from each other in turn.
    """
    growth = jnp.maximum(_tree.ratio(norm - state.model_norms, norm), 0)
    return 3e-4 + (0.003 + 2 / _count(state) + growth / 4) * sizes


def effective_rates(z: jax.Array, steps: jax.Array, limits: jax.Array, state: Rates) -> jax.Array:
    """The rates to move from. One that is above the limit falls from the limit."""
    allowed = _tree.ratio(limits, jnp.minimum(steps, state.usual_steps), state.rates)
    return jnp.where(z > 0, jnp.minimum(state.rates, allowed), state.rates)


def next_rates(z: jax.Array, steps: jax.Array, limits: jax.Array, state: Rates) -> jax.Array:
    """η′: rates that have moved against z, and have not risen past the limit on a step.

    While the base's step is unlike its mean, as in a warm-up or a decay, they move less, or
    they would undo the schedule.
    """
    larger = jnp.maximum(steps, state.usual_steps)
    damping = _tree.ratio(jnp.minimum(steps, state.usual_steps), larger)
    wanted = state.rates * jnp.exp(-0.3 * damping * z / jnp.sqrt(_count(state) + 5))
    return jnp.minimum(wanted, jnp.maximum(_tree.ratio(limits, larger), state.rates))


def max_relative_change(state: Rates) -> jax.Array:
    """The bound on |η′/η − 1|, the share by which one round may rescale the displacement."""
    return 0.008 + 2 / _count(state)
