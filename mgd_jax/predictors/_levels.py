"""The filters' models of rows that have categories as well as numbers.

Each level of a category has a *slot* in one table, which holds its effect and that effect's
variance. This is one-hot encoding with a diagonal covariance for the levels, so a row touches only
its own slots, however many levels there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from mgd_jax._core import _plain, _tree
from mgd_jax.predictors import _filters
from mgd_jax.predictors._dense import DenseModels
from mgd_jax.predictors._filters import Bank, Filters, MeasurementUpdate, Predictive, Rescaling


class Event(NamedTuple):
    """A row's numbers, and the slot of each of its levels, or 0 for one that is missing."""

    numbers: jax.Array
    slots: jax.Array


@_plain.saved
class LevelModels(NamedTuple):
    """Models of the numbers, and a table of the levels.

    Attributes:
        numbers: The models of the numbers, with the intercept.
        filters: For each slot the coefficients and then the variances, in float32. Slot 0 stays as
            it began.
    """

    numbers: DenseModels
    filters: jax.Array

    @classmethod
    def begin(cls, bank: Bank, numbers: DenseModels, slots: int) -> "LevelModels":
        """The table before any row. A level has the prior of a number."""
        prior = bank.shared_by(numbers.width).variances(1).prior[0]
        priors = jnp.broadcast_to(prior, numbers.filters.coefficients.shape[1:])
        slot = jnp.stack(Filters.begin(priors, diagonal=True)).astype(jnp.float32)
        return cls(numbers, jnp.broadcast_to(slot, (slots, *slot.shape)))

    @property
    def width(self) -> int:
        return self.numbers.width

    def _levels(self, row: Event) -> tuple[Filters, jax.Array]:
        """The filters of the row's levels, and their columns z, which are 1 or 0."""
        own = self.filters.at[row.slots].get(mode="clip", wrap_negative_indices=False)
        own = own.astype(row.numbers.dtype)
        return Filters(own[:, 0], own[:, 1]), (row.slots > 0).astype(own.dtype)

    def predict(self, row: Event) -> Predictive:
        """What each filter predicts of a row."""
        found = self.numbers.predict(row.numbers)
        mean, variance = _filters.predict(*self._levels(row))
        return found._replace(mean=found.mean + mean, variance=found.variance + variance)

    def learn(
        self,
        bank: Bank,
        row: Event,
        update: MeasurementUpdate,
        elapsed: jax.Array,
        moved: jax.Array,
    ) -> tuple["LevelModels", jax.Array]:
        """As `DenseModels.learn`. A level drifts only in the rows that have it."""
        numbers, forgotten = self.numbers.learn(bank, row.numbers, update, elapsed, moved)
        old, scaled = self._levels(row)
        noise = _tree.take(bank.shared_by(self.width).variances(1, elapsed), slice(1))
        new = _filters.step_columns(old, scaled, update, Rescaling.none(scaled), noise)[0]
        is_given = (row.slots > 0)[:, None, None, None]
        entries = jnp.where(is_given, jnp.stack(new, axis=1), jnp.stack(old, axis=1))
        entries, slots = entries.astype(self.filters.dtype), row.slots

        def put(index: jax.Array, table: jax.Array) -> jax.Array:
            """XLA can keep this loop inside one kernel, and not a scatter."""
            return lax.dynamic_update_index_in_dim(table, entries[index], slots[index], 0)

        return LevelModels(numbers, lax.fori_loop(0, len(slots), put, self.filters)), forgotten

    def shifted(self, amount: jax.Array) -> "LevelModels":
        """The models with so much more in each intercept."""
        return self._replace(numbers=self.numbers.shifted(amount))

    def in_raw_units(self, shares: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The numbers' slopes and the intercept of each output, for the filters in these shares."""
        return self.numbers.in_raw_units(shares)

    def effects(self, shares: jax.Array) -> jax.Array:
        """What each slot adds to each output, for the filters in these shares."""
        return jnp.sum(self.filters[:, 0] * shares[None], axis=-1).T
