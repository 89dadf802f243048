"""Checks forecasts, targets and confidences, and lines them up as one table."""

import warnings
from collections.abc import Hashable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _checks
from mgd_jax._core._types import AnyArray, Values
from mgd_jax.mixing._frames import Labels, is_dates, undress
from mgd_jax.mixing._losses import Loss


class Table(NamedTuple):
    """The rounds, in NumPy unless they are traced.

    Forecasts and targets are measured from their row's `center`, the point in the range of its
    forecasts that is nearest to 0. So float32 keeps the differences of numbers far from 0.

    Attributes:
        forecasts: Rounds × forecasters, with 0 for a sleeper.
        awake: The same shape, with 0 for a sleeper.
        targets: NaN if missing.
        center: 0 if nobody is awake.
    """

    forecasts: AnyArray
    awake: AnyArray
    targets: AnyArray
    center: AnyArray

    def filled(self) -> AnyArray:
        """The forecasts, with the even mix standing in for each as far as it sleeps."""
        offered, present = self.awake * self.forecasts, self.awake.sum(axis=1, keepdims=True)
        even = offered.sum(axis=1, keepdims=True) / (present + (present == 0))
        return offered + (1 - self.awake) * even

    def with_columns(self, names: tuple[Hashable, ...], wanted: tuple[Hashable, ...]) -> "Table":
        """The table with its columns in the `wanted` order. One that it lacks is asleep."""
        order = np.array(positions(names, wanted))
        return self._replace(
            forecasts=self.forecasts[:, order] * (order >= 0)[None],
            awake=self.awake[:, order] * (order >= 0)[None],
        )


def positions(names: tuple[Hashable, ...], wanted: tuple[Hashable, ...]) -> list[int]:
    """Where each of the `wanted` stands among the `names`, or −1."""
    place = {name: column for column, name in enumerate(names)}
    return [place.get(name, -1) for name in wanted]


def namespace(*arrays: object) -> ModuleType:
    """NumPy, which keeps float64 and compiles nothing, unless an array is traced."""
    return jnp if _checks.is_traced(arrays) else np


def _refuse(flags: AnyArray, labels: Labels, fault: str, remedy: str) -> None:
    if _checks.is_traced(flags) or not flags.any():
        return
    row, *column = np.argwhere(flags)[0]
    place = f"row {row} (counted from 0)" if labels.index is None else f"row {labels.index[row]}"
    raise ValueError(f"{fault} in {', '.join([place, *map(labels.name_of, column)])}. {remedy}")


def _check_index(name: str, own: Labels, labels: Labels) -> None:
    if own.index is None or labels.index is None or own.index.equals(labels.index):
        return
    row = next(
        (i for i, (a, b) in enumerate(zip(own.index, labels.index, strict=False)) if a != b), None
    )
    found = (
        f"it has {len(own.index)} rows, and they have {len(labels.index)}"
        if row is None
        else f"row {row} is {own.index[row]!r}, and theirs is {labels.index[row]!r}"
    )
    if row is None and len(own.index) == len(labels.index):
        found = f"its dtype is {own.index.dtype}, and theirs is {labels.index.dtype}"
    raise ValueError(
        f"The index of {name} differs from that of forecasts: {found}. Align them, as with "
        f"{name}.reindex(forecasts.index)."
    )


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


def _forecasts(forecasts: Values, is_row: bool) -> tuple[AnyArray, Labels]:
    array, labels = undress("forecasts", forecasts, is_row=is_row)
    if array.ndim not in (1, 2) or array.shape[-1] == 0:
        raise ValueError(
            f"forecasts has shape {array.shape}. Pass a row for each round and a column for each "
            "forecaster, of whom there must be one. For many series, use jax.vmap."
        )
    if array.ndim == 1:
        array = array[None] if is_row else array[:, None]
    _refuse(abs(array) == np.inf, labels, "forecasts has an infinity", "Pass NaN for a gap.")
    index = labels.index
    # A few steps back may be changes of the clock.
    if is_dates(index) and 4 * np.sum(index[1:] < index[:-1]) > len(index):
        warnings.warn(
            "The dates of forecasts run backwards or are shuffled, so rows would be predicted "
            "from later ones. Sort the forecasts and the targets, as with sort_index().",
            RuntimeWarning,
            stacklevel=4,
        )
    return array, labels


def _awake(awake: Any, shape: tuple[int, ...], labels: Labels) -> AnyArray:
    array, own = undress("awake", awake, is_row=np.ndim(awake) < 2 and shape[1] > 1)
    if array.ndim == 2:
        _check_index("awake", own, labels)
    if array.shape not in (shape, shape[1:]):
        raise ValueError(
            f"awake has shape {array.shape}, but forecasts has {shape}. Pass a confidence for each "
            "forecast, or one for each forecaster."
        )
    xp = namespace(array)
    array = xp.broadcast_to(in_order_of("awake", array, own, labels), shape)
    outside = ~((array >= 0) & (array <= 1))
    _refuse(outside, labels, "awake is out of range", "Pass confidences from 0 (asleep) to 1.")
    return xp.where(outside, np.nan, array)


def _targets(targets: AnyArray, own: Labels, rows: int, labels: Labels, loss: Loss) -> AnyArray:
    _check_index("targets", own, labels)
    if targets.shape not in ((rows,), (rows, 1)) and (targets.ndim, rows) != (0, 1):
        raise ValueError(
            f"forecasts has {rows} rows, but targets has shape {targets.shape}. Pass one target "
            "for each row, with NaN where it is not known."
        )
    targets = targets.reshape(rows)
    unusable = namespace(targets).isinf(targets)
    _refuse(unusable, labels, "targets has an infinity", "Pass NaN for a gap.")
    if loss.name == "percentage":
        unusable |= targets == 0
        fault = "The percentage loss divides by the target, which is 0"
        _refuse(unusable, labels, fault, "Pass NaN to skip that round, or use another loss.")
    return namespace(targets).where(unusable, np.nan, targets)


def read(forecasts: Any, targets: Any, awake: Any, loss: Loss) -> tuple[Table, Labels]:
    """The table and its labels. Beside one target or None, a vector of forecasts is one row."""
    targets, own = (None, Labels()) if targets is None else undress("targets", targets)
    is_one = targets is None or targets.ndim == 0
    is_row = is_one or (targets.size == 1 and getattr(forecasts, "shape", None) != (1,))
    forecasts, labels = _forecasts(forecasts, is_row)
    rows = len(forecasts)
    if targets is None:
        targets = np.full(rows, np.nan, forecasts.dtype)
    targets = _targets(targets, own, rows, labels, loss)
    if labels.library == "numpy" and own.library != "numpy" and own != Labels():
        labels = labels._replace(library=own.library, index=own.index)
    confidence = 1 if awake is None else _awake(awake, forecasts.shape, labels)

    xp = namespace(forecasts, targets, confidence)
    offered = xp.isfinite(forecasts) & (confidence != 0)
    low = xp.min(forecasts, axis=1, where=offered, initial=np.inf)
    high = xp.max(forecasts, axis=1, where=offered, initial=-np.inf)
    center = xp.where(low <= high, xp.minimum(xp.maximum(low, 0), high), 0)
    deviations = xp.where(offered, forecasts - center[:, None], 0)
    confidence = offered.astype(deviations.dtype) * confidence
    return Table(deviations, confidence, targets - center, center), labels


def check_range(table: Table, labels: Labels, loss: Loss, dtype: np.dtype) -> None:
    """Requires errors whose losses neither overflow in `dtype` nor all vanish in it."""
    if _checks.is_traced(table):
        return
    power, limits = 0.5 if loss.name == "square" else 1, np.finfo(dtype)
    sizes = np.fmax(np.abs(table.forecasts).max(axis=1), np.abs(table.targets))
    remedy = "Change the units, pass NaN for a gap, or enable jax_enable_x64."
    fault = f"The forecasts and the target lie too far apart for a loss in {dtype}"
    _refuse(sizes > (float(limits.max) / 16) ** power, labels, fault, remedy)
    if 0 < sizes.max(initial=0) < float(limits.tiny / limits.eps) ** power:
        raise ValueError(
            f"The forecasts and targets differ by {sizes.max():.3g} at most, so their losses "
            f"vanish in {dtype}. Change the units, or enable jax_enable_x64."
        )
