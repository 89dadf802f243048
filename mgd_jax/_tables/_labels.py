"""The index and the names of a table, which are put back on the results."""

import sys
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _checks, _plain
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, Labelled
from mgd_jax._tables._dates import Dates, is_missing

#: The name of a lone series that has none.
NAMELESS = "forecast"


@_plain.saved
class Labels(NamedTuple):
    """What a table had besides its numbers.

    Attributes:
        library: "pandas", "polars", "numpy" or "jax". Any other counts as "numpy".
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
        """The labels that suit these results, and the results as that library's arrays."""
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


def comparable(names: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """With None for a missing name, since pandas makes it a NaN, which equals nothing."""
    return tuple(None if is_missing(name) else name for name in names)
