"""A running mean and scale for each column, which no outlier can spoil. All is elementwise.

One ratio decides what is out of scale. A value is an *outlier* if it lies over `_FAR` times as far
from the mean as any before it. It is clipped there, and its row counts for less. If the scale turns
out not to describe the column, the scaler *restarts*:

    what has come                            it shows that              the slope
    six outliers, the last two together      the column has moved       stays
    a value back where it had been           that was an outage         stays
    many outliers, the last two apart        the column has widened     is forgotten
    a few jumps, then many tiny steps        it began with outliers     is forgotten

The thresholds are irrational. Whole numbers could meet a round one exactly, and then rounding would
decide differently in other units.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _plain, _tree

_FAR = math.exp(3)
_DECAY = 0.999  # Of a feature's scale and of its number of outliers, with each value.
_MOST_EARLY_JUMPS = 8
_SETTLED = 50  # A restart after so many values throws away something worth a warning.
_ROUNDING = 4  # A step of so many units in the last place is none.
_FEW = 5.5  # More outliers than this are no accident.


@_plain.saved
class Scaler(NamedTuple):
    """What is known of a column's values. All zeros is a column that has not been seen.

    Attributes:
        count: The number of values.
        mean: Their mean.
        max_deviation: The farthest that one lay from the mean. It decays as the column moves.
        last: The latest value.
        large_steps: The number of steps from one value to the next that were not tiny.
        small_steps: The number of tiny ones.
        outliers: The number of recent outliers.
        former_mean: The mean from which the column has moved away, or 0.
    """

    count: jax.Array  # type: ignore[assignment]  # It hides the tuple's method.
    mean: jax.Array
    max_deviation: jax.Array
    last: jax.Array
    large_steps: jax.Array
    small_steps: jax.Array
    outliers: jax.Array
    former_mean: jax.Array

    @classmethod
    def unseen(cls, shape: tuple[int, ...]) -> "Scaler":
        """Columns before their first value."""
        return cls(*[jnp.zeros(shape)] * len(cls._fields))


class Deviation(NamedTuple):
    """A value's distance from its column's mean.

    Attributes:
        value: The value, or the last one if the two differ only by rounding.
        raw: The value less the mean, or 0 if it is missing or the first.
        clipped: `raw`, or for an outlier the nearest deviation that would be none.
        weight: (clipped/raw)². It multiplies the row's weight.
    """

    value: jax.Array
    raw: jax.Array
    clipped: jax.Array
    weight: jax.Array

    def unless(self, is_void: jax.Array) -> "Deviation":
        """That of a missing value, if `is_void`."""
        blank = jnp.nan, 0, 0, 1
        return Deviation(*(jnp.where(is_void, *pair) for pair in zip(blank, self, strict=True)))


class Restart(NamedTuple):
    """Whether a value has restarted its scaler, and why.

    Attributes:
        moved: The column is elsewhere, at the same scale.
        widened: Its scale was too small.
        narrowed: Its scale came of its first moves, which nothing could tell to be outliers.
        is_late: Whether the scaler had seen many values.
    """

    moved: jax.Array
    widened: jax.Array
    narrowed: jax.Array
    is_late: jax.Array

    @property
    def happened(self) -> jax.Array:
        return self.moved | self.rescaled

    @property
    def rescaled(self) -> jax.Array:
        return self.widened | self.narrowed


def outlier_weight(multiples: jax.Array) -> jax.Array:
    """The weight of a value that lies so many `max_deviation`s from the mean."""
    return (_FAR / jnp.maximum(multiples, _FAR)) ** 2


def deviation(seen: Scaler, value: jax.Array, is_centered: ArrayLike = True) -> Deviation:
    """Compares a value, or NaN, with those before it. An uncentered column is measured from 0."""
    rounding = _ROUNDING * float(jnp.finfo(seen.last.dtype).eps) * jnp.abs(seen.last)
    value = jnp.where(jnp.abs(value - seen.last) <= rounding, seen.last, value)
    is_first = (seen.count == 0) & is_centered
    raw = jnp.where(jnp.isfinite(value) & ~is_first, value - seen.mean, 0)
    bound = _FAR * seen.max_deviation
    clipped = jnp.where(bound > 0, jnp.clip(raw, -bound, bound), raw)
    weight = outlier_weight(_tree.ratio(jnp.abs(raw), seen.max_deviation))
    return Deviation(value, raw, clipped, weight)


def extend(
    seen: Scaler, found: Deviation, is_centered: ArrayLike = True, is_target: bool = False
) -> tuple[Scaler, Restart]:
    """The scaler after one more value. A value of NaN changes nothing.

    A feature widens only after many recent outliers, so it may have a code such as −9999 in one row
    of a hundred. A target widens after a few, however far apart, or its mean would be biased.
    """
    many, decay = (_FEW, 1.0) if is_target else (_FAR, _DECAY)
    value, bound, is_outlier = found.value, _FAR * seen.max_deviation, found.weight < 1
    step, origin = jnp.abs(value - seen.last), jnp.where(is_centered, value, 0)
    moves = (step > 0) & ((seen.count > 0) | jnp.logical_not(is_centered))
    is_large, is_leap = _FAR * step > seen.max_deviation, step > bound
    # Outliers that stay together tell of a new place, and not of a new scale.
    admitted = jnp.where(is_outlier & ~is_leap, 0, jnp.abs(found.raw) * found.weight)
    mean = seen.mean + found.clipped * found.weight / (seen.count + 1)
    longer = Scaler(
        count=seen.count + 1,
        mean=jnp.where((seen.count > 0) & is_centered, mean, origin),
        max_deviation=jnp.maximum(jnp.where(moves, decay, 1) * seen.max_deviation, admitted),
        last=origin,
        large_steps=seen.large_steps + jnp.where(moves & is_large, 1, 0),
        small_steps=seen.small_steps + jnp.where(moves & ~is_large, 1, 0),
        outliers=decay * seen.outliers + jnp.where(is_outlier, 1, 0),
        former_mean=seen.former_mean,
    )

    is_known = ~jnp.isnan(value)
    is_back = is_outlier & (seen.former_mean != 0) & (jnp.abs(value - seen.former_mean) <= bound)
    persists = is_outlier & ~is_back & (longer.outliers > jnp.where(is_leap, many, _FEW))
    is_calm = longer.small_steps >= 3 + 5 * jnp.maximum(longer.large_steps - 2, 0)
    narrowed = is_known & ~is_outlier & is_calm & (longer.large_steps <= _MOST_EARLY_JUMPS)
    left = persists & ~is_leap
    restart = Restart(left | is_back, persists & is_leap, narrowed, seen.count > _SETTLED)

    zero = jnp.zeros_like(longer.mean)
    anew = Scaler(
        count=zero + 1,
        mean=jnp.where(narrowed, origin, jnp.where(is_back, seen.former_mean, seen.last)),
        max_deviation=jnp.where(narrowed, 0, jnp.where(restart.widened, step, seen.max_deviation)),
        last=origin,
        large_steps=jnp.where(narrowed, zero, _MOST_EARLY_JUMPS + 1),
        small_steps=zero,
        outliers=zero,
        former_mean=jnp.where(left, seen.mean, 0),
    )
    longer = optax.tree.where(restart.happened, _tree.cast_like(anew, longer), longer)
    return optax.tree.where(is_known, longer, seen), restart
