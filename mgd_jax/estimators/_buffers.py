"""Cuts rows into buffers of one shape, so that one program serves chunks of every length."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from scipy import sparse

from mgd_jax.linear._sparse import Entries

#: Floats, in an array or in a CSR matrix that stores no 0 and no column twice.
Rows: TypeAlias = np.ndarray | sparse.csr_array | sparse.csr_matrix

_Array: TypeAlias = Any  # It is filled in NumPy, and read in JAX.

# Few enough to copy for a single row, and enough that a call costs little beside its rows.
_NUMBERS, _SPARSE_ROWS = 2**13, 2**9
_TARGET, _WEIGHT, _COUNT = -2, -1, -1


class DenseBuffer(NamedTuple):
    """Each line has a row, its target and its weight. The last one starts with their number."""

    lines: _Array

    def row(self, index: jax.Array) -> jax.Array:
        return self.lines[index, :_TARGET]


class SparseBuffer(NamedTuple):
    """As `DenseBuffer`, but a line says where its row starts and stops among the entries."""

    lines: _Array
    columns: _Array
    values: _Array

    def row(self, index: jax.Array) -> Entries:
        start, stop = self.lines[index, :_TARGET].astype(np.int32)
        return Entries(self.columns, self.values, start, stop)


Buffer: TypeAlias = DenseBuffer | SparseBuffer


def blank(width: int, is_sparse: bool, room: int) -> Buffer:
    """A buffer whose last array has this length."""
    if not is_sparse:
        return DenseBuffer(np.empty((room, width + 2)))
    return SparseBuffer(np.empty((_SPARSE_ROWS + 1, 4)), np.empty(room, np.int32), np.empty(room))


def count(buffer: Buffer) -> jax.Array:
    """The number of rows."""
    return buffer.lines[_COUNT, 0].astype(np.int32)


def target_and_weight(buffer: Buffer, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of one row."""
    return buffer.lines[index, _TARGET], buffer.lines[index, _WEIGHT]


def _lines(
    capacity: int, part: slice, width: int, targets: np.ndarray | None, weights: np.ndarray | None
) -> np.ndarray:
    lines, length = np.empty((capacity + 1, width + 2)), part.stop - part.start
    lines[_COUNT, 0] = length
    if targets is not None:
        lines[:length, _TARGET] = targets[part]
        lines[:length, _WEIGHT] = 1 if weights is None else weights[part]
    return lines


def dense(
    rows: Rows, targets: np.ndarray | None, weights: np.ndarray | None
) -> Iterator[tuple[slice, Buffer]]:
    """Each part of the rows, and its buffer."""
    length, width = rows.shape
    capacity = max(_NUMBERS // (width + 2), 1)
    for start in range(0, length, capacity):
        part = slice(start, min(start + capacity, length))
        lines = _lines(capacity, part, width, targets, weights)
        if isinstance(rows, np.ndarray):
            lines[: part.stop - start, :width] = rows[part]
        else:
            lines[: part.stop - start, :width] = (
                rows if length <= capacity else rows[part]
            ).toarray()
        yield part, DenseBuffer(lines)


def compressed(
    rows: Rows, targets: np.ndarray | None, weights: np.ndarray | None
) -> Iterator[tuple[slice, Buffer]]:
    """Each part of the rows, and its buffer. Only a row that would not fit gets a larger one."""
    matrix = sparse.csr_array(rows) if isinstance(rows, np.ndarray) else rows
    start = 0
    while start < matrix.shape[0]:
        first, room = matrix.indptr[start], _NUMBERS
        ends = matrix.indptr[start : start + _SPARSE_ROWS + 1] - first
        while ends[1] > room:
            room *= 16
        length = int(ends.searchsorted(room, "right")) - 1
        part, stored = slice(start, start + length), slice(first, first + ends[length])
        lines = _lines(_SPARSE_ROWS, part, 2, targets, weights)
        lines[:length, 0], lines[:length, 1] = ends[:length], ends[1 : length + 1]
        columns, values = np.empty(room, np.int32), np.empty(room)
        columns[: ends[length]], values[: ends[length]] = (
            matrix.indices[stored],
            matrix.data[stored],
        )
        yield part, SparseBuffer(lines, columns, values)
        start = part.stop
