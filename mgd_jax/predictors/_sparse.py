"""The filters' models of wide rows with few entries. A row touches only its own columns.

A column that every row has, such as a timestamp, must be measured from its mean. Any other must be
measured from 0, or the rows that lack it would have to touch it. So a column has these states:

                in the first row                a row lacks it             it is next read
    unseen ─┬──────────────────────► centered ─────────────────► lapsed ─────────────────► from 0
            └────────────────────────────── in a later row ───────────────────────────────────┘

No flag holds the state. Each column counts its *streak*: the rows, from the first on, that all had
it. It is centered while that equals the number of rows, and so it lapses without being touched.

A row that lacks the centered column j has zⱼ = −meanⱼ/scaleⱼ. `AtZero` keeps sums of those terms
over all centered columns. Less the sums over the columns that a row has, they tell what it lacks:

    the lacking columns    in this row             afterwards
    settled                adds Σwⱼzⱼ              the intercept keeps Σwⱼzⱼ, and the slopes stay
    not settled            adds nothing            they lose their slopes
    0 is far out           counts as missing       they stay centered five times, then lose slopes
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from mgd_jax._core import _plain, _tree
from mgd_jax.predictors import _filters, _scaler
from mgd_jax.predictors._filters import (
    Bank,
    Filters,
    MeasurementUpdate,
    Predictive,
    Rescaling,
    Variances,
)
from mgd_jax.predictors._rows import Entries
from mgd_jax.predictors._scaler import Deviation, Scaler

_TYPICAL_ENTRIES = 16  # It stands in for the width, which says nothing of a sparse row.
_HALF_MATURE = 100  # The count at which a coefficient half follows a change of scale.
_SETTLED = 16  # After so many rows, what a centered column has learned is worth keeping.
_MOST_GAPS = 5
_PIECE = 16  # A row of any length is worked through in pieces of so many entries.


def _pieces(row: Entries) -> jax.Array:
    return (row.stop - row.start + _PIECE - 1) // _PIECE


class _Piece(NamedTuple):
    """The first `length` of these entries, with what is known of their columns."""

    length: jax.Array
    columns: jax.Array
    values: jax.Array
    seen: Scaler
    streaks: jax.Array
    is_centered: jax.Array
    filters: Filters

    def scaled(self) -> tuple[Deviation, jax.Array, jax.Array]:
        """The deviations, the scales and z. A column's scale is its `max_deviation`."""
        found = _scaler.deviation(self.seen, self.values, self.is_centered)
        scales = jnp.where(self.seen.max_deviation > 0, self.seen.max_deviation, jnp.abs(found.raw))
        return found, scales, _narrow(_tree.ratio(found.clipped, scales))


@_plain.saved
class AtZero(NamedTuple):
    """Sums over some centered columns, at the value 0, where zⱼ = −meanⱼ/scaleⱼ.

    Attributes:
        columns: The number of those columns.
        squared_distance: Σzⱼ².
        effect: Σwⱼzⱼ, for each output and filter.
    """

    columns: jax.Array
    squared_distance: jax.Array
    effect: jax.Array


@_plain.saved
class SparseModels(NamedTuple):
    """Diagonal filters for each output. What belongs to one column lies together in memory.

    Attributes:
        columns: For each column the fields of its `Scaler`, and then its streak.
        filters: For each column the coefficients and then the variances, in float32.
        intercept: The intercept's filters.
        rows: The number of rows so far, less the gaps.
        gaps: The number of rows whose 0 in a centered column counted as missing.
        forgotten: A column whose streak ended with at most so many rows has lost its slope.
        at_zero: The sums over all centered columns, once they are settled.
    """

    columns: jax.Array
    filters: jax.Array
    intercept: Filters
    rows: jax.Array
    gaps: jax.Array
    forgotten: jax.Array
    at_zero: AtZero

    @classmethod
    def begin(cls, bank: Bank, width: int, outputs: int) -> "SparseModels":
        """The models before any row."""
        priors = jnp.repeat(bank.shared_by(_TYPICAL_ENTRIES).variances(1).prior, outputs, axis=1)
        column = _narrow(jnp.stack(Filters.begin(priors[0], diagonal=True)))
        columns = jnp.zeros((width, len(Scaler._fields) + 1))
        filters, zero = jnp.broadcast_to(column, (width, *column.shape)), jnp.zeros(())
        intercept = Filters.begin(priors[1:], diagonal=True)
        at_zero = AtZero(zero, zero, jnp.zeros_like(priors[0]))
        return cls(columns, filters, intercept, zero, zero, zero + _SETTLED - 1, at_zero)

    @property
    def width(self) -> int:
        return self.columns.shape[-2]

    def _has_lapsed(self, seen: Scaler, streaks: jax.Array) -> jax.Array:
        return (seen.mean != 0) & (streaks != self.rows)

    def _piece(self, row: Entries, number: jax.Array) -> _Piece:
        """Reads a piece of the row. Its lapsed columns come out as measured from 0."""
        start = row.start + number * _PIECE
        places = start + jnp.arange(_PIECE, dtype=start.dtype)
        columns = _get(row.columns, jnp.minimum(places, row.stop - 1))
        values = jnp.where(places < row.stop, _get(row.values, places), jnp.nan)
        *fields, streaks = (_get(self.columns, columns, i) for i in range(self.columns.shape[1]))
        seen, filters = Scaler(*fields), Filters(*(_get(self.filters, columns, i) for i in (0, 1)))

        # From 0 a column's scale is larger by its mean, and its coefficient grows to match.
        has_lapsed = self._has_lapsed(seen, streaks)
        scales = seen.max_deviation + jnp.where(has_lapsed, jnp.abs(seen.mean), 0)
        growth = jnp.where(streaks > self.forgotten, _tree.ratio(scales, seen.max_deviation), 0)
        growth = _narrow(jnp.where(has_lapsed, growth, 1))[:, None, None]
        filters = filters._replace(coefficients=growth * filters.coefficients)
        centers = seen.mean, seen.last, seen.former_mean
        mean, last, former = (jnp.where(has_lapsed, 0, part) for part in centers)
        seen = seen._replace(mean=mean, last=last, former_mean=former, max_deviation=scales)
        length = jnp.minimum(row.stop - start, _PIECE)
        return _Piece(length, columns, values, seen, streaks, streaks == self.rows, filters)

    def _at_zero_of(self, row: Entries, is_needed: jax.Array) -> AtZero:
        """The sums over the row's centered columns. They cost nothing unless they are needed."""

        def add(number: jax.Array, sums: AtZero) -> AtZero:
            piece = self._piece(row, number)
            counts = piece.is_centered & (jnp.arange(_PIECE) < piece.length)
            z = jnp.where(counts, -_tree.ratio(piece.seen.mean, piece.seen.max_deviation), 0)
            effect = jnp.sum(z[:, None, None] * piece.filters.coefficients, axis=0)
            own = AtZero(counts.sum(dtype=z.dtype), jnp.sum(z**2), effect)
            return jax.tree.map(jnp.add, sums, own)

        pieces = jnp.where(is_needed & (self.rows >= _SETTLED), _pieces(row), 0)
        return lax.fori_loop(0, pieces, add, optax.tree.zeros_like(self.at_zero))

    def _lacking(self, row: Entries) -> tuple[AtZero, jax.Array]:
        """The sums over the centered columns that the row lacks, and whether 0 is an outlier."""
        present = self._at_zero_of(row, self.at_zero.columns > 0)
        lacks = present.columns < self.at_zero.columns
        lacking = jax.tree.map(lambda a, b: jnp.where(lacks, a - b, 0), self.at_zero, present)
        return lacking, _scaler.outlier_weight(jnp.sqrt(jnp.abs(lacking.squared_distance))) < 1

    def predict(self, row: Entries) -> Predictive:
        """What each filter predicts of a row."""

        def add(number: jax.Array, sums: Predictive) -> Predictive:
            piece = self._piece(row, number)
            found, _, scaled = piece.scaled()
            mean, variance = _filters.predict(piece.filters, scaled)
            return Predictive(
                sums.mean + mean,
                sums.variance + variance,
                jnp.minimum(sums.weight, jnp.min(found.weight)),
                sums.is_infinite | jnp.isinf(piece.values).any(),
            )

        mean, variance = (part[0] for part in self.intercept)
        lacking, is_far = self._lacking(row)
        # A 0 that is far out is most likely a missing value, and so the rest of its row is usual.
        mean += jnp.where(is_far, 0, lacking.effect)
        first = Predictive(mean, variance, jnp.ones_like(self.rows), jnp.zeros((), bool))
        return lax.fori_loop(0, _pieces(row), add, first)

    def learn(
        self,
        bank: Bank,
        row: Entries,
        update: MeasurementUpdate,
        elapsed: jax.Array,
        moved: jax.Array,
    ) -> tuple["SparseModels", jax.Array]:
        """As `DenseModels.learn`."""
        both, counts = bank.shared_by(_TYPICAL_ENTRIES).variances(1, elapsed), elapsed > 0
        noise, intercept_noise = (_tree.take(both, part) for part in (slice(1), slice(1, 2)))
        lacking, is_far = self._lacking(row)
        is_gap = is_far & (self.gaps < _MOST_GAPS)

        # The intercept and the row's own columns learn.
        one = jnp.ones(1, elapsed.dtype)
        change = Rescaling.none(one)._replace(renewal=jnp.where(moved[None], one, 0))
        intercept = _filters.step(self.intercept, one, update, change, intercept_noise)

        def teach(number: jax.Array, old: tuple[SparseModels, jax.Array]) -> _tree.Tree:
            piece = old[0]._piece(row, number)
            models, lost = old[0]._learn_piece(piece, update, noise, intercept_noise.prior, is_gap)
            return models, jnp.maximum(old[1], lost)

        first = self._replace(intercept=intercept), jnp.zeros((), row.columns.dtype)
        models, lost = lax.fori_loop(0, jnp.where(counts, _pieces(row), 0), teach, first)

        # The centered columns that it lacks lapse, as `rows` passes their streaks, but for a gap.
        models = models.shifted(jnp.where(counts & ~is_far, lacking.effect, 0)[None])
        models = models._replace(rows=self.rows + jnp.where(counts & ~is_gap, 1, 0))
        present = models._at_zero_of(row, (self.at_zero.columns > 0) | (models.rows == _SETTLED))
        at_zero = jax.tree.map(lambda a, b: a + jnp.where(is_gap, b, 0), present, lacking)
        models = models._replace(
            gaps=self.gaps + jnp.where(counts & is_gap, 1, 0),
            forgotten=jnp.where(counts & is_far & ~is_gap, self.rows, self.forgotten),
            at_zero=optax.tree.where(counts, at_zero, self.at_zero),
        )
        return models, lost

    def _learn_piece(
        self,
        piece: _Piece,
        update: MeasurementUpdate,
        noise: Variances,
        intercept_prior: jax.Array,
        is_gap: jax.Array,
    ) -> tuple["SparseModels", jax.Array]:
        found, scales, scaled = piece.scaled()
        seen, restart = _scaler.extend(piece.seen, found, piece.is_centered)
        shift = _tree.ratio(jnp.where(restart.moved, 0, seen.mean - piece.seen.mean), scales)
        shrink = _tree.ratio(scales, seen.max_deviation, 1)
        maturity = seen.count / (seen.count + _HALF_MATURE)
        change = Rescaling.of(shift, shrink, maturity, restart.rescaled)
        filters, offset = _filters.step_columns(
            piece.filters, scaled, *_narrow((update, change, noise))
        )
        # A column that restarts gets a new mean, which the intercept must relearn.
        renewal = jnp.where(jnp.any(restart.happened & piece.is_centered), intercept_prior, 0)
        intercept = Filters(*map(jnp.add, self.intercept, (offset[None], renewal)))
        streaks = piece.streaks + jnp.where(piece.is_centered & ~is_gap, 1, 0)
        lost = jnp.max(jnp.where(restart.widened & restart.is_late, piece.columns + 1, 0))
        return self._put(piece, (*seen, streaks), filters)._replace(intercept=intercept), lost

    def _put(self, piece: _Piece, seen: tuple[jax.Array, ...], filters: Filters) -> "SparseModels":
        """Writes a piece back in a loop, which unlike a scatter XLA can keep inside one kernel."""

        def put(index: jax.Array, tables: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            at = functools.partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
            entries = (jnp.stack(list(map(at, parts))) for parts in (seen, filters))
            return tuple(
                lax.dynamic_update_index_in_dim(table, entry, at(piece.columns), 0)
                for table, entry in zip(tables, entries, strict=True)
            )

        tables = lax.fori_loop(0, piece.length, put, (self.columns, self.filters))
        return self._replace(columns=tables[0], filters=tables[1])

    def shifted(self, amount: jax.Array) -> "SparseModels":
        """The models with so much more in each intercept."""
        moved = self.intercept.coefficients + amount
        return self._replace(intercept=self.intercept._replace(coefficients=moved))

    def in_raw_units(self, shares: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slopes and the intercept of each output, for the filters in these shares."""
        *fields, streaks = self.columns.T
        seen = Scaler(*fields)
        has_lapsed = self._has_lapsed(seen, streaks)
        scales = jnp.where(has_lapsed & (streaks <= self.forgotten), 0, seen.max_deviation)
        slopes = _tree.ratio(jnp.sum(self.filters[:, 0] * shares[None], axis=-1), scales[:, None])
        intercept = jnp.sum(self.intercept.coefficients[0] * shares, axis=-1)
        means = jnp.where(has_lapsed, 0, seen.mean)
        return slopes.T, intercept - jnp.sum(means[:, None] * slopes, axis=0)


def _narrow(tree: _tree.Tree) -> _tree.Tree:
    return _tree.widen(tree, jnp.dtype(jnp.float32))


def _get(table: jax.Array, *places: jax.Array | int) -> jax.Array:
    return table.at[places].get(mode="clip", wrap_negative_indices=False)
