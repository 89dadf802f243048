"""What the loss values have shown so far: which of them to believe, and how noisy they are.

A radius is given as a `part` of the domain's size, and a slope is a difference of losses over that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree

_WILD = 10  # So many times the largest ordinary change of the loss.
_PATIENCE = 8  # Doubtful rounds in a row that are no longer chance.
_CLEAR = 4  # A difference should be so many times its noise.
_PROBE = 1 / 256  # A probe's radius, over that for exact losses.


class Gauge(NamedTuple):
    """The state.

    Attributes:
        level: The last ordinary loss, rounded. Others are measured from it, to keep their digits.
        peak: The largest ordinary slope.
        doubts: How many rounds in a row had a failed or wild value.
        slope: The mean size of recent slopes, noise and all.
        noise: The mean size of the noise in a difference of two losses.
        window: About how many rounds' points the params are the mean of.
        lag: The params less the optimizer's own point, or None if they are never a mean.
    """

    level: jax.Array
    peak: jax.Array
    doubts: jax.Array
    slope: jax.Array
    noise: jax.Array
    window: jax.Array
    lag: Tree


def begin(start: Tree, averages: bool) -> Gauge:
    """The gauge before any value."""
    zero = jnp.zeros((), _tree.float_dtype(start))
    lag = optax.tree.zeros_like(start) if averages else None
    return Gauge(zero, zero, zero, zero, zero, zero + 1, lag)


def difference(first: ArrayLike, second: ArrayLike, dtype: jnp.dtype) -> jax.Array:
    """Subtracts before it rounds, since a loss may come in float64 and lie far from 0."""
    if _checks.is_traced((first, second)):
        wide = jnp.promote_types(_tree.float_dtype((first, second)), dtype)
        return (jnp.asarray(first, wide) - jnp.asarray(second, wide)).astype(dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        return jnp.asarray((np.asarray(first, float) - np.asarray(second, float)).astype(dtype))


def _record(gauge: Gauge, change: jax.Array, part: jax.Array, counts: jax.Array) -> Gauge:
    size = jnp.where(counts, jnp.abs(jax.lax.stop_gradient(change / part)), gauge.slope)
    slope = gauge.slope + (size - gauge.slope) * jnp.where(gauge.slope > 0, 1 / 16, 1)
    return gauge._replace(peak=jnp.maximum(gauge.peak, size), slope=slope)


def judge_pair(
    gauge: Gauge, values: list[ArrayLike], change: jax.Array, part: jax.Array, is_probe: jax.Array
) -> tuple[jax.Array, jax.Array, Gauge]:
    """The change between two values that is to be learned, whether it is, and the next gauge.

    A penalty puts one value far off the level, or both at one height. A rare steep round moves
    both, and they differ. After many doubts in a row, the point must be in a region that fails,
    and it is pushed towards the lower value.
    """
    gaps = jnp.stack([difference(value, gauge.level, change.dtype) for value in values])
    gaps = jax.lax.stop_gradient(jnp.where(jnp.isfinite(gaps), gaps, jnp.inf))
    nearer, farther, usual = jnp.abs(gaps).min(), jnp.abs(gaps).max(), gauge.peak * part
    is_lopsided = (nearer + usual > 0) & (farther / _WILD > jnp.maximum(nearer, usual))
    is_plateau = (change == 0) & (usual > 0) & (gaps.min() / _WILD > usual)
    is_ordinary = jnp.isfinite(change) & ~is_lopsided & ~is_plateau

    escapes = ~is_ordinary & (gauge.doubts >= _PATIENCE) & (gaps[0] != gaps[1])
    push = jnp.where(gaps[0] > gaps[1], 1, -1) * jnp.where(usual > 0, usual, nearer)
    gauge = _record(gauge, change, part, is_ordinary & ~is_probe)._replace(
        level=gauge.level + jnp.where(is_ordinary & (change != 0), gaps.min(), 0),
        doubts=jnp.where(is_ordinary, 0, gauge.doubts + 1),
    )
    return jnp.where(escapes, push, change), is_ordinary | escapes, gauge


def judge_one(
    gauge: Gauge, value: ArrayLike, baseline: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, Gauge]:
    """The value less the running mean, whether to learn from it, and the next mean and gauge.

    After many doubts in a row, the mean starts over.
    """
    dtype, part = baseline.dtype, part_for_one(count)
    change, size = difference(value, gauge.level, dtype) - baseline, difference(value, 0, dtype)
    # Until there is a slope to go by, the smaller of the first two values is the ordinary one.
    is_early, is_smaller = gauge.peak == 0, jnp.abs(size) < jnp.abs(gauge.level)
    usual = jnp.where(is_early, jnp.minimum(jnp.abs(size), jnp.abs(gauge.level)), gauge.peak * part)
    # No second value vouches for this one, and the first few say little of what is usual.
    is_wild = (usual > 0) & (jnp.abs(change) / _WILD > usual * jnp.where(count < 32, 1000, 3))
    is_first = is_early & (gauge.level == 0) & (baseline == 0)
    starts = is_first | (is_wild & ((is_early & is_smaller) | (gauge.doubts >= _PATIENCE)))
    starts &= jnp.isfinite(size)
    is_usable = jnp.isfinite(change) & ~is_wild & ~starts

    level = jax.lax.stop_gradient(jnp.where(is_usable | starts, size, gauge.level))
    behind = jnp.where(is_usable, change, 0) * (1 - 1 / jnp.minimum(count, 10))
    baseline = jnp.where(is_usable | starts, difference(value, level, dtype) - behind, baseline)
    doubts = jnp.where(is_usable | starts, 0, gauge.doubts + 1)
    gauge = _record(gauge, change, part, is_usable)._replace(level=level, doubts=doubts)
    return change, is_usable, baseline, gauge


def part_for_one(count: jax.Array) -> jax.Array:
    """The part when a round has a single value."""
    return count**-0.25 / 2


def narrowest(count: jax.Array) -> jax.Array:
    """The part for exact losses. Any closer, their difference would be mostly rounding."""
    return jnp.maximum(count**-0.5 / 4, 3 * jnp.finfo(count.dtype).eps ** 0.5)


def part_for(gauge: Gauge, count: jax.Array, farthest: float) -> tuple[jax.Array, jax.Array]:
    """The least part at which a slope stands clear of the noise, and whether noise drowns it.

    The bias of a difference grows as its radius cubed, so the most is the cube root of the noise
    over the loss's range, and falls as in Spall's SPSA. In a region that fails, the part doubles.
    """
    wanted = _CLEAR * _tree.ratio(gauge.noise, gauge.slope)
    balanced = 1.5 * jnp.cbrt(_tree.ratio(gauge.noise, gauge.peak))
    most = jnp.maximum(farthest * jnp.minimum(balanced, 0.5) * count**-0.1, narrowest(count))
    part = jnp.clip(wanted, narrowest(count), most) * 2 ** jnp.clip(gauge.doubts - _PATIENCE, 0, 32)
    return jax.lax.stop_gradient(jnp.minimum(part, farthest / 2)), wanted > 1.5 * most


def probe(rounds: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether this is round 4, 9, 16 or so on, and the part at which those measure the noise."""
    root = jnp.round(jnp.sqrt(count)).astype(rounds.dtype)
    return (root > 1) & (root * root == rounds + 1), _PROBE * narrowest(count)


def record_noise(gauge: Gauge, change: jax.Array, part: jax.Array, count: jax.Array) -> Gauge:
    """Noise is as much of a probe's change as no slope explains."""
    noise = jnp.maximum(jnp.abs(jax.lax.stop_gradient(change)) - 4 * part * gauge.peak, 0)
    probes = jnp.clip(jnp.sqrt(count) - 1, 1, 16)
    return gauge._replace(noise=gauge.noise + (noise - gauge.noise) / probes)


def average(gauge: Gauge, step: Tree, is_drowned: jax.Array, count: jax.Array) -> Gauge:
    """While noise drowns the slopes, the params become a mean of ever more of the points."""
    grown = jnp.minimum(gauge.window + 0.25, 2 * count ** (2 / 3))
    window = jnp.maximum(jnp.where(is_drowned, grown, 0.8 * gauge.window), 1)
    lag = optax.tree.scale(1 - 1 / window, optax.tree.sub(gauge.lag, step))
    return gauge._replace(window=window, lag=lag)
