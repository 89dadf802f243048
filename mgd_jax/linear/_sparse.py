"""The experts' models of wide rows with few entries. A row touches only its own columns."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from mgd_jax._core import _tree
from mgd_jax.linear import _filter, _ranges
from mgd_jax.linear._family import Outlook, family
from mgd_jax.linear._filter import Filter, Lesson, Move, Spread
from mgd_jax.linear._ranges import Range

_TYPICAL_ENTRIES = 16  # It stands in for the width, which says nothing of a sparse row.
_YOUTH = 100  # The count at which a column's coefficient is half trusted in new units.
_PIECE = 16  # A row of any length is worked through in pieces of so many entries.


class Entries(NamedTuple):
    """A sparse row: the part of `columns` and `values` from `start` up to `stop`.

    No column comes twice in it, and no value is 0.
    """

    columns: jax.Array
    values: jax.Array
    start: jax.Array
    stop: jax.Array

    @property
    def pieces(self) -> jax.Array:
        return (self.stop - self.start + _PIECE - 1) // _PIECE


class _Piece(NamedTuple):
    """The first `length` of these entries, with what is known of their columns."""

    length: jax.Array
    columns: jax.Array
    values: jax.Array
    ranges: Range
    streaks: jax.Array
    is_centered: jax.Array
    filters: Filter

    def scaled(self) -> tuple[_ranges.Reading, jax.Array, jax.Array]:
        """The reading, the units and z. A column's unit is its reach."""
        reading = _ranges.read(self.ranges, self.values, self.is_centered)
        units = jnp.where(self.ranges.reach > 0, self.ranges.reach, jnp.abs(reading.deviation))
        return reading, units, _narrow(_tree.ratio(reading.plausible, units))


class SparseModels(NamedTuple):
    """Each expert's diagonal filter for each output. What belongs to a column lies together.

    A column is centered for as long as every row has had it, as they do a timestamp. Any other is
    measured from 0, so that the rows without it need not touch it.

    Attributes:
        ranges: For each column the fields of its `Range`, and then its streak: the number of rows,
            from the first on, that all had it.
        filters: For each column the coefficients and then the variances, in float32.
        intercept: The intercept's filters.
        rows: The number of rows so far.
    """

    ranges: jax.Array
    filters: jax.Array
    intercept: Filter
    rows: jax.Array

    @classmethod
    def begin(cls, width: int, outputs: int, level_prior: float) -> "SparseModels":
        """The models before any row."""
        priors = jnp.repeat(family(_TYPICAL_ENTRIES).prior, outputs, axis=0)
        column = _narrow(jnp.stack(_filter.begin(priors, diagonal=True)))
        intercept = _filter.begin(jnp.full_like(priors[None], level_prior), diagonal=True)
        ranges = jnp.zeros((width, len(Range._fields) + 1))
        return cls(
            ranges, jnp.broadcast_to(column, (width, *column.shape)), intercept, jnp.zeros(())
        )

    @property
    def width(self) -> int:
        return self.ranges.shape[-2]

    def _has_lapsed(self, seen: Range, streaks: jax.Array) -> jax.Array:
        """Whether a column was learned about its center, and must start over from 0."""
        return (seen.center != 0) & (streaks != self.rows)

    def _piece(self, row: Entries, number: jax.Array) -> _Piece:
        start = row.start + number * _PIECE
        places = start + jnp.arange(_PIECE, dtype=start.dtype)
        columns = _get(row.columns, jnp.minimum(places, row.stop - 1))
        values = jnp.where(places < row.stop, _get(row.values, places), jnp.nan)
        *fields, streaks = (_get(self.ranges, columns, i) for i in range(self.ranges.shape[1]))
        seen, filters = Range(*fields), Filter(*(_get(self.filters, columns, i) for i in (0, 1)))
        has_lapsed = self._has_lapsed(seen, streaks)
        seen = optax.tree.where(has_lapsed, Range.unseen(()), seen)
        unseen = _filter.begin(_narrow(family(_TYPICAL_ENTRIES).prior[None]), diagonal=True)
        filters = optax.tree.where(has_lapsed[:, None, None], unseen, filters)
        length = jnp.minimum(row.stop - start, _PIECE)
        return _Piece(length, columns, values, seen, streaks, streaks == self.rows, filters)

    def look(self, row: Entries) -> Outlook:
        """What each expert makes of a row."""

        def add(number: jax.Array, outlook: Outlook) -> Outlook:
            piece = self._piece(row, number)
            reading, _, scaled = piece.scaled()
            means, variances = _filter.forecast(piece.filters, scaled)
            return Outlook(
                outlook.means + means,
                outlook.variances + variances,
                jnp.minimum(outlook.trust, jnp.min(reading.trust)),
                outlook.is_infinite | jnp.isinf(piece.values).any(),
            )

        means, variances = (part[0] for part in self.intercept)
        first = Outlook(means, variances, jnp.ones_like(self.rows), jnp.zeros((), bool))
        return lax.fori_loop(0, row.pieces, add, first)

    def learn(
        self, row: Entries, lesson: Lesson, pace: jax.Array, level_prior: float
    ) -> "SparseModels":
        """The models after the row. `pace`, from 0 to 1, is the part of a row that has passed."""
        beliefs = family(_TYPICAL_ENTRIES)
        spread = Spread(beliefs.prior[None], pace * beliefs.drift[None])

        def teach(number: jax.Array, models: SparseModels) -> SparseModels:
            piece = models._piece(row, number)
            reading, units, scaled = piece.scaled()
            seen, starts_over = _ranges.extend(
                piece.ranges, piece.values, reading, piece.is_centered
            )
            shift = _tree.ratio(seen.center - piece.ranges.center, units)
            faith = seen.tally / (seen.tally + _YOUTH)
            move = _filter.move(shift, _tree.ratio(units, seen.reach, 1), faith, starts_over)
            filters, lift = _filter.step_columns(
                piece.filters, scaled, *_narrow((lesson, move, spread))
            )
            # A column that starts over about a new center leaves the intercept much to relearn.
            doubt = level_prior * jnp.any(starts_over & piece.is_centered)
            intercept = Filter(*map(jnp.add, models.intercept, (lift[None], doubt)))
            ranges = *seen, piece.streaks + piece.is_centered
            return models._put(piece, ranges, filters)._replace(intercept=intercept)

        one = jnp.ones(1, pace.dtype)
        level = Spread(
            jnp.full_like(one, level_prior)[:, None, None], pace * beliefs.level_drift[None]
        )
        intercept = _filter.step(self.intercept, one, lesson, Move.none(one), level)
        pieces = jnp.where(pace > 0, row.pieces, 0)
        models = lax.fori_loop(0, pieces, teach, self._replace(intercept=intercept))
        return models._replace(rows=self.rows + (pace > 0))

    def _put(self, piece: _Piece, ranges: tuple[jax.Array, ...], filters: Filter) -> "SparseModels":
        """Writes a piece back in a loop, which unlike a scatter XLA can keep inside one kernel."""

        def put(index: jax.Array, tables: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            at = functools.partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
            entries = (jnp.stack(list(map(at, parts))) for parts in (ranges, filters))
            return tuple(
                lax.dynamic_update_index_in_dim(table, entry, at(piece.columns), 0)
                for table, entry in zip(tables, entries, strict=True)
            )

        tables = lax.fori_loop(0, piece.length, put, (self.ranges, self.filters))
        return self._replace(ranges=tables[0], filters=tables[1])

    def lifted(self, amount: jax.Array) -> "SparseModels":
        """The models with so much more in each intercept."""
        level = self.intercept.coefficients + amount
        return self._replace(intercept=self.intercept._replace(coefficients=level))

    def in_raw_units(self, shares: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slopes and the intercept of each output, for the experts in these shares."""
        *fields, streaks = self.ranges.T
        seen = Range(*fields)
        units = jnp.where(self._has_lapsed(seen, streaks), 0, seen.reach)
        slopes = _tree.ratio(jnp.sum(self.filters[:, 0] * shares[None], axis=-1), units[:, None])
        level = jnp.sum(self.intercept.coefficients[0] * shares, axis=-1)
        return slopes.T, level - jnp.sum(seen.center[:, None] * slopes, axis=0)


def _narrow(tree: _tree.Tree) -> _tree.Tree:
    return _tree.widen(tree, jnp.dtype(jnp.float32))


def _get(table: jax.Array, *places: jax.Array | int) -> jax.Array:
    return table.at[places].get(mode="clip", wrap_negative_indices=False)
