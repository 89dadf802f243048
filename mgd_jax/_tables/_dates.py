"""Reads dates in whatever form a frame holds them."""

import datetime
import itertools
import re
import sys
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from mgd_jax._core import _plain

_ISO = re.compile(r"\s*(\d{4})([-/])(\d\d?)(?:\2(\d\d?))?(?:[T ](\d\d?)(:\d\d.*?))?\s*")
_QUARTER = re.compile(r"\s*(\d{4})[- ]?Q([1-4])\s*")


@_plain.saved
class Dates(NamedTuple):
    """Moments as `datetime64[us]`, with NaT for a missing one. With a `zone` they are in UTC."""

    moments: np.ndarray
    zone: str | None = None


def is_missing(entry: object) -> bool:
    """Whether it is None, NaN, or the NA or NaT of pandas."""
    if entry is None or entry is getattr(sys.modules.get("pandas"), "NA", None):
        return True
    return not isinstance(entry, np.ndarray) and entry != entry


def _parsed(text: str) -> datetime.datetime | None:
    """Only text that starts with the year, since 01/02/2024 has two meanings."""
    if match := _QUARTER.fullmatch(text):
        return datetime.datetime(int(match[1]), 3 * int(match[2]) - 2, 1)
    if not (match := _ISO.fullmatch(text)):
        return None
    year, _, month, day, hour, rest = match.groups()
    clock = "" if hour is None else f"T{hour:0>2}{rest.replace(' UTC', 'Z').replace(' ', '')}"
    try:
        return datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day or '1':0>2}{clock}")
    except ValueError:
        return None


def moment(entry: Any) -> Any:
    """A date or a datetime, or None if it is neither. A period counts as its start."""
    if type(entry).__name__ == "Period":
        return entry.to_timestamp()
    if isinstance(entry, str):
        return _parsed(entry)
    return entry if isinstance(entry, datetime.date | np.datetime64) else None


def in_utc(date: Any) -> Any:
    """A moment without its time zone, if it has one."""
    is_zoned = getattr(date, "tzinfo", None)
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if is_zoned else date


def _is_given(entry: object) -> bool:
    return bool(entry.strip()) if isinstance(entry, str) else not is_missing(entry)


def stranger(entries: list[Any]) -> object:
    """The first entry that is no date, or else the first."""
    return next((e for e in entries if _is_given(e) and moment(e) is None), entries[0])


def _of_objects(entries: list[Any]) -> Dates | None:
    if moment(next(filter(_is_given, entries), None)) is None:
        return None
    places = {entry: at for at, entry in enumerate(dict.fromkeys(filter(_is_given, entries)))}
    moments = list(map(moment, places))
    zones = {str(getattr(date, "tzinfo", None) or "") for date in moments}
    if None in moments or ("" in zones and len(zones) > 1):
        return None
    found = np.fromiter(map(places.get, entries, itertools.repeat(-1)), int, len(entries))
    return Dates(
        np.array([*map(in_utc, moments), None], "datetime64[us]")[found], min(zones) or None
    )


def read(values: Any) -> Dates | None:
    """The dates in a column or an index, or None if it holds something else.

    Of a MultiIndex's levels of dates, the latest is the targets'.
    """
    if values is None or len(values) == 0:
        return None
    if getattr(values, "nlevels", 1) > 1:
        levels = [read(values.get_level_values(level)) for level in range(values.nlevels)]
        dated = [level for level in levels if level is not None]
        return max(dated, key=lambda level: level.moments[0], default=None)
    if str(values.dtype).startswith("period"):
        values = sys.modules["pandas"].Index(values).to_timestamp()
    if getattr(values.dtype, "kind", "O") in "biuf":
        return None
    if isinstance(values, np.ndarray):
        return _of_objects(values.tolist()) if values.dtype.kind in "OU" else None
    series = nw.from_native(
        values.to_series() if hasattr(values, "nlevels") else values, series_only=True
    )
    if series.dtype.is_numeric():
        return None
    if series.dtype == nw.Date:
        return Dates(series.to_numpy().astype("datetime64[us]"))
    if not isinstance(series.dtype, nw.Datetime):
        return _of_objects(series.to_list())
    zone = series.dtype.time_zone
    if zone:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return Dates(np.asarray(series.to_numpy(), "datetime64[us]"), zone)


def check_zones(first: tuple[str, Dates], second: tuple[str, Dates]) -> None:
    """Requires that both of the named dates have a time zone, or that neither has."""
    if (first[1].zone is None) != (second[1].zone is None):
        (naive, _), (zoned, dates) = sorted([first, second], key=lambda pair: bool(pair[1].zone))
        raise ValueError(
            f"The dates of {zoned} are in the time zone {dates.zone}, and those of {naive} are in "
            f"none, so they cannot be compared. Give both a zone, as with "
            f"tz_localize({dates.zone!r})."
        )


def text(time: np.generic) -> str:
    """A date, or a step that stands for one, for a message."""
    return str(np.datetime_as_string(time, "auto") if time.dtype.kind == "M" else time)  # type: ignore[call-overload]
