"""Cuts rows into buffers of fixed shapes, so that chunks of every length share their programs.

There are two shapes, since copying a whole buffer would be most of a single row's time.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from scipy import sparse

from mgd_jax.predictors._rows import Entries

#: Floats, in an array or in a CSR matrix that stores no 0 and no column twice.
Rows: TypeAlias = np.ndarray | sparse.csr_array | sparse.csr_matrix

_Array: TypeAlias = Any  # It is filled in NumPy, and read in JAX.

_NUMBERS, _SPARSE_ROWS = 2**15, 2**10
_ENTRIES_OF_ONE = 2**8
_TARGET, _WEIGHT = -2, -1


class DenseBuffer(NamedTuple):
    """Each line has a row, any notes, its target and its weight. The last has their number."""

    lines: _Array

    def reader(self, width: int) -> Callable[[jax.Array], jax.Array]:
        """The row at an index."""
        return lambda index: self.lines[index, :width]


class SparseBuffer(NamedTuple):
    """As `DenseBuffer`, but a line says where its row starts and stops among the entries.

    Those are the columns, and below them the values.
    """

    lines: _Array
    entries: _Array

    def reader(self, width: int) -> Callable[[jax.Array], Entries]:
        columns, values = self.entries[0].astype(np.int32), self.entries[1]
        edges = self.lines[:, :2].astype(np.int32)
        return lambda index: Entries(columns, values, edges[index, 0], edges[index, 1])


Buffer: TypeAlias = DenseBuffer | SparseBuffer


def count(buffer: Buffer) -> jax.Array:
    """The number of rows."""
    return buffer.lines[-1, 0].astype(np.int32)


def target_and_weight(buffer: Buffer, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of one row."""
    return buffer.lines[index, _TARGET], buffer.lines[index, _WEIGHT]


def notes(buffer: Buffer, index: jax.Array, size: int) -> jax.Array:
    """The last so many of one row's."""
    return buffer.lines[index, _TARGET - size : _TARGET]


def fill(buffer: Buffer, targets: np.ndarray, weights: np.ndarray, *notes: np.ndarray) -> None:
    """Adds the targets and the weights of its rows to a buffer, and matrices of notes."""
    lines, stop = buffer.lines[: len(targets)], _TARGET
    lines[:, _TARGET], lines[:, _WEIGHT] = targets, weights
    for part in reversed(notes):
        lines[:, stop - part.shape[1] : stop] = part
        stop -= part.shape[1]


def dense(rows: Rows, notes: int = 0) -> Iterator[tuple[slice, Buffer]]:
    """Each part of the rows, and its buffer, with room for so many notes in a line."""
    length, width = rows.shape
    capacity = 1 if length == 1 else _NUMBERS // (width + notes + 2) or 1
    for start in range(0, length, capacity):
        part = slice(start, min(start + capacity, length))
        some = rows if length <= capacity else rows[part]
        lines = np.empty((capacity + 1, width + notes + 2))
        lines[-1, 0] = part.stop - start
        lines[: part.stop - start, :width] = (
            some if isinstance(some, np.ndarray) else some.toarray()
        )
        yield part, DenseBuffer(lines)


def compressed(rows: Rows, notes: int = 0) -> Iterator[tuple[slice, Buffer]]:
    """The same for a sparse state. Only a row that would not fit gets a larger buffer."""
    matrix = sparse.csr_array(rows) if isinstance(rows, np.ndarray) else rows
    edges, start = matrix.indptr, 0
    if len(edges) == 2 and (last := edges.item(1)) <= _ENTRIES_OF_ONE:
        lines = np.zeros((2, notes + 4))
        lines[0, 1], lines[1, 0] = last, 1
        yield slice(0, 1), SparseBuffer(lines, _entries(matrix, 0, last, _ENTRIES_OF_ONE))
        return
    while start < len(edges) - 1:
        first, room = edges.item(start), _NUMBERS
        ends = edges[start : start + _SPARSE_ROWS + 1] - first
        while room < ends[1]:
            room *= 16
        length = int(ends.searchsorted(room, "right")) - 1
        lines = np.empty((_SPARSE_ROWS + 1, notes + 4))
        lines[:length, 0], lines[:length, 1] = ends[:length], ends[1:][:length]
        lines[-1, 0] = length
        entries = _entries(matrix, first, ends.item(length), room)
        yield slice(start, start + length), SparseBuffer(lines, entries)
        start += length


def _entries(matrix: sparse.csr_array, first: int, count: int, room: int) -> np.ndarray:
    entries, part = np.empty((2, room)), slice(first, first + count)
    entries[0, :count], entries[1, :count] = matrix.indices[part], matrix.data[part]
    return entries
