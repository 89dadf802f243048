"""A running mean and scale for each column, which no outlier can spoil. All is elementwise.

The thresholds that switch something are irrational. Whole numbers could meet a round one exactly,
and then rounding would decide differently in other units.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _plain, _tree

# In multiples of `max_deviation`: where a value becomes an outlier, and where it counts as missing.
_OUTLIER, _MISSING = 4, math.exp(5)
_SMALL_STEP = math.exp(-3)  # As a share of `max_deviation`.
_DECAY = 0.999
_LONGEST_RUN, _MOST_EARLY_JUMPS = 5, 8


@_plain.saved
class Scaler(NamedTuple):
    """What is known of a column's values. All zeros is a column that has not been seen.

    Attributes:
        count: The number of values.
        mean: Their mean.
        max_deviation: The farthest that one lay from the mean. It decays as the column moves.
        last: The latest value.
        large_steps: The number of large steps from one value to the next.
        small_steps: The number of small ones.
        outlier_run: The number of outliers since the last value that was none.
    """

    count: jax.Array  # type: ignore[assignment]  # It hides the tuple's method.
    mean: jax.Array
    max_deviation: jax.Array
    last: jax.Array
    large_steps: jax.Array
    small_steps: jax.Array
    outlier_run: jax.Array

    @classmethod
    def unseen(cls, shape: tuple[int, ...]) -> "Scaler":
        """Columns before their first value."""
        return cls(*[jnp.zeros(shape)] * len(cls._fields))


class Deviation(NamedTuple):
    """A value's distance from its column's mean.

    Attributes:
        raw: The value less the mean, or 0 if it is missing or the first.
        weight: 1, or less for an outlier. It multiplies the row's weight.
        kept: `raw`, or 0 if it is so far out that it counts as missing.
    """

    raw: jax.Array
    weight: jax.Array
    kept: jax.Array


def outlier_weight(multiples: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weight of a value that lies so many `max_deviation`s out, and if it counts as missing."""
    return (_OUTLIER / jnp.maximum(multiples, _OUTLIER)) ** 2, multiples > _MISSING


def deviation(seen: Scaler, value: jax.Array, is_centered: ArrayLike = True) -> Deviation:
    """Compares a value, or NaN, with those before it. An uncentered column is measured from 0."""
    is_first = (seen.count == 0) & is_centered
    raw = jnp.where(jnp.isfinite(value) & ~is_first, value - seen.mean, 0)
    weight, is_missing = outlier_weight(_tree.ratio(jnp.abs(raw), seen.max_deviation))
    return Deviation(raw, weight, jnp.where(is_missing, 0, raw))


def extend(
    seen: Scaler, value: jax.Array, found: Deviation, is_centered: ArrayLike = True
) -> tuple[Scaler, jax.Array]:
    """The scaler after one more value, and whether it has been reset.

    Nothing could tell that a column's first move was an outlier. It shows later, when the scale
    rests on a few jumps and the many other steps were small. A scaler is also reset when its column
    has moved far away and stays there.
    """
    distance, step = jnp.abs(found.raw), jnp.abs(value - seen.last)
    moves = (step > 0) & ((seen.count > 0) | jnp.logical_not(is_centered))
    is_large = step > _SMALL_STEP * seen.max_deviation
    # Outliers that keep coming are the new normal, so each doubles the scale.
    admitted = jnp.maximum(distance * found.weight, jnp.minimum(distance, 2 * seen.max_deviation))
    mean = seen.mean + found.raw * found.weight / (seen.count + 1)
    origin = jnp.where(is_centered, value, 0)
    longer = Scaler(
        count=seen.count + 1,
        mean=jnp.where((seen.count > 0) & is_centered, mean, origin),
        max_deviation=jnp.maximum(jnp.where(moves, _DECAY, 1) * seen.max_deviation, admitted),
        last=origin,
        large_steps=seen.large_steps + jnp.where(moves & is_large, 1, 0),
        small_steps=seen.small_steps + jnp.where(moves & ~is_large, 1, 0),
        outlier_run=jnp.where(found.weight < 1, seen.outlier_run + 1, 0),
    )
    is_known = ~jnp.isnan(value)
    is_calm = longer.small_steps >= 3 + 5 * jnp.maximum(longer.large_steps - 2, 0)
    began_with_outliers = is_calm & (longer.large_steps <= _MOST_EARLY_JUMPS)
    resets = is_known & (began_with_outliers | (longer.outlier_run > _LONGEST_RUN))
    anew = Scaler.unseen(())._replace(count=jnp.ones(()), mean=origin, last=origin)
    longer = optax.tree.where(resets, _tree.cast_like(anew, longer), longer)
    return optax.tree.where(is_known, longer, seen), resets
