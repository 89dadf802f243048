"""Takes a frame through the ledgers of a panel, and scores what comes out."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from mgd_jax._core import _plain
from mgd_jax._core._tree import take
from mgd_jax._core._types import Values
from mgd_jax.mixing import _rounds, _suspicions
from mgd_jax.mixing._memory import newcomers
from mgd_jax.mixing._predictors import Method
from mgd_jax.mixing._table import Table, build, check_range, usable
from mgd_jax.mixing.panels import _ledger
from mgd_jax.mixing.panels._calendar import NEVER
from mgd_jax.mixing.panels._lanes import Actuals, Forecasts, RowError, Timing, joined
from mgd_jax.mixing.panels._ledger import LedgerState, Outcome
from mgd_jax.mixing.panels._reading import (
    STEPS,
    Columns,
    LongFrame,
    quantile_of,
    same_clock,
    time_text,
)
from mgd_jax.predictors._losses import Loss
from mgd_jax.simulation import _progress

_PINBALL = Loss("pinball")


@_plain.saved
class PanelState(NamedTuple):
    """What a panel carries from call to call.

    Attributes:
        quantile: That of a pinball loss that has only one, or else 0.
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
    points: LedgerState
    ends: LedgerState


@_plain.saved
class Scores(NamedTuple):
    """The results for each row of a frame. What does not exist is NaN, and a horizon 0.

    Attributes:
        losses: Those of the prediction, the mean and the median, as three columns.
    """

    series: np.ndarray
    times: np.ndarray
    quantiles: np.ndarray
    horizons: np.ndarray
    targets: np.ndarray
    predictions: np.ndarray
    weights: np.ndarray
    bias: np.ndarray
    means: np.ndarray
    losses: np.ndarray


class Layer(NamedTuple):
    """The models' own columns, or those of one end of their intervals, with their quantiles."""

    forecasts: np.ndarray
    quantiles: np.ndarray


def _origins(
    given: LongFrame, state: PanelState, has_forecasts: np.ndarray
) -> tuple[np.ndarray, int]:
    """Without cutoffs a row is one step ahead, or if the panel had them, part of one forecast."""
    if given.cutoffs is not None:
        return given.cutoffs, 0
    if not state.has_cutoffs:
        return given.times, 1
    firsts = np.full(len(state.ids), np.iinfo(np.int64).max)
    np.minimum.at(firsts, given.series[has_forecasts], given.times[has_forecasts])
    return firsts[given.series], 1


def _describe(given: LongFrame, state: PanelState, row: int) -> str:
    keys = [f"{state.columns.time_col} {time_text(given.times[row], state.clock)}"]
    if name := list(state.ids)[given.series[row]]:
        keys.insert(0, f"{state.columns.id_col} {name}")
    if given.cutoffs is not None:
        keys.append(f"{state.columns.cutoff_col} {time_text(given.cutoffs[row], state.clock)}")
    return f"The forecast in {given.labels.place_of(row)}, with {', '.join(keys)},"


def _check_keys(given: LongFrame, state: PanelState, has_forecasts: np.ndarray) -> None:
    columns, is_used = state.columns, has_forecasts | ~np.isnan(given.targets)
    gaps = {
        columns.id_col: is_used & (given.series < 0),
        columns.time_col: is_used & (given.times == NEVER),
    }
    if given.cutoffs is not None:
        gaps[columns.cutoff_col] = has_forecasts & (given.cutoffs == NEVER)
    if columns.quantile_col is not None:
        gaps[columns.quantile_col] = has_forecasts & (
            given.quantiles is None or np.isnan(given.quantiles)
        )
    if "" in state.ids and len(state.ids) > 1:
        raise ValueError(
            f"Some rows have an id in {columns.id_col!r}, and others of this frame or of resume "
            "have none. Give every row one."
        )
    for name, is_missing in gaps.items():
        for row in np.flatnonzero(is_missing)[:1]:
            raise ValueError(
                f"{name!r} is missing in {given.labels.place_of(row)}. Fill it in, or drop the row."
            )
    if given.cutoffs is not None:
        for row in np.flatnonzero(has_forecasts & (given.times <= given.cutoffs))[:1]:
            raise ValueError(
                f"{_describe(given, state, row)} is for a time that was known at its cutoff. A "
                "cutoff is the last time whose target was known. Move it back, or drop the row."
            )


def _losses(loss: Loss, columns: np.ndarray, table: Table, quantiles: np.ndarray) -> np.ndarray:
    is_known = ~np.isnan(table.targets)
    losses = np.full_like(columns, np.nan)
    each = np.s_[is_known, None]
    losses[is_known] = loss.at(quantiles[each]).value(columns[is_known], table.target(each))
    return losses


def _rows_of(
    layer: Layer, state: PanelState, given: LongFrame, awake: Values | None, loss: Loss
) -> tuple[Forecasts, np.ndarray]:
    """The rows that have a forecast, and which of the frame's they are."""
    table = build(layer.forecasts, given.targets, awake, given.labels, loss)
    check_range(table, given.labels, loss, state.points.prior.dtype)
    has_forecasts = np.asarray(table.awake.any(axis=1))
    _check_keys(given, state, has_forecasts)
    if given.labels.names != state.models:
        table = table.with_columns(given.labels.names or (), state.models)
    origins, lead = _origins(given, state, has_forecasts)
    leads = np.full(len(origins), lead, np.int8)
    rows = Forecasts(
        given.series, given.times, origins, leads, layer.quantiles, given.targets, table
    )
    return take(rows, has_forecasts), has_forecasts


def _scored(method: Method, rows: Forecasts, outcome: Outcome) -> tuple:
    """The fields of `Scores` from `horizons` on."""
    table = rows.table._replace(targets=outcome.targets - rows.table.center)
    means = np.average(table.forecasts, 1, table.awake) if len(rows.times) else table.median
    predictions = np.stack([outcome.predictions - table.center, means, table.median], axis=1)
    if method.linearize and method.loss.function:
        _rounds.check_slopes(method.loss, predictions[:, 0], table)
    return *outcome, means + table.center, _losses(method.loss, predictions, table, rows.quantiles)


def _spread(values: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    shape = *is_chosen.shape, *values.shape[1:]
    everywhere = np.full(shape, 0 if values.dtype.kind == "i" else np.nan)
    everywhere[is_chosen] = values
    return everywhere


def _mix(
    state: PanelState,
    given: LongFrame,
    awake: Values | None,
    report: Callable[[float], object],
    method: Method,
    ledger: LedgerState,
    layers: list[Layer],
) -> tuple[list[Scores], LedgerState]:
    """The scores of each layer, and the ledger after them."""
    new, is_chosen = joined(
        *(_rows_of(layer, state, given, awake, method.loss) for layer in layers)
    )
    is_chosen = is_chosen.reshape(len(layers), -1)
    has_target = ~np.isnan(usable(given.targets, given.labels, method.loss))
    actuals = take(Actuals(given.series, given.times, given.targets), has_target)
    timing = Timing(state.block, state.delay, state.clock != STEPS)
    try:
        outcome, ledger = _ledger.advance(
            method, ledger, new, actuals, timing, lambda share: report(share * len(layers))
        )
    except RowError as error:
        row, fault = np.nonzero(is_chosen)[1][error.args[0]], error.args[1]
        raise ValueError(f"{_describe(given, state, row)} {fault}") from None
    found = [_spread(part, is_chosen) for part in _scored(method, new, outcome)]
    return [
        Scores(given.series, given.times, layer.quantiles, *take(found, place))
        for place, layer in enumerate(layers)
    ], ledger


def advance(
    method: Method, state: PanelState, given: LongFrame, awake: Values | None, progress: bool
) -> tuple[dict[str, Scores], PanelState]:
    """The scores under each suffix, of which the first is "", and what to go on from."""
    points, ends = state.points, state.ends
    if new := newcomers(given.labels.names or (), state.models, method.learner):
        points, ends = (_ledger.with_newcomers(x, method.learner, len(new)) for x in (points, ends))
    clock = same_clock(("The frame", given.clock), ("resume", state.clock))
    state = state._replace(models=state.models + new, clock=clock)
    if not given.labels.names:
        nobody = np.full((len(given.times), len(state.models)), np.nan)
        given = given._replace(forecasts=nobody, labels=given.labels._replace(names=state.models))
    every = functools.partial(np.full, len(given.times))
    quantiles = every(state.quantile) if given.quantiles is None else given.quantiles
    layers = [Layer(own, every(quantile_of(suffix))) for suffix, own in given.ends.items()]

    with _progress.percent_bar(1 + len(layers), progress) as report:
        mix = functools.partial(_mix, state, given, awake, report)
        scores, points = mix(method, points, [Layer(given.forecasts, quantiles)])
        if layers or len(ends.backlog.owners):
            # Without new ends, the waiting ones still get their targets.
            nothing = Layer(np.nan * given.forecasts, every(0.5))
            more, ends = mix(method._replace(loss=_PINBALL), ends, layers or [nothing])
            scores += more[: len(layers)]
    first, state = scores[0], state._replace(points=points, ends=ends)
    _suspicions.of_losses(first.losses[:, 0], ~np.isnan(first.targets + first.predictions))
    return dict(zip(["", *given.ends], scores, strict=True)), state
