"""The filters' models of rows in which every column has a value, or NaN."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _plain, _tree
from mgd_jax.predictors import _filters, _scaler
from mgd_jax.predictors._filters import Bank, Filters, MeasurementUpdate, Predictive, Rescaling
from mgd_jax.predictors._scaler import Deviation, Scaler

_HALF_MATURE = 10  # The effective count at which a coefficient half follows a change of scale.


@_plain.saved
class DenseModels(NamedTuple):
    """Each filter's coefficients for each output, with the scales that they share.

    Attributes:
        columns: What is known of each column's values.
        scales: Σd²/Σ|d| over each column's deviations d. Unlike the standard deviation, that does
            not shrink while a column stays put, so a rare indicator has the scale of a common one.
        effective_counts: Σ|d|/scale.
        filters: Their axes are the columns and then the intercept, the outputs, and the filters.
    """

    columns: Scaler
    scales: jax.Array
    effective_counts: jax.Array
    filters: Filters

    @classmethod
    def begin(cls, bank: Bank, width: int, outputs: int, diagonal: bool) -> "DenseModels":
        """The models before any row."""
        priors = jnp.repeat(bank.shared_by(width).variances(width).prior, outputs, axis=1)
        zeros = jnp.zeros(width)
        return cls(Scaler.unseen((width,)), zeros, zeros, Filters.begin(priors, diagonal))

    @property
    def width(self) -> int:
        return self.scales.shape[-1]

    def _scaled(self, row: jax.Array) -> tuple[Deviation, jax.Array, jax.Array]:
        """The deviations, the scales and z. A column's first move is its scale."""
        found = _scaler.deviation(self.columns, row)
        scales = jnp.where(self.scales > 0, self.scales, jnp.abs(found.clipped))
        divisors = jnp.append(jnp.where(scales > 0, scales, 1), 1.0)
        return found, scales, jnp.append(found.clipped, 1.0) / divisors

    def predict(self, row: jax.Array) -> Predictive:
        """What each filter predicts of a row."""
        found, _, scaled = self._scaled(row)
        mean, variance = _filters.predict(self.filters, scaled)
        return Predictive(mean, variance, jnp.min(found.weight), jnp.isinf(row).any())

    def learn(
        self,
        bank: Bank,
        row: jax.Array,
        update: MeasurementUpdate,
        elapsed: jax.Array,
        moved: jax.Array,
    ) -> tuple["DenseModels", jax.Array]:
        """The models after the row, and the number of a column that lost a settled slope, or 0.

        `elapsed`, from 0 to 1, is the share of a row that it is, and `moved` whether the targets
        have a new center. Columns are numbered from 1.
        """
        found, scales, scaled = self._scaled(row)
        found = found.unless(elapsed == 0)
        columns, restart = _scaler.extend(self.columns, found)
        size = _tree.ratio(jnp.abs(found.clipped) * found.weight, scales)
        shrink = _tree.ratio(self.effective_counts + size, self.effective_counts + size**2, 1)
        counts = jnp.where(restart.rescaled, 0, (self.effective_counts + size) * shrink)

        shift = _tree.ratio(jnp.where(restart.moved, 0, columns.mean - self.columns.mean), scales)
        maturity = counts / (counts + _HALF_MATURE)
        # After any restart the intercept must be relearned. It keeps its coefficient, and with a
        # `shrink` of 0 regains its whole prior.
        stays = 1 - (moved | restart.happened.any()).astype(shrink.dtype)
        pairs = (shift, 0.0), (shrink, stays), (maturity, 0.0), (restart.rescaled, False)
        change = Rescaling.of(*itertools.starmap(jnp.append, pairs))
        noise = bank.shared_by(self.width).variances(self.width, elapsed)
        filters = _filters.step(self.filters, scaled, update, change, noise)
        models = DenseModels(columns, jnp.where(counts > 0, scales / shrink, 0), counts, filters)
        numbers = jnp.arange(1, self.width + 1)
        return models, jnp.max(jnp.where(restart.widened & restart.is_late, numbers, 0))

    def shifted(self, amount: jax.Array) -> "DenseModels":
        """The models with so much more in each intercept."""
        is_intercept = (jnp.arange(self.width + 1) == self.width)[:, None, None]
        coefficients = self.filters.coefficients + jnp.where(is_intercept, amount, 0)
        return self._replace(filters=self.filters._replace(coefficients=coefficients))

    def in_raw_units(self, shares: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slopes and the intercept of each output, for the filters in these shares."""
        mixed = jnp.sum(self.filters.coefficients * shares[None], axis=-1)
        slopes = _tree.ratio(mixed[:-1], self.scales[:, None])
        return slopes.T, mixed[-1] - jnp.sum(self.columns.mean[:, None] * slopes, axis=0)
