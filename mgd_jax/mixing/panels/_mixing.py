"""Takes a frame through the ledgers of a panel, and scores what comes out."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from mgd_jax._core._tree import take
from mgd_jax._core._types import Values
from mgd_jax.mixing import _rounds, _suspicions
from mgd_jax.mixing._losses import Loss
from mgd_jax.mixing._memory import Memory, newcomers
from mgd_jax.mixing._table import Table, build, check_range, usable
from mgd_jax.mixing.panels import _ledger
from mgd_jax.mixing.panels._batches import Method
from mgd_jax.mixing.panels._calendar import NEVER
from mgd_jax.mixing.panels._ledger import (
    Facts,
    Forecasts,
    Ledger,
    Outcome,
    RowError,
    Timing,
    joined,
)
from mgd_jax.mixing.panels._reading import STEPS, Columns, Sheet, level_of, same_clock, time_text
from mgd_jax.simulation import _progress

_PINBALL = Loss("pinball")


class Past(NamedTuple):
    """What a panel carries from call to call.

    Attributes:
        quantile: The level of a pinball loss that has only one, or else 0.
        ids: The place of each series, by its id as text.
        points: The ledger of the models' own columns.
        ends: That of the ends of their intervals.
    """

    columns: Columns
    loss_name: str
    quantile: float
    linearize: bool
    block: int
    delay: int
    has_default_learner: bool
    has_cutoffs: bool
    clock: str | None
    ids: dict[str, int]
    models: tuple[Hashable, ...]
    points: Ledger
    ends: Ledger


class Scores(NamedTuple):
    """The results for each row of a frame. What does not exist is NaN, and a horizon 0.

    Attributes:
        losses: Those of the prediction, the mean and the median, as three columns.
    """

    series: np.ndarray
    times: np.ndarray
    levels: np.ndarray
    horizons: np.ndarray
    targets: np.ndarray
    predictions: np.ndarray
    weights: np.ndarray
    bias: np.ndarray
    means: np.ndarray
    losses: np.ndarray


class Layer(NamedTuple):
    """The models' own columns, or those of one end of their intervals, with each row's level."""

    forecasts: np.ndarray
    levels: np.ndarray


def empty_ledger(memory: Memory, models: int) -> Ledger:
    """One whose lanes will start from this memory."""
    whole, real = np.zeros(0, np.int64), np.zeros(0)
    table = Table(np.zeros((0, models)), np.zeros((0, models)), real, real, real)
    return _ledger.begin(memory, Forecasts(whole, whole, whole, whole, real, real, table))


def _origins(sheet: Sheet, past: Past, has_forecasts: np.ndarray) -> tuple[np.ndarray, int]:
    """Without cutoffs a row is one step ahead, or if the panel had them, part of one forecast."""
    if sheet.cutoffs is not None:
        return sheet.cutoffs, 0
    if not past.has_cutoffs:
        return sheet.times, 1
    firsts = np.full(len(past.ids), np.iinfo(np.int64).max)
    np.minimum.at(firsts, sheet.series[has_forecasts], sheet.times[has_forecasts])
    return firsts[sheet.series], 1


def _describe(sheet: Sheet, past: Past, row: int) -> str:
    keys = [f"{past.columns.time_col} {time_text(sheet.times[row], past.clock)}"]
    if name := list(past.ids)[sheet.series[row]]:
        keys.insert(0, f"{past.columns.id_col} {name}")
    if sheet.cutoffs is not None:
        keys.append(f"{past.columns.cutoff_col} {time_text(sheet.cutoffs[row], past.clock)}")
    return f"The forecast in {sheet.labels.place_of(row)}, with {', '.join(keys)},"


def _check_keys(sheet: Sheet, past: Past, has_forecasts: np.ndarray) -> None:
    columns, is_used = past.columns, has_forecasts | ~np.isnan(sheet.targets)
    gaps = {
        columns.id_col: is_used & (sheet.series < 0),
        columns.time_col: is_used & (sheet.times == NEVER),
    }
    if sheet.cutoffs is not None:
        gaps[columns.cutoff_col] = has_forecasts & (sheet.cutoffs == NEVER)
    if columns.quantile_col is not None:
        gaps[columns.quantile_col] = has_forecasts & (
            sheet.levels is None or np.isnan(sheet.levels)
        )
    if "" in past.ids and len(past.ids) > 1:
        raise ValueError(
            f"Some rows have an id in {columns.id_col!r}, and others of this frame or of resume "
            "have none. Give every row one."
        )
    for name, is_missing in gaps.items():
        for row in np.flatnonzero(is_missing)[:1]:
            raise ValueError(
                f"{name!r} is missing in {sheet.labels.place_of(row)}. Fill it in, or drop the row."
            )
    if sheet.cutoffs is not None:
        for row in np.flatnonzero(has_forecasts & (sheet.times <= sheet.cutoffs))[:1]:
            raise ValueError(
                f"{_describe(sheet, past, row)} is for a time that was known at its cutoff. A "
                "cutoff is the last time whose target was known. Move it back, or drop the row."
            )


def _losses(loss: Loss, columns: np.ndarray, table: Table, levels: np.ndarray) -> np.ndarray:
    is_known = ~np.isnan(table.targets)
    losses = np.full_like(columns, np.nan)
    facts = (part[is_known, None] for part in (table.targets, table.center, levels))
    losses[is_known] = loss.value(columns[is_known], *facts)
    return losses


def _rows_of(
    layer: Layer, past: Past, sheet: Sheet, awake: Values | None, loss: Loss
) -> tuple[Forecasts, np.ndarray]:
    """The rows that have a forecast, and which of the frame's they are."""
    table = build(layer.forecasts, sheet.targets, awake, sheet.labels, loss)
    check_range(table, sheet.labels, loss, past.points.memories.weights.dtype)
    has_forecasts = np.asarray(table.awake.any(axis=1))
    _check_keys(sheet, past, has_forecasts)
    if sheet.labels.names != past.models:
        table = table.with_columns(sheet.labels.names or (), past.models)
    origins, lead = _origins(sheet, past, has_forecasts)
    leads = np.full(len(origins), lead, np.int8)
    rows = Forecasts(sheet.series, sheet.times, origins, leads, layer.levels, sheet.targets, table)
    return take(rows, has_forecasts), has_forecasts


def _scored(method: Method, rows: Forecasts, outcome: Outcome) -> tuple:
    """The fields of `Scores` from `horizons` on."""
    table = rows.table._replace(targets=outcome.targets - rows.table.center)
    means = np.average(table.forecasts, 1, table.awake) if len(rows.times) else table.median
    offers = np.stack([outcome.predictions - table.center, means, table.median], axis=1)
    if method.linearize and method.loss.function:
        _rounds.check_slopes(method.loss, offers[:, 0], table)
    return *outcome, means + table.center, _losses(method.loss, offers, table, rows.levels)


def _spread(values: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    shape = *is_chosen.shape, *values.shape[1:]
    everywhere = np.full(shape, 0 if values.dtype.kind == "i" else np.nan)
    everywhere[is_chosen] = values
    return everywhere


def _mix(
    past: Past,
    sheet: Sheet,
    awake: Values | None,
    report: Callable[[float], object],
    method: Method,
    ledger: Ledger,
    layers: list[Layer],
) -> tuple[list[Scores], Ledger]:
    """The scores of each layer, and the ledger after them."""
    new, is_chosen = joined(*(_rows_of(layer, past, sheet, awake, method.loss) for layer in layers))
    is_chosen = is_chosen.reshape(len(layers), -1)
    has_target = ~np.isnan(usable(sheet.targets, sheet.labels, method.loss))
    facts = take(Facts(sheet.series, sheet.times, sheet.targets), has_target)
    timing = Timing(past.block, past.delay, past.clock != STEPS)
    try:
        outcome, ledger = _ledger.advance(
            method, ledger, new, facts, timing, lambda share: report(share * len(layers))
        )
    except RowError as error:
        row, fault = np.nonzero(is_chosen)[1][error.args[0]], error.args[1]
        raise ValueError(f"{_describe(sheet, past, row)} {fault}") from None
    found = [_spread(part, is_chosen) for part in _scored(method, new, outcome)]
    return [
        Scores(sheet.series, sheet.times, layer.levels, *take(found, place))
        for place, layer in enumerate(layers)
    ], ledger


def advance(
    method: Method, past: Past, sheet: Sheet, awake: Values | None, progress: bool
) -> tuple[dict[str, Scores], Past]:
    """The scores under each suffix, of which the first is "", and what to go on from."""
    points, ends = past.points, past.ends
    if new := newcomers(sheet.labels.names or (), past.models, method.learner):
        points, ends = (_ledger.with_newcomers(x, method.learner, len(new)) for x in (points, ends))
    clock = same_clock(("The frame", sheet.clock), ("resume", past.clock))
    past = past._replace(models=past.models + new, clock=clock)
    if not sheet.labels.names:
        nobody = np.full((len(sheet.times), len(past.models)), np.nan)
        sheet = sheet._replace(forecasts=nobody, labels=sheet.labels._replace(names=past.models))
    every = functools.partial(np.full, len(sheet.times))
    levels = every(past.quantile) if sheet.levels is None else sheet.levels
    layers = [Layer(own, every(level_of(suffix))) for suffix, own in sheet.ends.items()]

    with _progress.share(1 + len(layers), progress) as report:
        mix = functools.partial(_mix, past, sheet, awake, report)
        scores, points = mix(method, points, [Layer(sheet.forecasts, levels)])
        if layers or len(ends.owners):
            # Without new ends, the waiting ones still get their targets.
            given = layers or [Layer(np.nan * sheet.forecasts, every(0.5))]
            more, ends = mix(method._replace(loss=_PINBALL), ends, given)
            scores += more[: len(layers)]
    first, past = scores[0], past._replace(points=points, ends=ends)
    _suspicions.of_losses(first.losses[:, 0], ~np.isnan(first.targets + first.predictions))
    return dict(zip(["", *sheet.ends], scores, strict=True)), past
