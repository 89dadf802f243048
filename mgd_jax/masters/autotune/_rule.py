"""The default rule of `autotune`, with the manual's names for its parts.

Arrays have a row for each leaf or one for the whole model, and a column for each optimizer.
"""

import jax
import jax.numpy as jnp

from mgd_jax._core import _tree
from mgd_jax.masters.autotune._state import Rates

FIRST_RATE = 3e-3
_MEMORY = 100
_SPIKE = 100


def _age(state: Rates) -> jax.Array:
    return jnp.maximum(state.rounds, 1).astype(state.rates.dtype)[:, None]


def trails(state: Rates) -> jax.Array:
    """The share of the way by which the anchor follows the point: all of it until round 1."""
    return jnp.where(state.rounds[:, None] == 0, 1, 0.05 / _age(state))


def record(slopes: jax.Array, steps: jax.Array, norm: jax.Array, state: Rates) -> Rates:
    """Counts a round with these slopes s, these root mean squares of u, and this ‖model‖.

    A usual value of 0 means that there has been none yet. A spike counts as a hundred times what
    is usual, or nothing would be learned for thousands of rounds.
    """
    state = state._replace(rounds=jnp.minimum(state.rounds, 2**30) + 1)
    lasting, recent = 1 / _age(state), 1 / jnp.minimum(_age(state), _MEMORY)

    def mean(old: jax.Array, new: jax.Array, share: jax.Array) -> jax.Array:
        return jnp.where(old == 0, new, old + share * (new - old))

    def tamed(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(old == 0, jnp.abs(new), jnp.minimum(jnp.abs(new), _SPIKE * old))

    def root_mean_square(old: jax.Array, new: jax.Array) -> jax.Array:
        new = tamed(old, new)
        unit = jnp.maximum(old, new)
        squares = _tree.ratio(old, unit) ** 2, _tree.ratio(new, unit) ** 2
        return unit * _tree.root(mean(*squares, recent))

    return state._replace(
        usual_steps=mean(state.usual_steps, tamed(state.usual_steps, steps), lasting),
        usual_slopes=root_mean_square(state.usual_slopes, slopes),
        model_slopes=root_mean_square(state.model_slopes, slopes.sum(0, keepdims=True)),
        model_norms=mean(state.model_norms, norm, recent),
    )


def evidence(slopes: jax.Array, state: Rates) -> jax.Array:
    """z: a blend of the leaf's slope and the model's, each in units of its usual size."""
    model = _tree.ratio(slopes.sum(0, keepdims=True), state.model_slopes)
    return jnp.clip(0.4 * _tree.ratio(slopes, state.usual_slopes) + 0.6 * model, -10, 10)


def longest_steps(sizes: jax.Array, norm: jax.Array, state: Rates) -> jax.Array:
    """L: the limit on a step's root mean square, from that of the leaf.

    A model that starts far too small must be able to outgrow it. A leaf's own growth would not
    do: under a bound on the norm, the layers would take it from each other in turn.
    """
    growth = jnp.maximum(_tree.ratio(norm - state.model_norms, norm), 0)
    return 3e-4 + (0.003 + 2 / _age(state) + growth / 4) * sizes


def in_effect(z: jax.Array, steps: jax.Array, longest: jax.Array, state: Rates) -> jax.Array:
    """The rates to move from. One that is above the limit falls from the limit."""
    allowed = _tree.ratio(longest, jnp.minimum(steps, state.usual_steps), state.rates)
    return jnp.where(z > 0, jnp.minimum(state.rates, allowed), state.rates)


def next_rates(z: jax.Array, steps: jax.Array, longest: jax.Array, state: Rates) -> jax.Array:
    """η′: rates that have moved against z, and have not risen past the limit on a step.

    While the base's step is unlike its usual one, as in a warm-up or a decay, they move less, or
    they would undo the schedule.
    """
    larger = jnp.maximum(steps, state.usual_steps)
    steady = _tree.ratio(jnp.minimum(steps, state.usual_steps), larger)
    wanted = state.rates * jnp.exp(-0.3 * steady * z / jnp.sqrt(_age(state) + 5))
    return jnp.minimum(wanted, jnp.maximum(_tree.ratio(longest, larger), state.rates))


def widest_stretch(state: Rates) -> jax.Array:
    """The largest share by which one round may lengthen or shorten the way."""
    return 0.008 + 2 / _age(state)
