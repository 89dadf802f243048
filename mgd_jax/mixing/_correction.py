"""The Kalman filters of `correct=True`.

Each predicts how far the target is from the mean forecast, from a constant and from how far each
forecast is. The constant's coefficient, the bias, comes first, so that newcomers go at the end.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _plain, _tree
from mgd_jax.mixing._table import Table
from mgd_jax.predictors import _filters
from mgd_jax.predictors._base import Advice, Experts
from mgd_jax.predictors._filters import Bank, Filters, MeasurementUpdate, Rescaling, Variances
from mgd_jax.predictors._loss_scale import running_size
from mgd_jax.predictors._losses import Loss, Target

# The prior variances of each weight and of the bias: six without process noise, and six with it.
_WEIGHTS, _BIASES = np.tile([[0, 0, 0.1, 1, 10, 1000], [0.1, 1, 0.01, 0.1, 1, 1]], 2)
SIZE = len(_BIASES)
_NOISE = np.repeat([0, 0.01], SIZE // 2)
_BANK = Bank(_WEIGHTS, _NOISE * _WEIGHTS.clip(max=1), _BIASES, _NOISE * _BIASES.clip(max=1))
_CLIP = 8  # No value counts for more than so many times the usual size.
_WIDE = 256  # With more forecasters, the filters keep only their covariances' diagonals.


@_plain.saved
class CorrectionState(NamedTuple):
    """The filters, and what is known of the targets so far.

    Attributes:
        misses: How many targets the mean forecast has missed.
        error: The usual size of its error, which is the filters' scale.
        slope: The usual size of the loss's slope there.
        bounds: 0 and 1, each of which becomes infinite once the targets have shown it is no bound.
    """

    filters: Filters
    misses: jax.Array
    error: jax.Array
    slope: jax.Array
    bounds: jax.Array


def _variances(size: int, dtype: np.dtype) -> Variances:
    return Variances(*(part[::-1] for part in _BANK.as_type(dtype).variances(size)))


def begin(size: int, dtype: np.dtype) -> CorrectionState:
    """The state before any row, for so many forecasters."""
    filters = Filters.begin(jnp.asarray(_variances(size, dtype).prior), diagonal=size > _WIDE)
    zero = jnp.zeros((), dtype)
    return CorrectionState(filters, zero, zero, zero, jnp.array([0, 1], dtype))


def widened(state: CorrectionState, count: int) -> CorrectionState:
    """The state with `count` more forecasters, of whom nothing is known."""
    priors = _variances(len(slopes(state)) + count, state.error.dtype).prior
    filters = jax.tree.map(
        lambda new, old: jax.lax.dynamic_update_slice(new, old, (0,) * old.ndim),
        Filters.begin(jnp.asarray(priors), state.filters.is_diagonal),
        state.filters,
    )
    return state._replace(filters=filters)


def slopes(state: CorrectionState) -> jax.Array:
    """Forecasters × filters."""
    return state.filters.coefficients[1:, 0]


def _distances(row: Table) -> jax.Array:
    """Each forecast's distance from the mean, which is 0 for a sleeper."""
    return jnp.multiply(row.awake, row.forecasts - row.mean())


def _bounded(predictions: jax.Array, bounds: jax.Array, row: Table) -> jax.Array:
    """A probability goes at most half way from the lowest forecast to 0, or the highest to 1."""
    awake, (floor, ceiling) = row.awake > 0, bounds - row.center
    low = jnp.min(row.forecasts, where=awake, initial=jnp.inf)
    high = jnp.max(row.forecasts, where=awake, initial=-jnp.inf)
    floor = jnp.where(awake.any() & (low >= floor), (low + floor) / 2, -jnp.inf)
    ceiling = jnp.where(awake.any() & (high <= ceiling), (high + ceiling) / 2, jnp.inf)
    return jnp.clip(predictions, floor, ceiling)


@dataclasses.dataclass(frozen=True)
class CorrectionFilters(Experts):
    """Its innovation is the loss's slope over its usual size. For the square, that is Kalman's."""

    loss: Loss

    def predict(self, state: CorrectionState, row: Table) -> Advice:
        shift = jnp.sum(_distances(row)[:, None] * slopes(state), axis=0)
        corrected = row.mean() + shift + state.error * state.filters.coefficients[0, 0]
        awake = jnp.full(SIZE, jnp.any(row.awake != 0), corrected.dtype)
        return Advice(_bounded(corrected, state.bounds, row), awake)

    def update(
        self, row: Table, target: Target, state: CorrectionState, weight: jax.Array
    ) -> tuple[Advice, CorrectionState]:
        new = self._counted(state, row.mean(), target)
        # One outlying forecast would otherwise seem to settle its forecaster's weight for good.
        excess = _tree.ratio(jnp.abs(row.mean() - target.value), _CLIP * new.error)
        scaled = _tree.ratio(_distances(row), new.error) / jnp.maximum(excess, 1) ** 2
        scaled = jnp.append(1.0, scaled)
        slope = _tree.ratio(self.loss.slope(self.predict(new, row).predictions, target), new.slope)
        variance = _filters.predict(new.filters, scaled)[1]
        update = MeasurementUpdate.gaussian(-jnp.clip(slope, -_CLIP, _CLIP)[None], variance, weight)
        noise = _variances(len(row.awake), scaled.dtype)
        filters = _filters.step(new.filters, scaled, update, Rescaling.none(scaled), noise)
        new = _tree.cast_like(new._replace(filters=filters), state)
        counts = (weight > 0) & _tree.is_finite((filters, new.slope))
        return self.predict(state, row), optax.tree.where(counts, new, state)

    def _counted(self, old: CorrectionState, mean: jax.Array, target: Target) -> CorrectionState:
        """The state with this target in its statistics."""
        misses, value = old.misses + (mean != target.value), target.value + target.center
        if self.loss.name in ("log", "own"):  # These may be undefined beyond a bound.
            holds = jnp.stack([value >= 0, (value >= 0) & (value <= 1)])
        else:
            holds = jnp.minimum(jnp.abs(value), jnp.abs(value - 1)) < 1e-6
        # Miss n counts in proportion to n(n + 1), so even an outlier at first is soon forgotten.
        gain = 3 / (jnp.maximum(misses, 1) + 2)
        return old._replace(
            misses=misses,
            error=running_size(old.error, jnp.abs(mean - target.value), gain, _CLIP),
            slope=running_size(old.slope, jnp.abs(self.loss.slope(mean, target)), gain, _CLIP),
            bounds=jnp.where(holds, old.bounds, jnp.array([-jnp.inf, jnp.inf])),
        )

    def snapshot(self, state: CorrectionState) -> CorrectionState:
        return state._replace(filters=state.filters._replace(covariance=None))  # type: ignore[arg-type]
