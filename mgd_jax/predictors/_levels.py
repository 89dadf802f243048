"""The filters' models of rows that have categories as well as numbers.

Each level of a category has a *slot* in one table, which holds its effect and that effect's
variance. This is one-hot encoding with a diagonal covariance for the levels, so a row touches only
its own slots, however many levels there are.

The effects of a category can all drift one way, while the intercept makes up for it. So 0 is no
usual effect. Slot i + 1 holds the recent mean effect of the i-th category. That stands in for a
new level, whose slot still holds 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from mgd_jax._core import _plain, _tree
from mgd_jax.predictors import _filters
from mgd_jax.predictors._dense import DenseModels
from mgd_jax.predictors._filters import Bank, Filters, MeasurementUpdate, Predictive, Rescaling

_MEMORY = 100  # Of a mean effect, in rows.


class Event(NamedTuple):
    """A row's numbers, and the slot of each of its levels, or 0 for none."""

    numbers: jax.Array
    slots: jax.Array


def _levels(row: Event, entries: jax.Array) -> Filters:
    """The filters of a row's levels, from the entries of their slots and of their means."""
    own, means = jnp.split(entries, 2)
    variances = jnp.where((row.slots > 0)[:, None, None], own[:, 1], 0)
    return Filters(jnp.where(own[:, 0] == 0, means[:, 0], own[:, 0]), variances)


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

    def _read(self, row: Event) -> tuple[jax.Array, jax.Array]:
        """The slots of the row's levels and then of their means, and what those hold."""
        slots = jnp.append(row.slots, jnp.arange(1, len(row.slots) + 1, dtype=row.slots.dtype))
        entries = self.filters.at[slots].get(mode="clip", wrap_negative_indices=False)
        return slots, entries.astype(row.numbers.dtype)

    def predict(self, row: Event) -> Predictive:
        """What each filter predicts of a row."""
        found = self.numbers.predict(row.numbers)
        mean, variance = (part.sum(axis=0) for part in _levels(row, self._read(row)[1]))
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
        (slots, old), ones = self._read(row), jnp.ones_like(row.slots, elapsed.dtype)
        noise = _tree.take(bank.shared_by(self.width).variances(1, elapsed), slice(1))
        levels = _filters.step_columns(_levels(row, old), ones, update, Rescaling.none(ones), noise)
        own, means = jnp.stack(levels[0], axis=1), old[len(ones) :]
        new = jnp.concatenate([own, means + elapsed / _MEMORY * (own - means)])
        # A row that teaches nothing must leave a new level new.
        learns = ((slots > 0) & (elapsed > 0))[:, None, None, None]
        entries = jnp.where(learns, new, old).astype(self.filters.dtype)

        def put(index: jax.Array, table: jax.Array) -> jax.Array:
            return lax.dynamic_update_index_in_dim(table, entries[index], slots[index], 0)

        # With a scatter XLA would leave its one kernel, and with any write outside this loop it
        # would copy the table for each row.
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
