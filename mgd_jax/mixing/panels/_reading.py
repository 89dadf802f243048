"""Reads a long frame: which columns are keys and which are forecasts, and what they hold."""

import importlib.util
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from mgd_jax._core import _plain
from mgd_jax._tables import _dates, _numbers, _reading
from mgd_jax._tables._labels import Labels
from mgd_jax.mixing import _suspicions
from mgd_jax.mixing._suspicions import INTERVAL, ROW_NUMBERS
from mgd_jax.mixing.panels._calendar import NEVER

#: What times can be.
STEPS, DATES, ZONED = "whole numbers", "dates without a time zone", "dates with a time zone"
_REMEDY = (
    "Convert it if it is a forecast. Name a key in id_col, time_col or cutoff_col, and leave other "
    "columns out by naming the models."
)


@_plain.saved
class Columns(NamedTuple):
    """The names of the columns, as `mix_panel` takes them."""

    id_col: Hashable = "unique_id"
    time_col: Hashable = "ds"
    target_col: Hashable = "y"
    cutoff_col: Hashable = "cutoff"
    quantile_col: Hashable = None
    models: tuple[Hashable, ...] | None = None


class LongFrame(NamedTuple):
    """A frame's contents, with an entry for each of its rows.

    Attributes:
        keys: Its own columns of keys and targets.
        labels: Its index, and the models' names.
        clock: `STEPS`, `DATES` or `ZONED`. Dates are in microseconds.
        series: The place of each row's id among those of the panel.
        cutoffs: None if it has no such column, like `quantiles`.
        forecasts: Rows × models.
        ends: The same for each end of an interval, by its suffix, such as "-lo-80".
    """

    keys: Any
    labels: Labels
    clock: str | None
    series: np.ndarray
    times: np.ndarray
    cutoffs: np.ndarray | None
    quantiles: np.ndarray | None
    targets: np.ndarray
    forecasts: np.ndarray
    ends: dict[str, np.ndarray]


def id_text(label: object) -> str:
    """One spelling of an id, which another file or library may give another type."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def time_text(time: np.generic, clock: str | None) -> str:
    """A time for a message."""
    return str(time) if clock == STEPS else _dates.text(time.astype("datetime64[us]"))


def quantile_of(suffix: str) -> float:
    """0.1 for "-lo-80", and 0.9 for "-hi-80"."""
    _, side, width = suffix.split("-")
    return round(0.5 + float(width) / (200 if side == "hi" else -200), 6)


def _series(values: Any, ids: dict[str, int]) -> np.ndarray:
    """Adds the new `ids`. A row without one gets −1."""
    labels = values.to_list()
    places = {
        label: -1 if _dates.is_missing(label) else ids.setdefault(id_text(label), len(ids))
        for label in dict.fromkeys(labels)
    }
    return np.fromiter(map(places.__getitem__, labels), np.int64, len(labels))


def _times(name: Hashable, values: Any) -> tuple[np.ndarray, str | None]:
    if dates := _dates.read(values):
        return dates.moments.astype(np.int64), ZONED if dates.zone else DATES
    if (steps := values.to_numpy()).dtype.kind in "iu":
        return steps.astype(np.int64), STEPS if len(steps) else None
    try:
        steps = _numbers.column("", values, takes_dates=False)
        odd = steps[~np.isnan(steps) & (steps != np.round(steps.clip(-1e18, 1e18)))].tolist()
    except TypeError:
        odd = [_dates.stranger(values.to_list())]
    if odd:
        raise ValueError(
            f"The column {name!r} holds {odd[0]!r}, which is no time that has only one meaning. "
            "Pass whole numbers, dates, or text such as 2024-01-31, all in one way. Parse other "
            "text first, with its format."
        )
    is_missing = np.isnan(steps)
    steps = np.where(is_missing, NEVER, np.nan_to_num(steps).astype(np.int64))
    return steps, None if is_missing.all() else STEPS


def same_clock(first: tuple[str, str | None], second: tuple[str, str | None]) -> str | None:
    """The kind of times that both of the named sources have."""
    if None not in (first[1], second[1]) and first[1] != second[1]:
        raise ValueError(
            f"{first[0]} has {first[1]}, but {second[0]} has {second[1]}. Convert one to the other."
        )
    return first[1] or second[1]


def _check_names(names: tuple[Hashable, ...], columns: Columns, is_first: bool) -> None:
    """A key with a default name may be absent, but not by a slip of spelling."""
    for argument, default in Columns._field_defaults.items():
        wanted = getattr(columns, argument)
        if argument == "models" or wanted is None or wanted in names:
            continue
        alike = [name for name in names if re.sub(r"\W", "", str(name)).lower() == wanted]
        is_needed = argument == "time_col" or (
            is_first and (wanted != default or argument == "target_col")
        )
        if alike or is_needed:
            raise ValueError(
                f"The frame has no column {wanted!r}, but {alike or list(names)!s:.300}. Name the "
                f"right one in {argument}. If the names look wrong, check the separator and the "
                "header that the file was read with."
            )


def _forecast_columns(
    names: list[Hashable], models: tuple[Hashable, ...] | None
) -> dict[str, dict[Hashable, Hashable]]:
    """Each model's column, under the suffix "" and under that of each end of an interval."""
    ends: dict[str, dict[Hashable, Hashable]] = {}
    points: dict[Hashable, Hashable] = {}
    for name in names:
        if not (match := INTERVAL.fullmatch(str(name))):
            points[name] = name
        elif not 0 < float(match[3]) < 100:
            raise ValueError(f"The interval {name!r} is not between 0 and 100%. Leave it out.")
        else:
            ends.setdefault(f"-{match[2]}-{float(match[3]):g}", {})[match[1]] = name
    for model in [model for end in ends.values() for model in end if model not in points]:
        if f"{model}-median" in points:
            points[model] = points.pop(f"{model}-median")

    def is_wanted(model: Hashable, name: Hashable) -> bool:
        if models is None:
            return not ROW_NUMBERS.fullmatch(str(name))
        return model in models or name in models

    found = {"": points} | {suffix: ends[suffix] for suffix in sorted(ends, key=quantile_of)}
    found = {s: {m: n for m, n in own.items() if is_wanted(m, n)} for s, own in found.items()}
    return {suffix: own for suffix, own in found.items() if own or not suffix}


def _from_records(records: Any) -> Any:
    """A list of dicts as a frame of whichever library is at hand, for the results to be one."""
    for library in ("pandas", "polars", "pyarrow"):
        if importlib.util.find_spec(library):
            names = dict.fromkeys(key for row in records for key in row)
            each = {name: [row.get(name) for row in records] for name in names}
            return nw.from_dict(each, backend=library).to_native()
    return records


def _opened(frame: Any, columns: Columns) -> tuple[Any, dict[Hashable, Any], Labels]:
    """The frame with any keys in its index as columns, those columns, and its labels."""
    frame, index = _from_records(frame) if _reading.is_records(frame) else frame, None
    if _reading.is_pandas(frame) and frame.ndim == 2:
        index = frame.index
        hidden = [n for n in index.names if n is not None and n in columns and n not in frame]
        frame = frame.reset_index(hidden) if hidden else frame
    if not (found := _reading.columns("frame", frame)) or isinstance(frame, list | tuple):
        raise TypeError(
            f"frame is a {type(frame).__name__}. Pass a frame of pandas, Polars or PyArrow. For "
            "arrays, use mix."
        )
    frame = frame if index is not None else nw.from_native(frame, eager_only=True)
    return frame, found[0], found[1]._replace(index=index)


def _quantiles(name: Hashable, values: Any) -> np.ndarray:
    quantiles = _numbers.column("", values, False, label=name).astype(float).round(6)
    for quantile in quantiles[(quantiles <= 0) | (quantiles >= 1)][:1]:
        raise ValueError(
            f"The column {name!r} has the quantile {quantile:g}. Pass quantiles between 0 and 1."
        )
    return quantiles


def read(frame: Any, columns: Columns, ids: dict[str, int], is_first: bool) -> LongFrame:
    """The frame's contents. Its new series are added to `ids`."""
    frame, each, labels = _opened(frame, columns)
    names = tuple(each)
    _check_names(names, columns, is_first)
    given = {name: each[name] for name in columns[:-1] if name is not None and name in names}
    found = _forecast_columns([name for name in names if name not in given], columns.models)
    models = tuple(dict.fromkeys(model for own in found.values() for model in own))
    if is_first:
        _check_models(columns, models, found)

    def numbers(name: Hashable) -> np.ndarray:
        if name is None or name not in names:
            return np.full(len(frame), np.nan)
        return _numbers.column("", each[name], False, _REMEDY, name).astype(float)

    def forecasts(own: dict[Hashable, Hashable]) -> np.ndarray:
        return np.stack([numbers(own.get(model)) for model in (*models, None)], axis=1)[:, :-1]

    times, clock = _times(columns.time_col, given[columns.time_col])
    cutoffs = quantiles = None
    if columns.cutoff_col in given:
        cutoffs, own = _times(columns.cutoff_col, given[columns.cutoff_col])
        clock = same_clock(
            (f"The column {columns.cutoff_col!r}", own), (repr(columns.time_col), clock)
        )
    if columns.quantile_col in given:
        quantiles = _quantiles(columns.quantile_col, given[columns.quantile_col])
    if columns.id_col in given:
        series = _series(given[columns.id_col], ids)
    else:
        series = np.full(len(frame), ids.setdefault("", len(ids)))
    targets, points = numbers(columns.target_col), forecasts(found.pop(""))
    if columns.models is None:
        _suspicions.of_columns(models, points, targets)
    keys = frame[[name for name in names if name in given]]
    ends = {suffix: forecasts(own) for suffix, own in found.items()}
    labels = labels._replace(names=models)
    return LongFrame(
        keys.copy() if labels.library == "pandas" else keys.clone().to_native(),
        labels,
        clock,
        series,
        times,
        cutoffs,
        quantiles,
        targets,
        points,
        ends,
    )


def _check_models(
    columns: Columns, models: tuple[Hashable, ...], found: dict[str, dict[Hashable, Hashable]]
) -> None:
    known = {*models, *(name for own in found.values() for name in own.values())}
    if unknown := [model for model in columns.models or () if model not in known]:
        raise ValueError(
            f"models names {unknown}, but the frame has no such forecasts. Name columns that it "
            "has, and no key or target."
        )
    if not models:
        raise ValueError("The frame has no forecasts. Give it a column for each model.")
    if columns.quantile_col is not None and len(found) > 1:
        raise ValueError(
            "The frame has both a column of quantiles and columns for intervals. Keep only one."
        )
