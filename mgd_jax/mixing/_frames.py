"""Takes the labels off pandas and Polars objects, and puts them back on the results.

Neither library is imported unless the user has brought one of its objects.
"""

import collections
import numbers
import re
import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _checks
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, Labelled
from mgd_jax.mixing import _dates
from mgd_jax.mixing._dates import Dates, is_missing

#: The name of a lone series that has none.
NAMELESS = "forecast"

_PLAIN_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)
_NO_NUMBER = "", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"
_REMEDY = (
    "Convert it, or leave it out. One column may hold dates, written like 2024-01-31. For a column "
    "of series or of cutoffs, use mix_panel."
)


class Labels(NamedTuple):
    """How an input was dressed.

    Attributes:
        library: "pandas", "polars", "numpy" or "jax".
        index: The rows' pandas index.
        names: The columns' names.
        dates: The rows' dates, from the index or from a column.
        date_column: That column, until it has become the index.
    """

    library: str = "jax"
    index: Any = None
    names: tuple[Hashable, ...] | None = None
    dates: Dates | None = None
    date_column: Any = None

    def fit(self, results: Tree) -> tuple["Labels", Tree]:
        """The labels that these results can wear, and the results as that library's arrays."""
        if self.library == "jax" or _checks.is_traced(results):
            return Labels(names=self.names), jax.tree.map(jnp.asarray, results)
        return self, results

    def on_rows(self, values: AnyArray, name: str) -> Labelled:
        """A value for each row, as a series if the input was a frame."""
        return self._series(values, name, self.index)

    def on_columns(self, values: AnyArray, name: str) -> Labelled:
        """A value for each column, as a series by name if the input was from pandas."""
        return self._series(values, name, self._columns()) if self.library == "pandas" else values

    def on_table(self, values: AnyArray) -> Labelled:
        """Rows × columns, as a frame if the input was one."""
        if self.library == "pandas":
            return sys.modules["pandas"].DataFrame(values, self.index, self._columns())
        if self.library == "polars":
            names = self.names and list(map(str, self.names))
            return sys.modules["polars"].DataFrame(
                values, schema=names, orient="row", nan_to_null=True
            )
        return values

    def by_date(self) -> "Labels":
        """With the column of dates as the index."""
        if self.date_column is None or self.dates is None or self.library != "pandas":
            return self._replace(date_column=None)
        pandas = sys.modules["pandas"]
        index = pandas.Index(self.date_column)
        if index.dtype.kind == "O" and not hasattr(index, "day"):
            index = pandas.DatetimeIndex(self.dates.moments, name=index.name)
            index = index.tz_localize(self.dates.zone and "UTC")
        return self._replace(index=index, date_column=None)

    def place_of(self, row: int) -> str:
        """A row's name for a message."""
        return f"row {row} (counted from 0)" if self.index is None else f"row {self.index[row]}"

    def name_of(self, column: int) -> str:
        """A column's name for a table or a message."""
        return f"column {column}" if self.names is None else str(self.names[column])

    def _columns(self) -> object:
        return self.names and sys.modules["pandas"].Index(self.names)

    def _series(self, values: AnyArray, name: str, index: object) -> Labelled:
        if self.library == "pandas":
            return sys.modules["pandas"].Series(values, index, name=name)
        if self.library == "polars":
            return sys.modules["polars"].Series(name, values, nan_to_null=True)
        return values


def library_of(values: object) -> str | None:
    """Which of "pandas" and "polars" it is a frame or a series of."""
    for name in ("pandas", "polars"):
        if (module := sys.modules.get(name)) and isinstance(
            values, module.DataFrame | module.Series
        ):
            return name
    return None


def _is_number(entry: object) -> bool:
    return isinstance(entry, numbers.Real | np.bool_) or type(entry).__name__ == "Decimal"


def _read(entry: object) -> object:
    """NaN for what is missing, and the number that a text plainly spells."""
    if not isinstance(entry, str):
        return np.nan if is_missing(entry) else entry
    text = entry.strip().replace("−", "-")
    if text.lower() in _NO_NUMBER:
        return np.nan
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else entry


def _numbers(name: str, values: Any, remedy: str = _REMEDY) -> np.ndarray:
    """A float array in which whatever is missing is NaN."""
    try:
        array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"{name} is not rectangular. Give every row the same length, with NaN in the gaps."
        ) from error
    if array.dtype.kind in "OUT":
        entries = list(map(_read, array.ravel().tolist()))
        if strangers := [entry for entry in entries if not _is_number(entry)]:
            _refuse_entries(name, np.array(strangers[:1], object), remedy)
        array = np.array(entries, float).reshape(array.shape)
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.floating):
        _refuse_entries(name, array.ravel()[:1], remedy)
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    return np.ma.filled(array.astype(np.float32 if narrow else float, copy=False), np.nan)


def _refuse_entries(name: str, first: np.ndarray, remedy: str) -> None:
    kind = {"M": "dates", "m": "durations"}.get(first.dtype.kind, "entries")
    kind = "text" if any(isinstance(entry, str) for entry in first) else kind
    kind = "dates" if any(hasattr(entry, "year") for entry in first) else kind
    raise TypeError(
        f"{name} holds {kind}, such as {first}, and not numbers written like 1234.5. {remedy}"
    )


def column(name: str, series: Any, remedy: str = _REMEDY) -> np.ndarray:
    """A series as floats, with NaN for what is missing."""
    is_nullable = library_of(series) == "pandas" and not isinstance(series.dtype, np.dtype)
    if is_nullable and series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    return _numbers(name, series.to_numpy(), remedy)


def comparable(names: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """With None for a missing name, since pandas makes it a NaN, which equals nothing."""
    return tuple(None if is_missing(name) else name for name in names)


def distinct(name: str, names: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """The names, of which no two may be the same."""
    names = comparable(names)
    repeated = [label for label, count in collections.Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(
            f"{name} has the duplicate name {repeated[0]!r}, so its forecasters cannot be told "
            "apart. Rename or drop the duplicates."
        )
    return tuple(names)


def undress(name: str, values: Any, *, is_row: bool = False) -> tuple[Any, Labels]:
    """An array of floats, and its labels. With `is_row`, a series or a dict runs across columns."""
    if isinstance(values, Mapping):
        if not is_row or any(map(np.ndim, values.values())):
            raise TypeError(f"{name} is a dict, which can stand for one row only. Pass a frame.")
        return undress(name, list(values.values()))[0], Labels("numpy", None, tuple(values))
    if _checks.is_traced(values):
        traced = jnp.asarray(values)
        return traced.astype(jnp.result_type(traced, jnp.float32)), Labels()
    library = library_of(values)
    if library is None:
        return _numbers(name, values), Labels("jax" if isinstance(values, jax.Array) else "numpy")

    index = values.index if library == "pandas" else None
    if hasattr(values, "columns"):
        return _undress_frame(name, values, Labels(library, index, None, _dates.read(index)))
    array = column(name, values)
    if is_row and index is not None:
        label = sys.modules["pandas"].Index([0 if values.name is None else values.name])
        return array, Labels(library, label, distinct(name, index), _dates.read(label))
    names = None if is_row else (NAMELESS if values.name in (None, "") else values.name,)
    return array, Labels(library, index, names, _dates.read(index))


def _undress_frame(name: str, frame: Any, labels: Labels) -> tuple[np.ndarray, Labels]:
    """The one column of dates is no forecaster, unless the index has dates too."""
    names = distinct(name, frame.columns)
    plain = labels.library == "pandas" and all(
        isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes
    )
    if plain or not names:
        return _numbers(name, frame.to_numpy()), labels._replace(names=names)
    each = (series for _, series in frame.items()) if labels.library == "pandas" else frame
    columns = dict(zip(names, each, strict=True))
    dated = {label: dates for label in names if (dates := _dates.read(columns[label]))}
    if len(dated) == 1 < len(names) and labels.dates is None:
        [(label, dates)] = dated.items()
        labels = labels._replace(dates=dates, date_column=columns.pop(label))
    arrays = [column(f"The column {label!r} of {name}", part) for label, part in columns.items()]
    return np.stack(arrays, axis=1), labels._replace(names=tuple(columns))
