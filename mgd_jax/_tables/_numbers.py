"""Reads cells and columns as floats.

    a cell                                           is
    a number, a boolean, or text such as "1.5"       that number, with 1 for true
    None, NaN, NA, NaT, masked, or text such as "NA" missing, and so NaN
    a duration                                       its seconds
    a date, a period, or text such as "2024-01-31"   a date, which as a number is its Unix time

Any other cell is refused.
"""

import datetime
import re
from typing import Any

import jax.numpy as jnp
import numpy as np

from mgd_jax._tables import _dates
from mgd_jax._tables._dates import is_missing

REMEDY = "Convert it to numbers or dates, encode it, or leave it out."

_PLAIN_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)
MISSING_TEXT = "", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"
_WORDS = dict.fromkeys(MISSING_TEXT, np.nan) | {"false": 0.0, "true": 1.0}
_PLAIN_CELLS = {float, int, bool, type(None)}
_EPOCH, _SECOND = np.datetime64(0, "s"), np.timedelta64(1, "s")


class TableError(ValueError, TypeError):
    """A table that cannot be read. Callers catch it as either kind of error."""


def cells(name: str, values: Any) -> np.ndarray:
    """The values in NumPy, which by itself would drop a mask, and turn numbers into text."""
    if type(values) is np.ndarray:
        return values
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise TableError(
            f"{name} is not rectangular. Give every row the same length, with NaN in the gaps."
        ) from error
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        return np.where(
            values.mask, np.nan, array if array.dtype.kind == "f" else array.astype("O")
        )
    return np.asarray(values, object) if array.dtype.kind == "U" else array


def _refusal(name: str, kind: str, cell: object, remedy: str) -> TableError:
    return TableError(
        f"{name} holds {kind}, such as {cell!r:.60}, and not numbers written like 1234.5. {remedy}"
    )


def _number(name: str, cell: Any, takes_dates: bool, remedy: str) -> float:
    if isinstance(cell, str):
        text = cell.strip().replace("−", "-").lower()
        if text in _WORDS or _PLAIN_NUMBER.fullmatch(text):
            return _WORDS[text] if text in _WORDS else float(text)
    if is_missing(cell):
        return np.nan
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(cell) / _SECOND)
    if (moment := _dates.moment(cell)) is not None:
        if not takes_dates:
            raise _refusal(name, "dates", cell, remedy)
        return float((np.datetime64(_dates.in_utc(moment), "us") - _EPOCH) / _SECOND)
    if isinstance(cell, str | bytes):
        raise _refusal(name, "text", cell, remedy)
    try:
        return float(cell.item() if isinstance(cell, np.generic) else cell)
    except (TypeError, ValueError) as error:
        raise _refusal(name, "other objects", cell, f"{remedy} ({error})") from error


def is_gap(cell: Any) -> bool:
    """Whether a cell is missing, or is a text that says so."""
    return cell.strip().lower() in MISSING_TEXT if isinstance(cell, str) else is_missing(cell)


def is_readable(text: str) -> bool:
    """Whether it is a number, a date or missing."""
    try:
        _number("", text, True, "")
    except TableError:
        return False
    return True


def numbers(name: str, values: Any, takes_dates: bool, remedy: str = REMEDY) -> np.ndarray:
    """An array of any shape as floats, which are float32 only if they were no wider."""
    array = cells(name, values)
    kind = array.dtype.kind
    if kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        is_narrow = kind not in "biu" and array.dtype.itemsize <= 4
        return array.astype(np.float32 if is_narrow else float, copy=False)
    if kind == "c":
        raise TableError(f"Complex data not supported, and {name} holds some. Pass real numbers.")
    if kind == "M" and not takes_dates and array.size:
        raise _refusal(name, "dates", str(array.flat[0]), remedy)
    if kind in "mM":
        return (array - _EPOCH if kind == "M" else array) / _SECOND
    if array.ndim == 2 and array.size:
        each = (column(name, own, takes_dates, remedy, at) for at, own in enumerate(array.T))
        return np.stack(list(each), axis=1)
    found = [_number(name, cell, takes_dates, remedy) for cell in array.ravel().tolist()]
    return np.array(found, float).reshape(array.shape)


def column(
    table: str, values: Any, takes_dates: bool, remedy: str = REMEDY, label: object = ...
) -> np.ndarray:
    """A series as floats. With a `label`, it is that column of the `table`."""
    name = table if label is ... else f"The column {label!r}" + f" of {table}" * bool(table)
    if (
        type(values) is np.ndarray
        and values.dtype == object
        and set(map(type, values)) <= _PLAIN_CELLS
    ):
        return values.astype(float)
    if getattr(values.dtype, "kind", "O") in "biuf":
        is_nullable = not isinstance(values.dtype, np.dtype)
        return numbers(
            name, values.to_numpy(float, na_value=np.nan) if is_nullable else values, True
        )
    if takes_dates and (dates := _dates.read(values)):
        return (dates.moments - _EPOCH) / _SECOND
    array = values if isinstance(values, np.ndarray) else values.to_numpy()
    if takes_dates and array.dtype.kind in "OU":  # Among numbers, a date is a mistake.
        takes_dates = all(
            _dates.moment(cell) is not None or is_gap(cell) for cell in array.tolist()
        )
    return numbers(name, array, takes_dates, remedy)
