"""Matches the rows and the columns of one input to those of the forecasts."""

from collections.abc import Hashable

import numpy as np

from mgd_jax._core._types import AnyArray
from mgd_jax._tables import _dates
from mgd_jax._tables._labels import Labels


def positions(names: tuple[Hashable, ...], wanted: tuple[Hashable, ...]) -> list[int]:
    """Where each of the `wanted` stands among the `names`, or −1."""
    place = {name: column for column, name in enumerate(names)}
    return [place.get(name, -1) for name in wanted]


def in_order_of(name: str, values: AnyArray, own: Labels, labels: Labels) -> AnyArray:
    """`values` with its last axis in the order of the forecasts, if both have names."""
    if own.names is None or labels.names is None:
        return values
    if set(own.names) != set(labels.names):
        raise ValueError(
            f"{name} and forecasts do not share the names "
            f"{sorted(map(str, set(own.names) ^ set(labels.names)))}. Give both the same names."
        )
    return values[..., np.array(positions(own.names, labels.names))]


def _difference(own: Labels, labels: Labels) -> str:
    for row, (mine, theirs) in enumerate(zip(own.index, labels.index, strict=False)):
        if mine != theirs:
            return f"row {row} is {mine!r}, and theirs is {theirs!r}"
    if len(own.index) == len(labels.index):
        return f"its dtype is {own.index.dtype}, and theirs is {labels.index.dtype}"
    return f"it has {len(own.index)} rows, and they have {len(labels.index)}"


def _is_finer(dates: np.ndarray, others: np.ndarray) -> bool:
    """Whether most of the dates within the span of the `others` are not among them."""
    inside = dates[(dates >= np.nanmin(others)) & (dates <= np.nanmax(others))]
    return 2 * np.isin(inside, others).sum() < len(inside)


def _by_date(name: str, values: np.ndarray, own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of each `wanted` date, or NaN."""
    order = np.argsort(own)
    places = order[np.searchsorted(own, wanted, sorter=order).clip(max=len(own) - 1)]
    is_found, repeats = own[places] == wanted, own[order][1:][own[order][1:] == own[order][:-1]]
    if len(repeats):
        fault = f"it has {_dates.text(repeats[0])} more than once"
    elif not is_found.any():
        fault = f"it starts with {_dates.text(own[0])}, and lacks all of theirs, such as "
        fault += _dates.text(wanted[0])
    elif _is_finer(own, wanted) or _is_finer(wanted, own):
        fault = "one of the two has far more dates in the same span, as hours have beside days"
    else:
        return np.where(is_found.reshape(-1, *[1] * (values.ndim - 1)), values[places], np.nan)
    raise ValueError(
        f"The dates of {name} cannot be matched to those of forecasts: {fault}. Give both the same "
        "dates, as with resample or reindex."
    )


def on_rows_of(name: str, values: AnyArray, own: Labels, labels: Labels) -> AnyArray:
    """`values` with a row for each of the forecasts'. If both have dates, those are matched."""
    if own.dates is not None and labels.dates is not None:
        _dates.check_zones((name, own.dates), ("forecasts", labels.dates))
        mine, theirs = own.dates.moments, labels.dates.moments
        if not np.array_equal(mine, theirs, equal_nan=True):
            if getattr(own.index, "nlevels", 1) == getattr(labels.index, "nlevels", 1) == 1:
                return _by_date(name, np.asarray(values), mine, theirs)
        elif getattr(own.index, "nlevels", 1) == 1:
            return values
    if own.index is None or labels.index is None or own.index.equals(labels.index):
        return values
    raise ValueError(
        f"The index of {name} differs from that of forecasts: {_difference(own, labels)}. Align "
        f"them, as with {name}.reindex(forecasts.index)."
    )
