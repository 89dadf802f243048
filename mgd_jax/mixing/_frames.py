"""Takes the labels off pandas and Polars objects, and puts them back on the results.

Neither library is imported unless the user has brought one of its objects.
"""

import collections
import numbers
import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _checks
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, Labelled


class Labels(NamedTuple):
    """How an input was dressed.

    Attributes:
        library: "pandas", "polars", "numpy" or "jax".
        index: The rows' pandas index.
        names: The columns' names.
    """

    library: str = "jax"
    index: Any = None
    names: tuple[Hashable, ...] | None = None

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


def is_dates(index: object) -> bool:
    """Whether it is a pandas index of dates or periods."""
    return hasattr(index, "day")


def _is_from(library: str, values: object) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(values, module.DataFrame | module.Series)


def _is_number(entry: object) -> bool:
    return isinstance(entry, numbers.Real | np.bool_) or type(entry).__name__ == "Decimal"


def _numbers(name: str, values: Any) -> np.ndarray:
    """A float array in which whatever is missing is NaN."""
    try:
        array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"{name} is not rectangular. Give every row the same length, with NaN in the gaps."
        ) from error
    if array.dtype == object:
        missing = (None, getattr(sys.modules.get("pandas"), "NA", None))
        entries = [np.nan if any(x is m for m in missing) else x for x in array.ravel().tolist()]
        strangers = [entry for entry in entries if not _is_number(entry)]
        array = np.array(strangers[:1] or entries, object if strangers else float).reshape(
            -1 if strangers else array.shape
        )
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.floating):
        kind = {"M": "dates", "m": "durations", "U": "text"}.get(array.dtype.kind, "entries")
        first = array.ravel()[:1].tolist()
        kind = "text" if any(isinstance(entry, str) for entry in first) else kind
        kind = "dates" if any(hasattr(entry, "year") for entry in first) else kind
        raise TypeError(
            f"{name} holds {kind}, such as {array.ravel()[:1]}, and not real numbers. Convert "
            "it, drop it, or make it the index of a pandas frame."
        )
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    return np.ma.filled(array.astype(np.float32 if narrow else float, copy=False), np.nan)


def _column(name: str, series: Any) -> np.ndarray:
    is_nullable = _is_from("pandas", series) and not isinstance(series.dtype, np.dtype)
    if is_nullable and series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    return _numbers(name, series.to_numpy())


def _distinct(name: str, names: Iterable[Hashable]) -> tuple[Hashable, ...]:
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
    library = next((name for name in ("pandas", "polars") if _is_from(name, values)), None)
    if library is None:
        return _numbers(name, values), Labels("jax" if isinstance(values, jax.Array) else "numpy")

    index = values.index if library == "pandas" else None
    if not hasattr(values, "columns"):
        array = _column(name, values)
        if is_row and index is not None:
            label = sys.modules["pandas"].Index([0 if values.name is None else values.name])
            return array, Labels(library, label, _distinct(name, index))
        return array, Labels(library, index, None if is_row else (values.name or "forecast",))
    names = _distinct(name, values.columns)
    plain = library == "pandas" and all(
        isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in values.dtypes
    )
    if plain or not names:
        return _numbers(name, values.to_numpy()), Labels(library, index, names)
    columns = values.items() if library == "pandas" else zip(names, values, strict=True)
    arrays = [_column(f"The column {label!r} of {name}", series) for label, series in columns]
    return np.stack(arrays, axis=1), Labels(library, index, names)
