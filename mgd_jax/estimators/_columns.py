"""What an estimator knows of its columns, and how it turns a table into the learner's rows.

A column's first value tells whether it holds numbers or categories. A row is then its numbers,
followed by a slot for each level. The table of slots is laid out so:

    0          1 … width       width + 1 …                                       … slots − 1
    none       mean effects    the first levels of column 0, of 1, …    later levels, by hash
"""

import dataclasses
import hashlib
import itertools
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from mgd_jax._tables import _categories, _numbers
from mgd_jax._tables._numbers import TableError
from mgd_jax.estimators import _inputs
from mgd_jax.estimators._buffers import Rows
from mgd_jax.estimators._inputs import Cells, Names

_MOST_NAMED = 1000
# Later calls may be single rows, in which a few codes such as "7" can come before the words.
_SPARE_QUANTITIES = 10
_REMEDY = (
    "Convert it to numbers or dates, with None for a gap. If it holds categories, name it in the "
    "estimator's `categorical`."
)


@dataclasses.dataclass(frozen=True)
class Columns:
    """Reading a table returns new columns, so a call that fails or only predicts changes nothing.

    Attributes:
        names: The columns' names, if they have any.
        width: Their number.
        slots: The size of the table of levels.
        numeric: The columns that have a place among a row's numbers, or None if all have.
        undecided: Those of them that have had no value yet.
        levels: For each column of categories, the slots of its first levels.
        declared: Those that the user has said to be categories.
    """

    names: Names
    width: int
    slots: int
    numeric: tuple[int, ...] | None = None
    undecided: frozenset[int] = frozenset()
    levels: dict[int, dict[str, int]] = dataclasses.field(default_factory=dict)
    declared: frozenset[int] = frozenset()

    @property
    def places(self) -> int:
        """The number of numbers in a row. With none, one that is always missing stands in."""
        return self.width if self.numeric is None else max(len(self.numeric), 1)

    def dump(self) -> dict[str, Any]:
        """The columns as plain data."""
        return vars(self) | {"undecided": sorted(self.undecided), "declared": sorted(self.declared)}

    @classmethod
    def load(cls, data: dict[str, Any]) -> "Columns":
        """The columns that `dump` was called on."""
        sets: dict[str, Any] = {name: frozenset(data[name]) for name in ("undecided", "declared")}
        return cls(**data | sets)

    def label(self, column: int) -> Hashable:
        """A column's name, or else its position."""
        return column if self.names is None else self.names[column]

    def positions(self, labels: Iterable[Hashable] | None) -> frozenset[int]:
        """Those of the columns that `categorical` names."""
        if labels is None:
            return frozenset()
        known = list(self.names or ())
        found = set()
        is_one = isinstance(labels, str) or not isinstance(labels, Iterable)
        for label in [labels] if is_one else labels:
            is_position = isinstance(label, int | np.integer) and not isinstance(label, bool)
            if label not in known and not (is_position and 0 <= label < self.width):  # type: ignore[operator]
                raise ValueError(
                    f"categorical has {label!r}, which is not a column of X. Pass a list of the "
                    f"names or positions of some of {known or list(range(self.width))!s:.300}."
                )
            found.add(known.index(label) if label in known else int(label))  # type: ignore[call-overload]
        return frozenset(found)

    def read(
        self, table: Cells, categorical: Iterable[Hashable] | None, is_first: bool = False
    ) -> tuple[Rows, "Columns"]:
        """The rows of a table that has these columns, and what is known of them afterwards."""
        declared = self.declared | self.positions(categorical)
        undecided = frozenset(range(self.width)) if is_first and table.is_dense else self.undecided
        if table.matrix is not None and not (self.levels or declared):
            _inputs.check_finite(table.matrix, self.names)
            if not undecided:
                return table.matrix, self
            return table.matrix, self._deciding(table.matrix, undecided)

        numbers, slots = np.full((table.length, self.width), np.nan), {}
        levels, codes = dict(self.levels), []
        for column, values in enumerate(table.columns()):
            name = f"The column {self.label(column)!r} of X"
            if values is not None and column in undecided and _categories.is_declared(values):
                declared |= {column}
            if column in declared:
                levels.setdefault(column, {})
            if values is None:
                if not levels.get(column):
                    continue
                values = np.full(table.length, None)
            if column not in levels:
                try:
                    numbers[:, column] = _numbers.column(name, values, True, _REMEDY)
                except TableError:
                    if column not in undecided or not _has_words(values):
                        raise
                else:
                    if column in undecided and categorical is None and _is_digits(values):
                        codes.append(self.label(column))
                    continue
            slots[column], levels[column] = self._slots(
                name, column, _categories.entries(values), column in declared
            )
        _inputs.check_finite(numbers, self.names)
        if codes:
            warnings.warn(
                f"The columns {codes} of X hold whole numbers as text, and are read as quantities. "
                "Name those that are codes, such as a shop's number, in the estimator's "
                "`categorical`. If none is, pass categorical=[].",
                stacklevel=5,
            )
        new = self
        if undecided or levels != self.levels or declared != self.declared:
            new = dataclasses.replace(self, levels=levels, declared=declared)
            new = new._deciding(numbers, undecided - levels.keys())
        if is_first and levels:
            numeric = tuple(column for column in range(self.width) if column not in levels)
            new = dataclasses.replace(new, numeric=numeric)
        return new._rows(numbers, slots), new

    def _deciding(self, numbers: Rows, undecided: frozenset[int]) -> "Columns":
        """The columns, of which those stay undecided that these rows lack too."""
        some = np.array(sorted(undecided), int)
        part = numbers if len(some) == self.width else numbers[:, some]
        is_blank = np.isnan(part if isinstance(part, np.ndarray) else part.toarray()).all(axis=0)
        return dataclasses.replace(self, undecided=frozenset(some[is_blank].tolist()))

    def _rows(self, numbers: np.ndarray, slots: dict[int, list[int]]) -> np.ndarray:
        if not self.levels:
            return numbers
        rows = np.zeros((len(numbers), self.places + len(self.levels)))
        if self.numeric == ():
            rows[:, 0] = np.nan
        else:
            rows[:, : self.places] = numbers if self.numeric is None else numbers[:, self.numeric]
        for place, column in enumerate(self.levels, self.places):
            rows[:, place] = slots.get(column, 0)
        return rows

    def _slots(
        self, name: str, column: int, cells: list[Any], is_declared: bool
    ) -> tuple[list[int], dict[str, int]]:
        """The slot of each cell, and the column's first levels."""
        known = named = self.levels.get(column, {})
        first, quota = 1 + self.width, min(_MOST_NAMED, self.slots // 2 // self.width)
        # A gap is a level too, but until another shows, nothing tells that this is a category.
        levels = (_categories.level(name, cell, is_declared) for cell in cells)
        start = 0 if known else len(list(itertools.takewhile(_categories.GAP.__eq__, levels)))
        try:
            slots = dict.fromkeys(cells[start:], 0)
        except TypeError as error:
            raise TableError(f"{name} has a cell of several values. Pass one level.") from error
        for cell in slots:
            level = _categories.level(name, cell, is_declared)
            if level not in named and len(named) < quota:
                named = dict(named) if named is known else named
                named[level] = first + column * quota + len(named)
            slots[cell] = named.get(level) or self._hashed(
                column, level, first + self.width * quota
            )
        new = [] if named is known or is_declared else list(named)[len(known) :]
        if _categories.quantities(new):
            _check_words(name, named.keys() - {_categories.GAP}, bool(known))
        return [0] * start + list(map(slots.__getitem__, cells[start:])), named

    def _hashed(self, column: int, level: str, first: int) -> int:
        """Python's own hash of a text differs from one process to the next."""
        text = f"{self.label(column)}={level}".encode(errors="surrogatepass")
        digest = hashlib.blake2b(text, digest_size=8).digest()
        return first + int.from_bytes(digest, "little") % (self.slots - first)

    def spread(self, slopes: np.ndarray) -> np.ndarray:
        """For each output, the slopes of a row's numbers as a slope or NaN for each column."""
        if not self.levels:
            return slopes
        numeric = list(range(self.width) if self.numeric is None else self.numeric)
        whole = np.empty((len(slopes), self.width))
        whole[:, numeric], whole[:, list(self.levels)] = slopes[:, : len(numeric)], np.nan
        return whole

    def named(self, slopes: np.ndarray, effects: np.ndarray) -> Iterator[tuple[Hashable, Any]]:
        """Each column of numbers and each of the first levels, with its coefficient by output."""
        means = dict(zip(self.levels, effects.T[1:], strict=False))
        for column, slope in enumerate(self.spread(slopes).T):
            name = f"x{column}" if self.names is None else self.names[column]
            if column not in self.levels:
                yield name, slope
            for level, slot in self.levels.get(column, {}).items():
                yield (
                    f"{name}={level}",
                    np.where(effects[:, slot], effects[:, slot] - means[column], 0),
                )


def _has_words(values: Any) -> bool:
    """Whether a column that is not all numbers or dates has text, and no other objects."""
    kinds = str, int, float, np.number, np.bool_
    cells = list(itertools.filterfalse(_numbers.is_missing, _categories.entries(values)))
    return all(isinstance(cell, kinds) for cell in cells)


def _is_digits(values: Any) -> bool:
    """Whether a column of numbers has them as text, and all whole."""
    if getattr(values.dtype, "kind", "O") not in "OUT":
        return False
    cells = itertools.filterfalse(_numbers.is_gap, _categories.entries(values))
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    return bool(texts) and all(map(str.isdecimal, texts))


def _check_words(name: str, levels: Collection[str], is_later: bool) -> None:
    """Refuses what is likely a column of quantities in another format, or with a stray word."""
    quantities = sorted(_categories.quantities(levels))
    if len(quantities) <= len(levels) - len(quantities) + _SPARE_QUANTITIES * is_later:
        return
    word = min(itertools.filterfalse(_numbers.is_readable, levels), default=quantities[0])
    earlier = " An earlier call has made it a category, so for numbers start over with a new model."
    raise TableError(
        f"{name} holds text, such as {word!r:.60}, and most of it looks like numbers or dates. "
        f"Those must be written like 1234.5 or 2024-01-31. {_REMEDY}{earlier * is_later}"
    )
