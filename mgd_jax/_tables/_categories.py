"""Reads a column of categories. Each of its values is a *level*, which is known by its text."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from mgd_jax._tables._dates import is_missing
from mgd_jax._tables._numbers import MISSING_TEXT, TableError

GAP = "None"  # The level of a missing value.

_AMOUNT = r"""
    \d+([.,]\d*)?(e[-+]?\d+)? | [.,]\d+
    | \d{1,3}([,'’\s]\d{2,3})+([.,]\d+)? | \d{1,3}(\.\d{3}){1,2} | \d{1,3}(\.\d{3})+,\d+
"""
_SIGNS, _UNITS = r"[-+−(=\"'$€£¥\s]*", r"[-)\"%$€£¥\s]*"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d.*"
_DAY = rf"""
    \d\d?[-./]\s?\d\d?[-./]\s?(\d\d){{1,2}} | \d{{4}}[-./]\d\d?[-./]\d\d?
    | ([a-z]+,?\s)? (\d\d?\.?[-\s]{_MONTH} | {_MONTH}\s\d\d?(st|nd|rd|th)?) ,?[-\s](\d\d){{1,2}}
"""
#: A number, a date or a time in any common format, of which the reader takes only some.
_QUANTITY = re.compile(
    rf"{_SIGNS}({_AMOUNT}){_UNITS} | ({_DAY})(,?[T\s]+{_CLOCK})? | (\d+\sdays?,?\s)?{_CLOCK}",
    re.IGNORECASE | re.VERBOSE,
)
_SPELLINGS = dict.fromkeys(MISSING_TEXT, GAP) | {"false": "0", "true": "1"}


def is_declared(values: Any) -> bool:
    """Whether a series has its library's dtype for categories."""
    dtype = values.dtype
    kinds = "categor", "enum", "dictionary"
    return not isinstance(dtype, np.dtype) and str(dtype).lower().startswith(kinds)


def entries(values: Any) -> list[Any]:
    """The cells of an array or a series."""
    return values.tolist() if isinstance(values, np.ndarray) else values.to_list()


def level(name: str, cell: Any, takes_objects: bool) -> str:
    """A cell's level. 7, 7.0, "7" and " 7" are one level."""
    if isinstance(cell, str):
        text = " ".join(cell.split())
        return _SPELLINGS.get(text.lower(), text)
    if is_missing(cell):
        return GAP
    if isinstance(cell, int | float | np.integer | np.floating | np.bool_):
        return str(int(cell)) if cell % 1 == 0 else str(cell)
    if takes_objects:
        return str(cell)
    raise TableError(f"{name} holds {cell!r:.60} among its text. Pass text, or None for a gap.")


def quantities(levels: Collection[str]) -> list[str]:
    """Those levels that look like numbers or dates."""
    return list(filter(_QUANTITY.fullmatch, levels))
