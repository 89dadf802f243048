"""Running statistics of the loss values, which reject outliers and set the radius by the noise.

Here a radius is relative to the domain's size, and a slope is a difference of losses over that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree

_OUTLIER = 10  # An outlier is so many times the largest accepted change of the loss.
_PATIENCE = 8  # So many rejected rounds in a row are no longer isolated outliers.
_SIGNAL_TO_NOISE = 4  # A difference should be so many times its noise.
_PROBE_RATIO = 1 / 256  # A probe's radius, over that for exact losses.


class Gauge(NamedTuple):
    """Running statistics of the loss values.

    Attributes:
        level: The last accepted loss, rounded. Others are measured from it, to keep precision.
        peak: The largest accepted slope.
        doubts: How many rounds in a row were rejected, for an outlier or a non-finite value.
        slope: The mean size of recent slopes, noise and all.
        noise: The mean size of the noise in a difference of two losses.
        window: The length of the moving average of the iterates that gives the params.
        lag: That average less the optimizer's own point, or None if there is no averaging.
    """

    level: jax.Array
    peak: jax.Array
    doubts: jax.Array
    slope: jax.Array
    noise: jax.Array
    window: jax.Array
    lag: Tree


def begin(start: Tree, averages: bool) -> Gauge:
    """The statistics before any value."""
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


def _record(stats: Gauge, change: jax.Array, radius: jax.Array, counts: jax.Array) -> Gauge:
    size = jnp.where(counts, jnp.abs(jax.lax.stop_gradient(change / radius)), stats.slope)
    slope = stats.slope + (size - stats.slope) * jnp.where(stats.slope > 0, 1 / 16, 1)
    return stats._replace(peak=jnp.maximum(stats.peak, size), slope=slope)


def screen_pair(
    stats: Gauge, values: list[ArrayLike], change: jax.Array, radius: jax.Array, is_probe: jax.Array
) -> tuple[jax.Array, jax.Array, Gauge]:
    """The difference of two values to learn from, whether to use it, and the next statistics.

    A penalty puts one value far from the last loss, or both at one height. A rare steep round moves
    both, and they differ. After many rejections in a row, the point must be in a region that fails,
    and it is pushed towards the lower value.
    """
    gaps = jnp.stack([difference(value, stats.level, change.dtype) for value in values])
    gaps = jax.lax.stop_gradient(jnp.where(jnp.isfinite(gaps), gaps, jnp.inf))
    nearer, farther, expected = (jnp.abs(gaps).min(), jnp.abs(gaps).max(), stats.peak * radius)
    has_outlier = (nearer + expected > 0) & (farther / _OUTLIER > jnp.maximum(nearer, expected))
    is_plateau = (change == 0) & (expected > 0) & (gaps.min() / _OUTLIER > expected)
    is_inlier = jnp.isfinite(change) & ~has_outlier & ~is_plateau

    escapes = ~is_inlier & (stats.doubts >= _PATIENCE) & (gaps[0] != gaps[1])
    push = jnp.where(gaps[0] > gaps[1], 1, -1) * jnp.where(expected > 0, expected, nearer)
    stats = _record(stats, change, radius, is_inlier & ~is_probe)._replace(
        level=stats.level + jnp.where(is_inlier & (change != 0), gaps.min(), 0),
        doubts=jnp.where(is_inlier, 0, stats.doubts + 1),
    )
    return jnp.where(escapes, push, change), is_inlier | escapes, stats


def screen_one(
    stats: Gauge, value: ArrayLike, baseline: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, Gauge]:
    """The value less the running mean, whether to use it, and the next mean and statistics.

    After many rejections in a row, the mean starts over.
    """
    dtype, radius = baseline.dtype, one_point_radius(count)
    change, size = difference(value, stats.level, dtype) - baseline, difference(value, 0, dtype)
    # Until there is a slope to go by, the smaller of the first two values is the inlier.
    is_early, is_smaller = stats.peak == 0, jnp.abs(size) < jnp.abs(stats.level)
    expected = jnp.where(
        is_early, jnp.minimum(jnp.abs(size), jnp.abs(stats.level)), stats.peak * radius
    )
    # No second value confirms this one, and the first few say little of what is usual.
    is_outlier = (expected > 0) & (
        jnp.abs(change) / _OUTLIER > expected * jnp.where(count < 32, 1000, 3)
    )
    is_first = is_early & (stats.level == 0) & (baseline == 0)
    starts = is_first | (is_outlier & ((is_early & is_smaller) | (stats.doubts >= _PATIENCE)))
    starts &= jnp.isfinite(size)
    is_usable = jnp.isfinite(change) & ~is_outlier & ~starts

    last_loss = jax.lax.stop_gradient(jnp.where(is_usable | starts, size, stats.level))
    behind = jnp.where(is_usable, change, 0) * (1 - 1 / jnp.minimum(count, 10))
    baseline = jnp.where(is_usable | starts, difference(value, last_loss, dtype) - behind, baseline)
    failures = jnp.where(is_usable | starts, 0, stats.doubts + 1)
    stats = _record(stats, change, radius, is_usable)._replace(level=last_loss, doubts=failures)
    return change, is_usable, baseline, stats


def one_point_radius(count: jax.Array) -> jax.Array:
    """t^(−¼)/2, the radius when a round has a single value."""
    return count**-0.25 / 2


def noiseless_radius(count: jax.Array) -> jax.Array:
    """max(1/(4√t), 3√ε), the radius for exact losses. Below 3√ε a difference is mostly rounding."""
    return jnp.maximum(count**-0.5 / 4, 3 * jnp.finfo(count.dtype).eps ** 0.5)


def two_point_radius(stats: Gauge, count: jax.Array, limit: float) -> tuple[jax.Array, jax.Array]:
    """The least radius with enough signal to noise, and whether even the largest has too little.

    The bias of a difference grows as its radius cubed, so the most is the cube root of the noise
    over the loss's range, and falls as in Spall's SPSA. In a region that fails, the radius doubles.
    """
    wanted = _SIGNAL_TO_NOISE * _tree.ratio(stats.noise, stats.slope)
    balanced = 1.5 * jnp.cbrt(_tree.ratio(stats.noise, stats.peak))
    most = jnp.maximum(limit * jnp.minimum(balanced, 0.5) * count**-0.1, noiseless_radius(count))
    radius = jnp.clip(wanted, noiseless_radius(count), most)
    radius *= 2 ** jnp.clip(stats.doubts - _PATIENCE, 0, 32)
    return jax.lax.stop_gradient(jnp.minimum(radius, limit / 2)), wanted > 1.5 * most


def probe(rounds: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether this is round 4, 9, 16 or so on, and the radius at which those measure the noise."""
    root = jnp.round(jnp.sqrt(count)).astype(rounds.dtype)
    return (root > 1) & (root * root == rounds + 1), _PROBE_RATIO * noiseless_radius(count)


def record_noise(stats: Gauge, change: jax.Array, radius: jax.Array, count: jax.Array) -> Gauge:
    """Noise is as much of a probe's change as no slope explains."""
    noise = jnp.maximum(jnp.abs(jax.lax.stop_gradient(change)) - 4 * radius * stats.peak, 0)
    probes = jnp.clip(jnp.sqrt(count) - 1, 1, 16)
    return stats._replace(noise=stats.noise + (noise - stats.noise) / probes)


def average(stats: Gauge, step: Tree, is_noise_dominated: jax.Array, count: jax.Array) -> Gauge:
    """Iterate averaging, over a window that grows while noise dominates the slopes."""
    grown = jnp.minimum(stats.window + 0.25, 2 * count ** (2 / 3))
    window = jnp.maximum(jnp.where(is_noise_dominated, grown, 0.8 * stats.window), 1)
    lag = optax.tree.scale(1 - 1 / window, optax.tree.sub(stats.lag, step))
    return stats._replace(window=window, lag=lag)
