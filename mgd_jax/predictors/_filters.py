"""A bank of Kalman filters on a linear model's coefficients.

Every array ends in two axes, for the outputs and the filters, so that the filters fill the
processor's vector lanes. `jax.vmap` would move them to the front, and take twice the time.
Variances are in units of the measurement noise's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _plain, _tree
from mgd_jax._core._types import AnyArray

# Process noise stops at this many times the prior. Where rows never vary, P would grow without end.
_WIDEST = 1e3


class Variances(NamedTuple):
    """Each coefficient's variance before any row, and what this row adds to it."""

    prior: AnyArray
    process_noise: AnyArray


class Bank(NamedTuple):
    """What tells the filters apart. Each field is a vector with an entry for each."""

    prior_variance: AnyArray
    process_noise: AnyArray
    intercept_variance: AnyArray
    intercept_noise: AnyArray

    def as_type(self, dtype: np.dtype) -> "Bank":
        """A copy in this dtype. Of the NumPy arrays themselves, JAX would recall an earlier one."""
        return Bank(*(part.astype(dtype) for part in self))

    def shared_by(self, width: int) -> "Bank":
        """The bank for rows of so many entries, each of which then explains less."""
        return self._replace(
            prior_variance=self.prior_variance / width**0.5,
            process_noise=self.process_noise / width,
        )

    def slowed(self, factor: ArrayLike) -> "Bank":
        """The bank with its process noises multiplied by this."""
        return self._replace(
            process_noise=jnp.multiply(factor, self.process_noise),
            intercept_noise=jnp.multiply(factor, self.intercept_noise),
        )

    def variances(self, width: int, elapsed: ArrayLike = 1) -> Variances:
        """For each of so many columns and then the intercept, over a share of one row's time."""
        is_column = jnp.arange(width + 1)[:, None, None] < width
        prior, noise, intercept_prior, intercept_noise = (part[None, None] for part in self)
        noise = jnp.where(is_column, noise, intercept_noise)
        return Variances(jnp.where(is_column, prior, intercept_prior), elapsed * noise)


@_plain.saved
class Filters(NamedTuple):
    """The coefficients w of the scaled columns z, and their covariance P or only its diagonal."""

    coefficients: jax.Array
    covariance: jax.Array

    @classmethod
    def begin(cls, priors: jax.Array, diagonal: bool) -> "Filters":
        """The filters before any row, from a variance for each coefficient, output and filter."""
        return cls(jnp.zeros_like(priors), priors if diagonal else _as_diagonal(priors))

    @property
    def is_diagonal(self) -> bool:
        return self.covariance.ndim == self.coefficients.ndim


class Predictive(NamedTuple):
    """What the filters predict of a row.

    Attributes:
        mean: ⟨w, z⟩ for each output and filter.
        variance: ⟨z, Pz⟩ for each.
        weight: 1, or less if the row has an outlier. It multiplies the row's weight.
        is_infinite: Whether one of the row's values is.
    """

    mean: jax.Array
    variance: jax.Array
    weight: jax.Array
    is_infinite: jax.Array


class MeasurementUpdate(NamedTuple):
    """What a target teaches: with k = Pz, w += step·k and P −= (root·k)(root·k)ᵀ."""

    step: jax.Array
    root: jax.Array

    @classmethod
    def gaussian(
        cls, innovation: jax.Array, variance: jax.Array, weight: jax.Array
    ) -> "MeasurementUpdate":
        """Kalman's own, for a target that lies `innovation` above the predictive mean."""
        precision = weight / (1 + weight * variance)
        return cls(precision * innovation, _tree.root(precision))


class Rescaling(NamedTuple):
    """How a row has changed each column's mean and scale, which the filters must follow.

    Attributes:
        shift: The mean's move, in the old scale.
        growth: What the coefficient is multiplied by.
        renewal: The share of the prior that its variance regains.
    """

    shift: jax.Array
    growth: jax.Array
    renewal: jax.Array

    @classmethod
    def none(cls, like: jax.Array) -> "Rescaling":
        """That of columns that stay as they are."""
        return cls(jnp.zeros_like(like), jnp.ones_like(like), jnp.zeros_like(like))

    @classmethod
    def of(
        cls, shift: jax.Array, shrink: jax.Array, maturity: jax.Array, resets: jax.Array
    ) -> "Rescaling":
        """The change to a scale that is the old one over `shrink`.

        With `maturity` 1 every prediction stays as it was. With 0 the coefficient does, which is
        right for one that is still mostly its prior: a noisy slope is not carried beyond its data.
        """
        # Each ends in a division, whose result XLA stores and does not work out for every filter.
        kept, divisor = jnp.where(resets, 0, jnp.ones_like(shrink)), 1 + (shrink - 1) * maturity
        unexplained = (divisor - kept * shrink) / divisor
        return cls(jnp.where(resets, 0, shift), kept / divisor, unexplained**2)


def _along(row: jax.Array, array: jax.Array) -> jax.Array:
    return jnp.tensordot(row, array, 1, precision="highest")


def _outer(first: jax.Array, second: jax.Array) -> jax.Array:
    return first[:, None] * second[None]


def _as_diagonal(entries: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool)[:, :, None, None], entries[:, None], 0)


def _form(old: Filters, left: jax.Array, row: jax.Array) -> jax.Array:
    """⟨left, Pz⟩."""
    if old.is_diagonal:
        return _along(left * row, old.covariance)
    return _along(left, _along(row, old.covariance))


def predict(old: Filters, row: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The predictive mean ⟨w, z⟩ and variance ⟨z, Pz⟩."""
    return _along(row, old.coefficients), jnp.maximum(_form(old, row, row), 0)


def _offset(old: Filters, row: jax.Array, update: MeasurementUpdate, shift: jax.Array) -> jax.Array:
    """⟨shift, w⟩ for the updated w, which the intercept takes in."""
    return _along(shift, old.coefficients) + update.step * _form(old, shift, row)


def step_columns(
    old: Filters, row: jax.Array, update: MeasurementUpdate, change: Rescaling, noise: Variances
) -> tuple[Filters, jax.Array]:
    """The diagonal form's step, and what the shifts add to the intercept."""
    gain, growth = row[:, None, None] * old.covariance, change.growth[:, None, None]
    variances = jnp.maximum(old.covariance - (update.root[None] * gain) ** 2, 0)
    variances = growth**2 * variances + _widening(old.covariance, update, change, noise)
    coefficients = growth * (old.coefficients + update.step[None] * gain)
    return Filters(coefficients, variances), _offset(old, row, update, change.shift)


def step(
    old: Filters, row: jax.Array, update: MeasurementUpdate, change: Rescaling, noise: Variances
) -> Filters:
    """The measurement update, the rescaling and the time update. Shifts go to the last entry."""
    is_intercept = (jnp.arange(len(row)) == len(row) - 1).astype(row.dtype)[:, None, None]
    if old.is_diagonal:
        new, offset = step_columns(old, row, update, change, noise)
        return Filters(new.coefficients + is_intercept * offset[None], new.covariance)

    gain, growth, shift = _along(row, old.covariance), change.growth[:, None, None], change.shift
    coefficients = growth * (old.coefficients + update.step[None] * gain)
    coefficients += is_intercept * _offset(old, row, update, shift)[None]
    # The intercept's row and column take in P·shift, and its variance ⟨shift, P·shift⟩.
    known, moved = update.root[None] * gain, update.root * _form(old, shift, row)
    edge = _along(shift, old.covariance) - known * moved[None]
    edge += is_intercept * (_form(old, shift, shift) - moved**2)[None] / 2
    covariance = old.covariance - _outer(known, known)
    covariance += _outer(is_intercept, edge) + _outer(edge, is_intercept)
    variances = old.covariance.reshape(-1, *gain.shape[1:])[:: len(row) + 1]
    widening = _as_diagonal(_widening(variances, update, change, noise))
    return Filters(coefficients, _outer(growth, growth) * covariance + widening)


def _widening(
    variances: jax.Array, update: MeasurementUpdate, change: Rescaling, noise: Variances
) -> jax.Array:
    """What a row adds to the diagonal of P. A little jitter makes up for rounding, so P > 0."""
    widest = _WIDEST * noise.prior
    jitter = jnp.where(update.root[None] > 0, 2 * float(jnp.finfo(variances.dtype).eps), 0)
    process_noise = jnp.where(variances < widest, noise.process_noise, 0)
    renewal = change.renewal[:, None, None] * noise.prior
    return process_noise + renewal + jitter * jnp.minimum(variances, widest)
