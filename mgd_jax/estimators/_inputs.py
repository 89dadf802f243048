"""Turns tables as people have them into floats, or names what is in the way."""

import datetime
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from mgd_jax.estimators._buffers import Rows

#: Whatever scikit-learn takes as X or y: an array, a list, a frame, a series or a sparse matrix.
Table: TypeAlias = Any

_REAL = "biuf"


def is_missing(value: object) -> bool:
    """Whether it is None, NaN, or the NA or NaT of pandas."""
    try:
        return value is None or bool(value != value)
    except TypeError:
        return True


def _number(value: Any, name: str) -> float:
    if isinstance(value, str | bytes):
        raise ValueError(
            f"{name} has text, such as {value!r}. Convert it to numbers or dates, or encode it "
            "with OneHotEncoder or HashingVectorizer."
        )
    if is_missing(value):
        return np.nan
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.date):
        if getattr(value, "tzinfo", None):
            value = value.astimezone(datetime.UTC).replace(tzinfo=None)  # type: ignore[attr-defined]
        return float(_floats(np.array([value], "datetime64[us]"), name)[0])
    try:
        return float(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} has a {type(value).__name__}, {value!r:.60}. Convert it to numbers or dates, "
            f"or encode it ({error})."
        ) from error


def _floats(column: np.ndarray, name: str) -> np.ndarray:
    """A date becomes its seconds since 1970, and a duration its seconds."""
    if column.dtype.kind in "mM":
        elapsed = column - np.datetime64(0, "s") if column.dtype.kind == "M" else column
        return elapsed / np.timedelta64(1, "s")
    if column.dtype.kind in "OSUT":
        return np.array([_number(value, name) for value in column.tolist()])
    return column


def _by_column(columns: Iterable[np.ndarray], names: Sequence[object] | None) -> np.ndarray:
    return np.column_stack([_floats(part, _column(i, names)) for i, part in enumerate(columns)])


def _table(table: Table) -> tuple[Table, Sequence[object] | None]:
    """Something of which scikit-learn can make floats, and the columns' names."""
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame, which has no rows yet. Pass X.collect().")
    if isinstance(frame, nw.DataFrame):
        is_numeric = all(kind.is_numeric() for kind in frame.schema.values())
        if is_numeric and (whole := np.asarray(table)).dtype.kind in _REAL:
            return whole, frame.columns
        columns = (column.to_numpy() for column in frame.iter_columns())
        return _by_column(columns, frame.columns), frame.columns
    if sparse.issparse(table):
        return table, None
    array = _array(table)
    if array.ndim == 1 and array.size and array.dtype.kind not in _REAL + "c":
        raise ValueError(
            f"X has shape {array.shape}, but it must be a table. Reshape your data: for one row of "
            "a frame pass frame.iloc[[i]], and for one column frame[[name]]."
        )
    if array.ndim != 2 or array.size == 0 or array.dtype.kind in _REAL + "c":
        return array, None
    return _by_column(array.T, None), None


def _array(values: Table) -> np.ndarray:
    """NumPy would drop a mask, and turn the numbers beside a text into text."""
    if type(values) is np.ndarray:
        return values
    array = np.asarray(values)
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        return np.where(values.mask, np.nan, array.astype(object))
    return np.asarray(values, object) if array.dtype.kind == "U" else array


def _column(index: int, names: Sequence[object] | None) -> str:
    return f"Column {index if names is None else names[index]!r} of X"


def _is_plain(table: Table) -> bool:
    """Whether it needs no converting, which would take longer than learning one row does."""
    if type(table) is not np.ndarray and getattr(table, "format", None) != "csr":
        return False
    return table.ndim == 2 and table.dtype.kind in _REAL and 0 not in table.shape


def rows(table: Table) -> Rows:
    """Floats and NaN. The caller's table is not changed."""
    names = None
    if not _is_plain(table):
        table, names = _table(table)
        table = check_array(table, accept_sparse="csr", ensure_all_finite=False, input_name="X")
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
    return table


def vector(values: Table, name: str, length: int) -> np.ndarray:
    """One entry for each row."""
    if values is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    array = _array(values)
    if name == "y" and (array.ndim != 1 or array.dtype.kind == "c"):
        array = column_or_1d(array, warn=True)
    if array.shape != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but X has {length} rows. Pass one entry for each."
        )
    return array


def numbers(values: Table, name: str, length: int) -> np.ndarray:
    """A float or NaN for each row."""
    array = _floats(vector(values, name, length), name)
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
