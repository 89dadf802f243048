"""Checks forecasts, targets and confidences, and lines them up as one table."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _checks, _plain
from mgd_jax._core._types import AnyArray, Values
from mgd_jax._tables import _reading
from mgd_jax._tables._labels import Labels
from mgd_jax._tables._matching import in_order_of, on_rows_of, positions
from mgd_jax.meta._full_information import among
from mgd_jax.mixing import _suspicions
from mgd_jax.predictors._losses import Loss, Target, namespace

_REMEDY = (
    "Convert it, or leave it out. One column may hold dates, written like 2024-01-31. For a column "
    "of series or of cutoffs, use mix_panel."
)


@_plain.saved
class Table(NamedTuple):
    """The rounds, in NumPy unless they are traced.

    Forecasts and targets are measured from their row's `center`, the point in the range of its
    forecasts that is nearest to 0. So float32 keeps the differences of numbers far from 0.
    Probabilities are measured from 0, or from 1 if all are above a half.

    Attributes:
        forecasts: Rounds × forecasters, with 0 for a sleeper.
        awake: The same shape, with 0 for a sleeper.
        targets: NaN if missing.
        center: 0 if nobody is awake.
        median: That of the forecasts that are awake at all, or 0.
    """

    forecasts: AnyArray
    awake: AnyArray
    targets: AnyArray
    center: AnyArray
    median: AnyArray

    def target(self, index: Any = ...) -> Target:
        """The targets, indexed so that they broadcast against the predictions."""
        return Target(self.targets[index], self.center[index])

    def mean(self) -> jax.Array:
        """The mean of the forecasts that are awake, in each row or in a single one."""
        return jnp.sum(among(jnp.ones_like(self.awake), self.awake, 0) * self.forecasts, axis=-1)

    def filled(self) -> AnyArray:
        """The forecasts, with the even mix standing in for each as far as it sleeps."""
        offered, present = self.awake * self.forecasts, self.awake.sum(axis=1, keepdims=True)
        even = offered.sum(axis=1, keepdims=True) / (present + (present == 0))
        return offered + (1 - self.awake) * even

    def middle(self) -> AnyArray:
        """The weights that give the median. Forecasts that tie share theirs."""
        xp, awake = namespace(self), self.awake > 0

        def nearest(gaps: AnyArray) -> AnyArray:
            least = xp.min(gaps, axis=-1, keepdims=True, where=awake & (gaps >= 0), initial=np.inf)
            found = (awake & (gaps == least)).astype(gaps.dtype)
            return found / xp.maximum(found.sum(axis=-1, keepdims=True), 1)

        gaps = self.forecasts - self.median[..., None]
        return (nearest(gaps) + nearest(-gaps)) / 2

    def with_columns(self, names: tuple[Hashable, ...], wanted: tuple[Hashable, ...]) -> "Table":
        """The table with its columns in the `wanted` order. One that it lacks is asleep."""
        order = np.array(positions(names, wanted))
        return self._replace(
            forecasts=self.forecasts[:, order] * (order >= 0)[None],
            awake=self.awake[:, order] * (order >= 0)[None],
        )


def read_values(name: str, values: Any, is_row: bool = False) -> tuple[Any, Labels]:
    """An argument as floats, and its labels. Dates label its rows."""
    return _reading.read(name, values, is_row=is_row, by_date=True, remedy=_REMEDY)


def _refuse(flags: AnyArray, labels: Labels, fault: str, remedy: str) -> None:
    if _checks.is_traced(flags) or not flags.any():
        return
    row, *column = np.argwhere(flags)[0]
    place = [labels.by_date().place_of(row), *map(labels.name_of, column)]
    raise ValueError(f"{fault} in {', '.join(place)}. {remedy}")


def _forecasts(forecasts: Values, is_row: bool) -> tuple[AnyArray, Labels]:
    array, labels = read_values("forecasts", forecasts, is_row=is_row)
    if array.ndim not in (1, 2) or array.shape[-1] == 0:
        raise ValueError(
            f"forecasts has shape {array.shape}. Pass a row for each round and a column for each "
            "forecaster, of whom there must be one. For many series, use mix_panel or jax.vmap."
        )
    if array.ndim == 1:
        array = array[None] if is_row else array[:, None]
    return array, labels


def _awake(awake: Any, shape: tuple[int, ...], labels: Labels) -> AnyArray:
    is_row = isinstance(awake, Mapping) or (
        np.ndim(awake) < 2 and (shape[1] > 1 or np.size(awake) == 1)
    )
    array, own = read_values("awake", awake, is_row=is_row)
    if array.ndim == 2:
        array = on_rows_of("awake", array, own, labels)
    if array.shape not in (shape, shape[1:]):
        raise ValueError(
            f"awake has shape {array.shape}, but forecasts has {shape}. Pass a confidence for each "
            "forecast, or one for each forecaster."
        )
    xp = namespace(array)
    array = xp.broadcast_to(in_order_of("awake", array, own, labels), shape)
    outside = ~((array >= 0) & (array <= 1))
    _refuse(
        outside, labels, "awake is out of range", "Pass each a confidence from 0 (asleep) to 1."
    )
    return xp.where(outside, np.nan, array)


def _targets(targets: AnyArray, rows: int) -> AnyArray:
    if targets.shape not in ((rows,), (rows, 1)) and (targets.ndim, rows) != (0, 1):
        raise ValueError(
            f"forecasts has {rows} rows, but targets has shape {targets.shape}. Pass one target "
            "for each row, with NaN where it is not known."
        )
    return targets.reshape(rows)


def usable(targets: AnyArray, labels: Labels, loss: Loss) -> AnyArray:
    """Refuses a target for which the loss is not defined. A traced one becomes NaN."""
    if loss.name == "log":
        return _probabilities("the target", targets, labels)
    unusable = namespace(targets).isinf(targets)
    _refuse(unusable, labels, "targets has an infinity", "Pass NaN for a gap.")
    if loss.name == "percentage":
        unusable |= targets == 0
        fault = "The percentage loss divides by the target, which is 0"
        _refuse(unusable, labels, fault, "Pass NaN to skip that round, or use another loss.")
    return namespace(targets).where(unusable, np.nan, targets)


def _probabilities(name: str, values: AnyArray, labels: Labels) -> AnyArray:
    outside = (values < 0) | (values > 1)
    remedy = "Pass probabilities from 0 to 1 and outcomes of 0 or 1, or use another loss."
    _refuse(
        outside, labels, f"The log loss is for probabilities, but {name} is out of range", remedy
    )
    return namespace(values).where(outside, np.nan, values)


def _aligned(
    forecasts: Any, targets: Any, names: tuple[Hashable, ...] | None = None
) -> tuple[AnyArray, AnyArray, Labels]:
    """Two arrays, whose rows match. Beside one target or None, a vector of forecasts is one row.

    Columns without names take these `names`.
    """
    targets, own = (None, Labels()) if targets is None else read_values("targets", targets)
    is_one = targets is None or targets.ndim == 0
    is_row = is_one or (targets.size == 1 and getattr(forecasts, "shape", None) != (1,))
    forecasts, labels = _forecasts(forecasts, is_row)
    if labels.names is None and names is not None and len(names) == forecasts.shape[1]:
        labels = labels._replace(names=names)
    if targets is None:
        targets = np.full(len(forecasts), np.nan, forecasts.dtype)
    targets = _targets(on_rows_of("targets", targets, own, labels), len(forecasts))
    if labels.library == "numpy" and own.library in ("pandas", "polars"):
        labels = labels._replace(library=own.library, index=own.index)
    return forecasts, targets, labels._replace(dates=labels.dates or own.dates)


def _median(forecasts: AnyArray, offered: AnyArray) -> AnyArray:
    xp = namespace(forecasts, offered)
    ordered = xp.sort(xp.where(offered, forecasts, np.inf), axis=1)
    count = offered.sum(axis=1, keepdims=True)
    middle = xp.take_along_axis(ordered, xp.hstack([xp.maximum(count - 1, 0), count]) // 2, axis=1)
    return xp.where(count > 0, middle, 0).mean(axis=1)


def build(forecasts: AnyArray, targets: AnyArray, awake: Any, labels: Labels, loss: Loss) -> Table:
    """The table of two arrays whose rows match."""
    is_infinite = namespace(forecasts).isinf(forecasts)
    _refuse(is_infinite, labels, "forecasts has an infinity", "Pass NaN for a gap.")
    targets = usable(targets, labels, loss)
    confidence = 1 if awake is None else _awake(awake, forecasts.shape, labels)
    if loss.name == "log":
        forecasts = _probabilities("a forecast", forecasts, labels)

    xp = namespace(forecasts, targets, confidence)
    offered = xp.isfinite(forecasts) & (confidence != 0)
    low = xp.min(forecasts, axis=1, where=offered, initial=np.inf)
    high = xp.max(forecasts, axis=1, where=offered, initial=-np.inf)
    center = xp.round(low) if loss.name == "log" else xp.minimum(xp.maximum(low, 0), high)
    center = xp.where(low <= high, center, 0)
    deviations = xp.where(offered, forecasts - center[:, None], 0)
    confidence = offered.astype(deviations.dtype) * confidence
    return Table(deviations, confidence, targets - center, center, _median(deviations, offered))


def read(
    forecasts: Any, targets: Any, awake: Any, loss: Loss, names: tuple[Hashable, ...] | None = None
) -> tuple[Table, Labels]:
    """The table and its labels."""
    is_frame = hasattr(forecasts, "columns") or _reading.is_records(forecasts)
    forecasts, targets, labels = _aligned(forecasts, targets, names)
    table = build(forecasts, targets, awake, labels, loss)
    if is_frame and labels.names and not _checks.is_traced((forecasts, targets)):
        _suspicions.of_columns(labels.names, np.asarray(forecasts), np.asarray(targets))
    return table, labels.by_date()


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
