"""The experts' models of rows in which every column has a value, or NaN."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _tree
from mgd_jax.linear import _filter, _ranges
from mgd_jax.linear._family import Outlook, family
from mgd_jax.linear._filter import Filter, Lesson, Move, Spread
from mgd_jax.linear._ranges import Range

_YOUTH = 10  # The mass at which a column's coefficient is half trusted in new units.


def _spread(width: int, level_prior: float, pace: ArrayLike) -> Spread:
    """For each column, and then for the intercept."""
    beliefs, is_column = family(width), jnp.arange(width + 1)[:, None, None] < width
    drift = jnp.where(is_column, beliefs.drift[None], beliefs.level_drift[None])
    return Spread(jnp.where(is_column, beliefs.prior[None], level_prior), pace * drift)


class DenseModels(NamedTuple):
    """Each expert's filter for each output, with the scales that they share.

    Attributes:
        ranges: Where each column's values lie.
        units: Σd²/Σ|d| over each column's deviations d. Unlike the standard deviation, that does
            not shrink while a column stays put, so a rare indicator has the unit of a common one.
        masses: Σ|d|, in those units.
        filters: Their axes are the columns and then the intercept, the outputs, and the experts.
    """

    ranges: Range
    units: jax.Array
    masses: jax.Array
    filters: Filter

    @classmethod
    def begin(cls, width: int, outputs: int, level_prior: float, diagonal: bool) -> "DenseModels":
        """The models before any row."""
        priors = jnp.repeat(_spread(width, level_prior, 0).prior, outputs, axis=1)
        zeros = jnp.zeros(width)
        return cls(Range.unseen((width,)), zeros, zeros, _filter.begin(priors, diagonal))

    @property
    def width(self) -> int:
        return self.units.shape[-1]

    def _scaled(self, row: jax.Array) -> tuple[_ranges.Reading, jax.Array, jax.Array]:
        """The reading, the units and z. A column's first move is its unit."""
        reading = _ranges.read(self.ranges, row)
        units = jnp.where(self.units > 0, self.units, jnp.abs(reading.deviation))
        return reading, units, jnp.append(_tree.ratio(reading.plausible, units), 1)

    def look(self, row: jax.Array) -> Outlook:
        """What each expert makes of a row."""
        reading, _, scaled = self._scaled(row)
        means, variances = _filter.forecast(self.filters, scaled)
        return Outlook(means, variances, jnp.min(reading.trust), jnp.isinf(row).any())

    def learn(
        self, row: jax.Array, lesson: Lesson, pace: jax.Array, level_prior: float
    ) -> "DenseModels":
        """The models after the row. `pace`, from 0 to 1, is the part of a row that has passed."""
        reading, units, scaled = self._scaled(row)
        counts = pace > 0
        ranges, starts_over = _ranges.extend(self.ranges, jnp.where(counts, row, jnp.nan), reading)
        size = _tree.ratio(counts * jnp.abs(reading.deviation) * reading.trust, units)
        shrink = _tree.ratio(self.masses + size, self.masses + size**2, 1)
        masses = jnp.where(starts_over, 0, (self.masses + size) * shrink)

        shift = _tree.ratio(ranges.center - self.ranges.center, units)
        move = _filter.move(shift, shrink, masses / (masses + _YOUTH), starts_over)
        # A column that starts over does so about a new center, which the intercept must relearn.
        move = jax.tree.map(jnp.append, move, Move.none(pace)._replace(renewal=starts_over.any()))
        spread = _spread(self.width, level_prior, pace)
        filters = _filter.step(self.filters, scaled, lesson, move, spread)
        return DenseModels(ranges, jnp.where(masses > 0, units / shrink, 0), masses, filters)

    def lifted(self, amount: jax.Array) -> "DenseModels":
        """The models with so much more in each intercept."""
        is_intercept = (jnp.arange(self.width + 1) == self.width)[:, None, None]
        coefficients = self.filters.coefficients + is_intercept * amount
        return self._replace(filters=self.filters._replace(coefficients=coefficients))

    def in_raw_units(self, shares: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slopes and the intercept of each output, for the experts in these shares."""
        mixed = jnp.sum(self.filters.coefficients * shares[None], axis=-1)
        slopes = _tree.ratio(mixed[:-1], self.units[:, None])
        return slopes.T, mixed[-1] - jnp.sum(self.ranges.center[:, None] * slopes, axis=0)
