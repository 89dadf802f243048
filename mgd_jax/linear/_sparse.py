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
_SETTLED = 16  # After so many rows, what a centered column has learned is worth keeping.
_MOST_GAPS = 5  # One more absurd 0 shows that it is a value, and its column starts over.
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


class Standing(NamedTuple):
    """Sums over centered columns, from which follows what a row means by lacking some.

    Attributes:
        columns: Their number.
        distance: The square of the way from their centers to 0, in reaches.
        effect: What that way adds to each output and expert.
    """

    columns: jax.Array
    distance: jax.Array
    effect: jax.Array


class SparseModels(NamedTuple):
    """Each expert's diagonal filter for each output. What belongs to a column lies together.

    A column is centered for as long as every row has had it, as they do a timestamp. Any other is
    measured from 0, so that the rows without it need not touch it. When the first row lacks it,
    the intercept takes in its center at once, and its own entries follow when it is next read.

    Attributes:
        ranges: For each column the fields of its `Range`, and then its streak: the number of rows,
            from the first on, that all had it.
        filters: For each column the coefficients and then the variances, in float32.
        intercept: The intercept's filters.
        rows: The number of rows so far, less the gaps.
        gaps: The number of rows whose 0 in a centered column was absurd, and counted as missing.
        forgotten: A column whose streak ended with at most so many rows has lost its slope.
        standing: That of all the centered columns.
    """

    ranges: jax.Array
    filters: jax.Array
    intercept: Filter
    rows: jax.Array
    gaps: jax.Array
    forgotten: jax.Array
    standing: Standing

    @classmethod
    def begin(cls, width: int, outputs: int, level_prior: float) -> "SparseModels":
        """The models before any row."""
        priors = jnp.repeat(family(_TYPICAL_ENTRIES).prior, outputs, axis=0)
        column = _narrow(jnp.stack(_filter.begin(priors, diagonal=True)))
        intercept = _filter.begin(jnp.full_like(priors[None], level_prior), diagonal=True)
        ranges = jnp.zeros((width, len(Range._fields) + 1))
        filters, zero = jnp.broadcast_to(column, (width, *column.shape)), jnp.zeros(())
        standing = Standing(zero, zero, jnp.zeros_like(priors))
        return cls(ranges, filters, intercept, zero, zero, zero + _SETTLED - 1, standing)

    @property
    def width(self) -> int:
        return self.ranges.shape[-2]

    def _has_lapsed(self, seen: Range, streaks: jax.Array) -> jax.Array:
        """Whether a column was learned about its center, and is from now on measured from 0."""
        return (seen.center != 0) & (streaks != self.rows)

    def _piece(self, row: Entries, number: jax.Array) -> _Piece:
        start = row.start + number * _PIECE
        places = start + jnp.arange(_PIECE, dtype=start.dtype)
        columns = _get(row.columns, jnp.minimum(places, row.stop - 1))
        values = jnp.where(places < row.stop, _get(row.values, places), jnp.nan)
        *fields, streaks = (_get(self.ranges, columns, i) for i in range(self.ranges.shape[1]))
        seen, filters = Range(*fields), Filter(*(_get(self.filters, columns, i) for i in (0, 1)))
        has_lapsed = self._has_lapsed(seen, streaks)
        reach = seen.reach + has_lapsed * jnp.abs(seen.center)
        growth = jnp.where(
            has_lapsed, _tree.ratio(reach, seen.reach) * (streaks > self.forgotten), 1
        )
        filters = filters._replace(
            coefficients=_narrow(growth)[:, None, None] * filters.coefficients
        )
        center, last = (jnp.where(has_lapsed, 0, part) for part in (seen.center, seen.last))
        seen = seen._replace(center=center, last=last, reach=reach)
        length = jnp.minimum(row.stop - start, _PIECE)
        return _Piece(length, columns, values, seen, streaks, streaks == self.rows, filters)

    def _standing_in(self, row: Entries, is_needed: jax.Array) -> Standing:
        """That of the row's centered columns. It costs nothing unless it `is_needed`."""

        def add(number: jax.Array, sums: Standing) -> Standing:
            piece = self._piece(row, number)
            counts = piece.is_centered & (jnp.arange(_PIECE) < piece.length)
            way = jnp.where(counts, -_tree.ratio(piece.ranges.center, piece.ranges.reach), 0)
            effect = jnp.sum(way[:, None, None] * piece.filters.coefficients, axis=0)
            return jax.tree.map(jnp.add, sums, Standing(counts.sum(), jnp.sum(way**2), effect))

        pieces = jnp.where(is_needed & (self.rows >= _SETTLED), row.pieces, 0)
        return lax.fori_loop(0, pieces, add, optax.tree.zeros_like(self.standing))

    def _lacking(self, row: Entries) -> tuple[Standing, jax.Array, jax.Array]:
        """The centered columns that are 0 in the row, the trust in that, and if it is absurd."""
        present = self._standing_in(row, self.standing.columns > 0)
        lacks = present.columns < self.standing.columns
        lacking = jax.tree.map(lambda a, b: jnp.where(lacks, a - b, 0), self.standing, present)
        return lacking, *_ranges.judge(jnp.sqrt(jnp.abs(lacking.distance)))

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
        lacking, trust, is_absurd = self._lacking(row)
        means += jnp.where(is_absurd, 0, lacking.effect)
        # An absurd 0 is most likely a missing value, and so the rest of its row is ordinary.
        first = Outlook(means, variances, jnp.where(is_absurd, 1, trust), jnp.zeros((), bool))
        return lax.fori_loop(0, row.pieces, add, first)

    def learn(
        self, row: Entries, lesson: Lesson, pace: jax.Array, level_prior: float
    ) -> "SparseModels":
        """The models after the row. `pace`, from 0 to 1, is the part of a row that has passed."""
        beliefs = family(_TYPICAL_ENTRIES)
        spread = Spread(beliefs.prior[None], pace * beliefs.drift[None])

        lacking, _, is_absurd = self._lacking(row)
        is_gap = is_absurd & (self.gaps < _MOST_GAPS)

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
            ranges = *seen, piece.streaks + (piece.is_centered & ~is_gap)
            return models._put(piece, ranges, filters)._replace(intercept=intercept)

        one = jnp.ones(1, pace.dtype)
        level = Spread(
            jnp.full_like(one, level_prior)[:, None, None], pace * beliefs.level_drift[None]
        )
        intercept = _filter.step(self.intercept, one, lesson, Move.none(one), level)
        pieces = jnp.where(pace > 0, row.pieces, 0)
        models = lax.fori_loop(0, pieces, teach, self._replace(intercept=intercept))
        models = models.lifted(jnp.where((pace > 0) & ~is_absurd, lacking.effect, 0)[None])
        models = models._replace(rows=self.rows + ((pace > 0) & ~is_gap))
        may_stand = (self.standing.columns > 0) | (models.rows == _SETTLED)
        present = models._standing_in(row, may_stand)
        standing = jax.tree.map(lambda a, b: a + is_gap * b, present, lacking)
        return models._replace(
            gaps=self.gaps + ((pace > 0) & is_gap),
            forgotten=jnp.where((pace > 0) & is_absurd & ~is_gap, self.rows, self.forgotten),
            standing=optax.tree.where(pace > 0, standing, self.standing),
        )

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
        has_lapsed = self._has_lapsed(seen, streaks)
        units, center = (
            seen.reach * ~(has_lapsed & (streaks <= self.forgotten)),
            seen.center * ~has_lapsed,
        )
        slopes = _tree.ratio(jnp.sum(self.filters[:, 0] * shares[None], axis=-1), units[:, None])
        level = jnp.sum(self.intercept.coefficients[0] * shares, axis=-1)
        return slopes.T, level - jnp.sum(center[:, None] * slopes, axis=0)


def _narrow(tree: _tree.Tree) -> _tree.Tree:
    return _tree.widen(tree, jnp.dtype(jnp.float32))


def _get(table: jax.Array, *places: jax.Array | int) -> jax.Array:
    return table.at[places].get(mode="clip", wrap_negative_indices=False)
