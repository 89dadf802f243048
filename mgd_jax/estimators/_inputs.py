"""Holds what the reader of tables returns to what scikit-learn expects of X, y and weights."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from mgd_jax._tables import _numbers, _reading
from mgd_jax._tables._dates import is_missing
from mgd_jax.estimators._buffers import Rows

#: Whatever scikit-learn takes as X or y: an array, a list, a frame, a series or a sparse matrix.
Table: TypeAlias = Any

Names: TypeAlias = tuple[Hashable, ...] | None


class Cells(NamedTuple):
    """X as a matrix if it is all numbers, or else as `series`, with None for a lacking key."""

    length: int
    names: Names
    matrix: Rows | None = None
    series: Sequence[Any] = ()
    is_keyed: bool = False

    @property
    def width(self) -> int:
        return len(self.series) if self.matrix is None else self.matrix.shape[1]

    @property
    def is_dense(self) -> bool:
        return not sparse.issparse(self.matrix)

    def columns(self) -> Sequence[Any]:
        """Each column as an array or a series."""
        if not self.is_dense:
            raise ValueError(
                "X is a sparse matrix, which cannot hold categories. Pass a frame, or leave "
                "`categorical` out and encode them with OneHotEncoder."
            )
        return self.series if self.matrix is None else list(self.matrix.T)

    def by_key(self, known: Names) -> "Cells":
        """The columns of dicts, whose keys have no order, in the model's."""
        names = self.names or ()
        if names == known:
            return self
        if known is None:
            raise ValueError(
                f"X has the keys {list(names)!s:.300}, but the first rows had no names. Pass an "
                "array as at first, or call fit to start over."
            )
        own = dict(zip(names, self.series, strict=True))
        series = [own.pop(name, None) for name in known]
        if own:
            raise ValueError(
                f"X has the keys {list(own)!s:.300}, but the first rows lacked them, and had "
                f"{list(known)!s:.300}. Leave them out. For a model that learns them, pass every "
                "key in its first call, with None where there is no value."
            )
        return self._replace(names=known, series=series)


def _is_plain(table: Table) -> bool:
    """Whether it needs no converting, which would take longer than learning one row does."""
    if type(table) is not np.ndarray and not (sparse.issparse(table) and table.format == "csr"):
        return False
    return table.ndim == 2 and table.dtype.kind in "biuf" and 0 not in table.shape


def _matrix(table: Table, names: Names) -> Cells:
    """Numbers in an array or a CSR matrix. The caller's table is not changed."""
    if not _is_plain(table):
        table = check_array(table, accept_sparse="csr", ensure_all_finite=False, input_name="X")
    if table.dtype == np.float16:  # SciPy's sparse matrices do not take it.
        table = table.astype(np.float32)
    if not isinstance(table, np.ndarray) and not (
        table.has_canonical_format and np.count_nonzero(table.data) == len(table.data)
    ):
        table = table.astype(float)
        table.sum_duplicates()
        table.eliminate_zeros()
    return Cells(table.shape[0], names, table)


def cells(table: Table, has_codes: bool = False) -> Cells:
    """X, of the right shape. If it `has_codes`, its integers are not rounded to floats."""
    if _is_plain(table) or sparse.issparse(table):
        return _matrix(table, None)
    if isinstance(table, Mapping):
        table = _reading.as_records("X", table)
    is_matrix = not has_codes and _reading.is_numeric_frame(table)
    if not is_matrix and (found := _reading.columns("X", table)):
        series, is_keyed = list(found[0].values()), isinstance(table, list | tuple)
        if is_keyed or (series and len(series[0])):
            length = len(table if is_keyed else series[0])
            return Cells(length, found[1].names, None, series, is_keyed)
    elif isinstance(table, list | tuple | np.ndarray):
        array = _numbers.cells("X", table)
        array = np.array(table, object) if has_codes and isinstance(table, list) else array
        if array.ndim == 2 and array.size and array.dtype.kind in "OUT":
            return Cells(len(array), None, None, list(array.T))
    if getattr(table, "ndim", None) == 1 and _reading.is_pandas(table):
        raise ValueError(
            f"X has shape {table.shape}, but it must be a table. Reshape your data: for one row of "
            "a frame pass frame.iloc[[i]], and for one column frame[[name]]."
        )
    array, labels = _reading.read("X", table, remedy="Pass a table, with a row for each target.")
    return _matrix(array, labels.names)


def check_finite(rows: Rows, names: Names) -> None:
    """Requires that no value is infinite."""
    if np.count_nonzero(np.isinf(rows if isinstance(rows, np.ndarray) else rows.data)):
        found = sparse.coo_array(rows)
        row, column = (int(axis[np.isinf(found.data).argmax()]) for axis in found.coords)
        raise ValueError(
            f"The column {column if names is None else names[column]!r} of X has an infinity in "
            f"row {row}. Replace it with a finite number, or with NaN if it is missing."
        )


def is_empty(values: Table) -> bool:
    """Whether it is a list, an array, a series or a frame with no rows."""
    if isinstance(values, list | tuple | range):
        return not values
    return getattr(values, "shape", ())[:1] == (0,)


def ids(values: Table, length: int | None = None) -> list[Hashable]:
    """Keys for a dict, one for each row. For one row, it need not be in a list."""
    if isinstance(values, set | frozenset):
        raise TypeError("ids is a set, which has no order. Pass a list, in the order of the rows.")
    if isinstance(values, list | tuple | range):
        keys = list(values)
    elif hasattr(values, "to_list"):
        keys = values.to_list()
    elif isinstance(values, str | bytes) or not isinstance(values, Iterable):
        keys = [values]
    else:
        array = np.asarray(values) if hasattr(values, "__array__") else np.fromiter(values, object)
        array = np.atleast_1d(array)
        keys = list(array) if array.dtype.kind == "M" else array.tolist()
    if length not in (None, len(keys)):
        raise ValueError(
            f"There are {len(keys)} ids, but X has {length} rows. Pass a list with one for each."
        )
    for row, key in enumerate(keys):
        if type(key) not in (int, str) and (not isinstance(key, Hashable) or is_missing(key)):
            raise ValueError(f"ids has {key!r} in row {row}. Give each row a number or a text.")
    return [key.astype("M8[us]").item() if type(key) is np.datetime64 else key for key in keys]


def vector(values: Table, name: str, length: int, other: str = "X") -> np.ndarray:
    """One entry for each row."""
    if values is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    array = _numbers.cells(name, values)
    if array.ndim == 0 and length == 1:
        array = array[None]
    if name == "y" and (array.ndim != 1 or array.dtype.kind == "c"):
        array = column_or_1d(array, warn=True)
    if array.shape != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but {other} has {length} rows. Pass one for each."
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


def weights(values: Table, length: int) -> np.ndarray:
    """A weight of 0 or more for each row."""
    if values is None:
        return np.ones(length)
    array = numbers(
        np.full(length, values) if np.isscalar(values) else values, "sample_weight", length
    )
    for row in np.flatnonzero(~(array >= 0)):
        raise ValueError(f"sample_weight is {array[row]} in row {row}. Pass weights of 0 or more.")
    return array
