"""Reads a whole table: an array, a list, a dict, a sparse matrix, a series or a frame.

No library of frames is imported unless the user has brought one of its objects.
"""

import collections
import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np

from mgd_jax._core import _checks
from mgd_jax._tables import _dates, _numbers
from mgd_jax._tables._labels import NAMELESS, Labels, comparable
from mgd_jax._tables._numbers import REMEDY, TableError


def distinct(name: str, names: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """The names, of which no two may be the same."""
    names = comparable(names)
    for label in [label for label, count in collections.Counter(names).items() if count > 1][:1]:
        raise ValueError(
            f"{name} has the duplicate name {label!r}, so its columns cannot be told apart. Rename "
            "or drop the duplicates."
        )
    return names


def is_pandas(values: object) -> bool:
    """Whether it is a frame or a series of pandas, whose index and odd names narwhals hides."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.DataFrame | pandas.Series)


def is_records(values: object) -> bool:
    """Whether it is a list of dicts, of which each is a row."""
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return is_list and all(isinstance(row, Mapping) for row in values)  # type: ignore[attr-defined]


def as_records(name: str, row: Mapping[Any, Any], may_be_row: bool = True) -> list[Any]:
    """A dict as a list of one row."""
    lists = [k for k, cell in row.items() if type(cell) not in (float, int, str) and np.ndim(cell)]
    if not may_be_row or lists:
        cause = f", but its {lists[0]!r} has several values" if lists else ""
        raise TableError(
            f"{name} is a dict, which can stand for one row only{cause}. Pass a frame."
        )
    return [row]


def is_numeric_frame(values: Any) -> bool:
    """Whether it is a frame of pandas that has only NumPy's numbers, and so reads as one array."""
    if not is_pandas(values) or values.ndim != 2:
        return False
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in values.dtypes)


def _wrapped(name: str, values: Any) -> Any:
    """Any other library's frame or series, in narwhals. All else stays as it is."""
    if isinstance(values, np.ndarray | list) or is_pandas(values):
        return values
    wrapped = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TableError(f"{name} is a lazy frame, which has no rows yet. Pass {name}.collect().")
    return wrapped


def _labels_of(values: Any) -> Labels:
    if is_pandas(values):
        return Labels("pandas", values.index)
    is_polars = isinstance(values, nw.DataFrame | nw.Series) and values.implementation.is_polars()
    return Labels("polars" if is_polars else "jax" if isinstance(values, jax.Array) else "numpy")


def columns(name: str, values: Any) -> tuple[dict[Hashable, Any], Labels] | None:
    """The columns of a frame or of a list of dicts by name, and its labels. None for all else."""
    values, each = _wrapped(name, values), list[Any]()
    if is_records(values):
        names = list(dict.fromkeys(key for row in values for key in row))
        each = [np.fromiter((row.get(key) for row in values), object) for key in names]
    elif isinstance(values, nw.DataFrame):
        names, each = list(values.columns), list(values.iter_columns())
    elif is_pandas(values) and values.ndim == 2:
        names, each = list(values.columns), [series for _, series in values.items()]
    else:
        return None
    unique = distinct(name, names)
    return dict(zip(unique, each, strict=True)), _labels_of(values)._replace(names=unique)


def read(
    name: str, values: Any, *, is_row: bool = False, by_date: bool = False, remedy: str = REMEDY
) -> tuple[Any, Labels]:
    """An array of floats with NaN for what is missing, and its labels.

    Args:
        name: The argument's name, for a message.
        values: The table. A dict is one row.
        is_row: Whether a series or a dict is a vector that runs across the columns.
        by_date: Whether dates label the rows, from the index or from one column, and are refused
            anywhere else. Otherwise they count as numbers.
        remedy: What to do about a column that cannot be read.
    """
    if not is_pandas(values) and hasattr(values, "toarray"):
        values = values.toarray()
    if isinstance(values, Mapping):
        records = as_records(name, values, is_row or not by_date)
        array, labels = read(name, records, by_date=by_date, remedy=remedy)
        return array[0] if is_row else array, labels
    if not isinstance(values, np.ndarray) and not is_records(values) and _checks.is_traced(values):
        traced = jnp.asarray(values)
        return traced.astype(jnp.result_type(traced, jnp.float32)), Labels()
    values = _wrapped(name, values)
    labels = _labels_of(values)
    labels = labels._replace(dates=_dates.read(labels.index) if by_date else None)

    if is_numeric_frame(values):  # Column by column, a wide frame would take far longer.
        array = values.to_numpy(None if {dtype.kind for dtype in values.dtypes} == {"f"} else float)
        names = distinct(name, values.columns)
        return _numbers.numbers(name, array, False), labels._replace(names=names)
    if found := columns(name, values):
        return _read_columns(name, found[0], labels, by_date, remedy)
    if not (is_pandas(values) or isinstance(values, nw.Series)):
        return _numbers.numbers(name, values, not by_date, remedy), labels

    array = _numbers.column(name, values, not by_date, remedy)
    if is_row and labels.index is not None:
        label = sys.modules["pandas"].Index([0 if values.name is None else values.name])
        return array, Labels("pandas", label, distinct(name, labels.index), _dates.read(label))
    own = (NAMELESS if values.name in (None, "") else values.name,)
    return array, labels._replace(names=None if is_row else own)


def _read_columns(
    name: str, found: dict[Hashable, Any], labels: Labels, by_date: bool, remedy: str
) -> tuple[np.ndarray, Labels]:
    if by_date and labels.dates is None and len(found) > 1:
        dated = {label: dates for label, own in found.items() if (dates := _dates.read(own))}
        if len(dated) == 1:
            [(label, dates)] = dated.items()
            taken = found.pop(label)
            labels = labels._replace(dates=dates, date_column=taken if is_pandas(taken) else None)
    arrays = [_numbers.column(name, own, not by_date, remedy, at) for at, own in found.items()]
    array = np.stack(arrays, axis=1) if arrays else np.zeros((0, 0))
    return array, labels._replace(names=tuple(found))
