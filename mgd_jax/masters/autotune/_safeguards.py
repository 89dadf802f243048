"""What `autotune` adds to MGD so that it holds on networks. docs/algorithms.md has the reasons.

Slopes and step sizes have a row for each leaf, and a column for each optimizer.
"""

import jax
import jax.numpy as jnp

from mgd_jax._core import _tree
from mgd_jax.masters.autotune._state import Tuning

_TRAIL = 0.05
_PULL = 4.0
_BORROWED = 0.45
_EARLY_ROUNDS = 300
_OUTLIER = 10.0
_MEMORY = 50


def is_moving(slopes: jax.Array, step_sizes: jax.Array, tuning: Tuning) -> jax.Array:
    """Whether each leaf has a gradient and a step. A schedule may end at 1e-7 in place of 0."""
    negligible = 1e-6 * jnp.minimum(tuning.largest_steps, tuning.divisors)
    return jnp.any((slopes != 0) & (step_sizes > negligible), axis=1)


def _limit(tuning: Tuning) -> jax.Array:
    """The largest ordinary slope. An optimizer that has only just started has no limit."""
    return jnp.where(tuning.largest_slopes > 0, _OUTLIER * tuning.largest_slopes, jnp.inf)


def is_outlier(slopes: jax.Array, step_sizes: jax.Array, tuning: Tuning) -> jax.Array:
    """Whether a slope is far beyond all earlier ones, as after a corrupt batch.

    If the step has exploded too, the rate may be to blame, and must hear of it.
    """
    wild = jnp.abs(slopes) > _limit(tuning)
    bounded = step_sizes < _OUTLIER * tuning.largest_steps
    return (tuning.rounds > _MEMORY) & jnp.any(wild & bounded, axis=1)


def record(slopes: jax.Array, outlier: jax.Array, tuning: Tuning) -> Tuning:
    """Counts a round. An outlier counts as the least slope that would have been one."""
    sizes = jnp.abs(slopes)
    sizes = jnp.where(outlier[:, None], jnp.minimum(sizes, _limit(tuning)), sizes)
    share = 1 / jnp.minimum(tuning.rounds + 1, _MEMORY).astype(sizes.dtype)
    return tuning._replace(
        largest_slopes=jnp.maximum(tuning.largest_slopes, sizes),
        mean_slopes=tuning.mean_slopes + share[:, None] * (sizes - tuning.mean_slopes),
        rounds=jnp.minimum(tuning.rounds, 2**30) + jnp.any(slopes != 0, axis=1),
    )


def _age(tuning: Tuning) -> jax.Array:
    return jnp.maximum(tuning.rounds, 1).astype(tuning.rates.dtype)


def _model_slopes(slopes: jax.Array, usable: jax.Array, tuning: Tuning) -> jax.Array:
    """The slope along all leaves' ηΔ at once, in units of its usual size."""
    sizes = jnp.where(usable, tuning.rates * tuning.mean_slopes, 0)
    total = jnp.sum(tuning.rates * slopes, axis=0, where=usable)
    return _tree.ratio(total, jax.vmap(_tree.norm, 1)(sizes))[None]


def _pull(usable: jax.Array, tuning: Tuning) -> jax.Array:
    """A slope that draws each rate to the leaves' mean, in units of the leaf's usual one.

    Leaves with steep slopes have more say. So have young ones, lest a layer that is unfrozen take
    the rate that the others learned without it.
    """
    logs = jnp.log(jnp.where(usable, tuning.rates * tuning.divisors, 1))
    age = _age(tuning)[:, None]
    say = jnp.where(usable, tuning.mean_slopes / age**2, 0)
    mean = _tree.ratio(jnp.sum(say * logs, 0, keepdims=True), jnp.sum(say, 0, keepdims=True))
    # Both clips let a leaf with clear evidence go its own way, however far that is.
    return jnp.clip(_PULL * jnp.clip(logs - mean, -1.5, 1.5) / jnp.sqrt(age), -0.5, 0.5)


def pool(slopes: jax.Array, learning: jax.Array, tuning: Tuning) -> jax.Array:
    """The slopes to learn from. At first they borrow from the model's, and later feel a pull.

    A leaf whose rate is below the others' borrows under half, so it can always overrule them.
    """
    usable = learning[:, None] & (tuning.rates > 0)
    early = _EARLY_ROUNDS / (_EARLY_ROUNDS + _age(tuning)[:, None])
    borrowed = tuning.mean_slopes * _model_slopes(slopes, usable, tuning) - slopes
    pull = _pull(usable, tuning)
    borrowed *= jnp.where(pull > 1e-3, 1, _BORROWED)  # Rounding must not break a tie.
    return slopes + jnp.where(usable, early * borrowed + (1 - early) * tuning.mean_slopes * pull, 0)


def step_shares(step_sizes: jax.Array, tuning: Tuning) -> jax.Array:
    """The share of each step to take, so that it is at most ten times Adam's usual one.

    On a network, SGD can explode faster than any rate can fall.
    """
    longest = _OUTLIER * tuning.divisors
    return longest / jnp.maximum(jnp.nan_to_num(step_sizes, posinf=0), longest)


def trailing(tuning: Tuning) -> jax.Array:
    """The share of Δ that is kept as the anchor trails the point."""
    return 1 - _TRAIL / _age(tuning)
