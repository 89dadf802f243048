"""Holds what the reader of tables returns to what scikit-learn expects of X, y and weights."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from mgd_jax._tables import _numbers, _reading
from mgd_jax._tables._matching import positions
from mgd_jax.estimators._buffers import Rows

#: Whatever scikit-learn takes as X or y: an array, a list, a frame, a series or a sparse matrix.
Table: TypeAlias = Any

Names: TypeAlias = tuple[Hashable, ...] | None

_REMEDY = "Convert it to numbers or dates, or encode it with OneHotEncoder or HashingVectorizer."


def _column(index: int, names: Names) -> str:
    return f"The column {index if names is None else names[index]!r} of X"


def _read(table: Table) -> tuple[Table, Names]:
    """Floats of the right shape, in an array or a CSR matrix."""
    names = None
    if not sparse.issparse(table):
        table, labels = _reading.read("X", table, remedy=_REMEDY)
        names = labels.names
        if table.ndim == 1 and labels.library == "pandas":
            raise ValueError(
                f"X has shape {table.shape}, but it must be a table. Reshape your data: for one "
                "row of a frame pass frame.iloc[[i]], and for one column frame[[name]]."
            )
    if not _is_plain(table):
        table = check_array(table, accept_sparse="csr", ensure_all_finite=False, input_name="X")
    return table, names


def _is_plain(table: Table) -> bool:
    """Whether it needs no converting, which would take longer than learning one row does."""
    if type(table) is not np.ndarray and not (sparse.issparse(table) and table.format == "csr"):
        return False
    return table.ndim == 2 and table.dtype.kind in "biuf" and 0 not in table.shape


def rows(table: Table) -> tuple[Rows, Names]:
    """Floats and NaN, and the columns' names. The caller's table is not changed."""
    table, names = (table, None) if _is_plain(table) else _read(table)
    is_dense = isinstance(table, np.ndarray)
    if table.dtype == np.float16:  # SciPy's sparse matrices do not take it.
        table = table.astype(np.float32)
    if not is_dense and not (
        table.has_canonical_format and np.count_nonzero(table.data) == len(table.data)
    ):
        table = table.astype(float)
        table.sum_duplicates()
        table.eliminate_zeros()
    if np.count_nonzero(np.isinf(table if is_dense else table.data)):
        found = sparse.coo_array(table)
        row, column = (int(axis[np.isinf(found.data).argmax()]) for axis in found.coords)
        raise ValueError(
            f"{_column(column, names)} has an infinity in row {row}. Replace it with a finite "
            "number, or with NaN if it is missing."
        )
    return table, names


def is_keyed(table: Table) -> bool:
    """Whether it is a dict or a list of dicts, whose keys have no order."""
    is_dict = isinstance(table, Mapping) and not sparse.issparse(table)
    return is_dict or _reading.is_records(table)


def by_key(rows: np.ndarray, names: Names, known: Names) -> np.ndarray:
    """The columns of dicts in the model's order. A key that they lack is a missing value."""
    if known is None or (unknown := [name for name in names or () if name not in known]):
        fault = "had no names" if known is None else f"lacked {unknown}"
        raise ValueError(
            f"X has the keys {list(names or ())}, but the first rows {fault}. Pass the same "
            "columns as at first, or call fit to start over."
        )
    return np.c_[rows, np.full(len(rows), np.nan)][:, positions(names or (), known)]


def vector(values: Table, name: str, length: int) -> np.ndarray:
    """One entry for each row."""
    if values is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    array = _numbers.cells(name, values)
    if name == "y" and (array.ndim != 1 or array.dtype.kind == "c"):
        array = column_or_1d(array, warn=True)
    if array.shape != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but X has {length} rows. Pass one entry for each."
        )
    return array


def numbers(values: Table, name: str, length: int) -> np.ndarray:
    """A float or NaN for each row."""
    array = _numbers.numbers(name, vector(values, name, length), takes_dates=True)
    if np.count_nonzero(np.isinf(array)):
        raise ValueError(
            f"{name} has an infinity in row {np.isinf(array).argmax()}. Pass finite numbers."
        )
    return array


def weights(values: Table, length: int) -> np.ndarray | None:
    """A weight of 0 or more for each row, or None if they are all 1."""
    if values is None:
        return None
    array = numbers(
        np.full(length, values) if np.isscalar(values) else values, "sample_weight", length
    )
    for row in np.flatnonzero(~(array >= 0)):
        raise ValueError(f"sample_weight is {array[row]} in row {row}. Pass weights of 0 or more.")
    return array
