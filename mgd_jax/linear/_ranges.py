"""Where a column's values lie, kept so that no single value can spoil it. All is elementwise.

The thresholds that switch something are irrational. Whole numbers could meet a round one exactly,
and then rounding would decide differently in other units.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _tree

# In multiples of the reach: where a value starts to lose trust, and where it counts as missing.
_WILD, _ABSURD = 4, math.exp(5)
_CREEP = math.exp(-3)  # A step below this part of the reach is small.
_FADING = 0.999
_MOST_WILDS, _MOST_EARLY_STRIDES = 5, 8


class Range(NamedTuple):
    """A column so far. All zeros is one that has not been seen.

    Attributes:
        tally: The number of values.
        center: Their mean.
        reach: The farthest that one lay from the center. It fades as the column moves.
        last: The latest value.
        strides: The number of large steps from one value to the next.
        creeps: The number of small ones.
        wilds: The number of wild values since the last that was not.
    """

    tally: jax.Array
    center: jax.Array
    reach: jax.Array
    last: jax.Array
    strides: jax.Array
    creeps: jax.Array
    wilds: jax.Array

    @classmethod
    def unseen(cls, shape: tuple[int, ...]) -> "Range":
        """Columns before their first value."""
        return cls(*[jnp.zeros(shape)] * len(cls._fields))


class Reading(NamedTuple):
    """A value, as its column's range sees it.

    Attributes:
        deviation: Its way from the center, or 0 if it is missing or the first.
        trust: 1, or less for a wild value. It multiplies the row's weight.
        plausible: The deviation, or 0 if it is absurd.
    """

    deviation: jax.Array
    trust: jax.Array
    plausible: jax.Array


def judge(reaches: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The trust in a value that is so many reaches from the center, and whether it is absurd."""
    return (_WILD / jnp.maximum(reaches, _WILD)) ** 2, reaches > _ABSURD


def read(seen: Range, value: jax.Array, is_centered: ArrayLike = True) -> Reading:
    """Compares a value, or NaN, with those before it. An uncentered column is measured from 0."""
    is_first = (seen.tally == 0) & is_centered
    deviation = jnp.where(jnp.isfinite(value) & ~is_first, value - seen.center, 0)
    trust, is_absurd = judge(_tree.ratio(jnp.abs(deviation), seen.reach))
    return Reading(deviation, trust, jnp.where(is_absurd, 0, deviation))


def extend(
    seen: Range, value: jax.Array, reading: Reading, is_centered: ArrayLike = True
) -> tuple[Range, jax.Array]:
    """The range after one more value, and whether it has started over.

    Nothing could tell that a column's first move was wild. It shows later, when the reach rests on
    a few excursions and the many other steps were small. A range also starts over when its
    column has moved far away and stays there.
    """
    distance, step = jnp.abs(reading.deviation), jnp.abs(value - seen.last)
    moves = (step > 0) & ((seen.tally > 0) | jnp.logical_not(is_centered))
    is_stride = step > _CREEP * seen.reach
    # Wild values that keep coming are the new normal, so each doubles the reach.
    admitted = jnp.maximum(distance * reading.trust, jnp.minimum(distance, 2 * seen.reach))
    mean = seen.center + reading.deviation * reading.trust / (seen.tally + 1)
    anchor = jnp.where(is_centered, value, 0)
    longer = Range(
        tally=seen.tally + 1,
        center=jnp.where((seen.tally > 0) & is_centered, mean, anchor),
        reach=jnp.maximum(jnp.where(moves, _FADING, 1) * seen.reach, admitted),
        last=anchor,
        strides=seen.strides + (moves & is_stride),
        creeps=seen.creeps + (moves & ~is_stride),
        wilds=jnp.where(reading.trust < 1, seen.wilds + 1, 0),
    )
    is_known = ~jnp.isnan(value)
    has_crept = longer.creeps >= 3 + 5 * jnp.maximum(longer.strides - 2, 0)
    was_wild = has_crept & (longer.strides <= _MOST_EARLY_STRIDES)
    starts_over = is_known & (was_wild | (longer.wilds > _MOST_WILDS))
    anew = Range.unseen(())._replace(tally=jnp.ones(()), center=anchor, last=anchor)
    longer = optax.tree.where(starts_over, _tree.cast_like(anew, longer), longer)
    return optax.tree.where(is_known, longer, seen), starts_over
