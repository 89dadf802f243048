"""What could have been done with the forecasts in hindsight."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._compiling._runtime import default_checks
from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import AnyArray, Labelled, Values
from mgd_jax._tables._labels import Labels
from mgd_jax.mixing import _fitting
from mgd_jax.mixing._report import has_values, loss_table
from mgd_jax.mixing._table import Table, read
from mgd_jax.predictors._losses import ForecastLoss, Loss, as_loss


class Oracle(NamedTuple):
    """One choice in hindsight.

    Attributes:
        loss: Its mean loss, over the rounds that have a target and a forecast.
        weights: One for each forecaster. The median and the shifting oracle have a row a round.
        predictions: One a round, or NaN if nobody had a forecast.
    """

    loss: Labelled
    weights: Labelled
    predictions: Labelled


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["even", "forecaster", "convex", "linear", "shifting", "median"],
    meta_fields=["_loss_name", "_names"],
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Oracles:
    """What `oracles` returns. It prints as a table.

    Attributes:
        even: Even weights, which take no hindsight.
        median: The median of each row, which takes none either. Its weights have a row a round.
        forecaster: The best one alone. The even mix stands in for it while it sleeps.
        convex: The best fixed weights on the simplex, shared out among those awake.
        linear: The best fixed weights of any sign. Its entries are NaN if anybody sleeps,
            other than one who never wakes.
        shifting: The best sequence of single forecasters, or None unless `shifts` is given.
    """

    even: Oracle
    forecaster: Oracle
    convex: Oracle
    linear: Oracle
    shifting: Oracle | None
    _loss_name: str
    _names: tuple[Hashable, ...] | None
    median: Oracle = None  # type: ignore[assignment]  # A pickle of format 2 has none.

    def __repr__(self) -> str:
        if not has_values(self.even.loss, ndim=0):
            return f"Oracles(losses of shape {np.shape(self.even.loss)})"
        name = Labels(names=self._names).name_of(int(np.argmax(self.forecaster.weights)))
        lines = {
            "even weights": self.even,
            "median": self.median,
            f"best forecaster ({name})": self.forecaster,
            "best convex mix": self.convex,
            "best linear mix": self.linear,
            "best sequence": self.shifting,
        }
        means = {k: float(v.loss) for k, v in lines.items() if v and not np.isnan(v.loss)}
        return loss_table("In hindsight", self._loss_name, means)


def _solve(
    loss: Loss, shifts: int | None, table: Table, quantile: Any
) -> tuple[Oracle, Oracle, Oracle, Oracle, Oracle, Oracle | None]:
    precision = float(np.finfo(table.forecasts.dtype).eps)
    table = Table(*(np.asarray(part, float) for part in table))
    offered, size = np.asarray(table.awake.any(axis=1)), table.awake.shape[1]
    scored = offered & ~np.isnan(table.targets)
    if not scored.any():
        raise ValueError(
            "No row has both a target and a forecast, so there is no best choice. Check that "
            "the targets are not all NaN."
        )
    known, whole = (Table(*(part[rows] for part in table)) for rows in (scored, offered))
    objective = _fitting.Objective(known, loss.at(float(quantile)))

    def oracle(weights: np.ndarray, predictions: AnyArray) -> Oracle:
        everywhere = np.full(len(offered), np.nan)
        everywhere[offered] = predictions
        mean = objective.losses(everywhere[scored, None]).mean()
        return Oracle(mean, weights, everywhere + table.center)

    def convex(weights: np.ndarray) -> Oracle:
        # A row without a target may have only forecasters of weight 0.
        return oracle(weights, _fitting.blended(whole, np.maximum(weights, 1e-150)))

    columns, losses = whole.filled(), objective.losses(known.filled())
    losses = np.where(np.isnan(losses) | ~known.awake.any(axis=0), np.inf, losses)
    best = losses.sum(axis=0).argmin()
    linear = Oracle(np.float64("nan"), np.full(size, np.nan), np.full(len(offered), np.nan))
    on_simplex, present = _fitting.convex(objective), np.asarray(known.awake.any(axis=0))
    if np.all(known.awake[:, present] == 1):
        weights = _fitting.linear(objective, present, on_simplex, precision)
        sums = (whole.forecasts + whole.center[:, None]) @ weights
        sums = (sums.clip(0, 1) if loss.name == "log" else sums) - whole.center
        linear = oracle(weights, np.where(np.all(whole.awake[:, present] == 1, 1), sums, np.nan))
    shifting = None
    if shifts is not None:
        # A row without a loss keeps the forecaster of the row before it.
        choices = _fitting.shifting(losses, shifts)[np.maximum(scored.cumsum() - 1, 0)]
        chosen = np.eye(size)[choices]
        shifting = oracle(chosen, np.sum(chosen[offered] * columns, axis=1))
    forecaster = oracle(np.eye(size)[best], columns[:, best])
    median = oracle(np.where(offered[:, None], table.middle(), np.nan), whole.median)
    return convex(np.full(size, 1 / size)), forecaster, convex(on_simplex), linear, median, shifting


def _solve_traced(loss: Loss, shifts: int | None, table: Table, quantile: Any) -> Any:
    if loss.function:
        raise TypeError(
            "loss is a function and the data is traced, but the oracles are found outside JAX. "
            "Call oracles outside jit and vmap, or pass a built-in loss."
        )
    dtype, (rounds, size) = _tree.float_dtype(table), table.awake.shape

    def blank(*shape: int) -> Oracle:
        return Oracle(*(jax.ShapeDtypeStruct(part, dtype) for part in ((), shape, (rounds,))))

    def solve(table: Table, quantile: Any) -> Any:
        found = _solve(loss, shifts, jax.device_get(table), quantile)
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), found)

    shapes = (
        *[blank(size)] * 4,
        blank(rounds, size),
        None if shifts is None else blank(rounds, size),
    )
    return jax.pure_callback(solve, shapes, table, quantile, vmap_method="sequential")


@default_checks()
def oracles(
    forecasts: Values,
    targets: Values,
    *,
    loss: ForecastLoss = "square",
    quantile: ArrayLike | None = None,
    awake: Values | None = None,
    shifts: int | None = None,
) -> Oracles:
    """The best forecaster, convex mix, linear mix and sequence of forecasters, in hindsight.

    The mixes under the log loss or your own, and the convex one with sleepers, come from a local
    search. The rest are exact. All are found by SciPy in float64, so they have no
    derivative, and under `jit` and `vmap` they take only built-in losses.

    Args:
        forecasts: As for `mix`, like `targets`, `loss`, `quantile` and `awake`.
        shifts: How often the best sequence may change its forecaster.

    Examples:
        >>> forecasts = [[1, 2, 4], [2, 3, 1], [3, 1, 2], [2, 4, 3]]
        >>> print(mgd_jax.oracles(forecasts, [3, 2.5, 1, 3.5]).convex.weights)
        [0.   0.65 0.35]
    """
    chosen = as_loss(loss, quantile)
    if shifts is not None:
        shifts = _checks.count("shifts", shifts, least=0)
    table, labels = read(forecasts, targets, awake, chosen)
    solve = _solve_traced if _checks.is_traced((table, chosen.quantile)) else _solve
    labels, found = labels.fit(solve(chosen, shifts, table, chosen.quantile))

    def labelled(oracle: Oracle) -> Oracle:
        weights = oracle.weights
        weights = (
            labels.on_table(weights) if weights.ndim == 2 else labels.on_columns(weights, "weight")
        )
        return Oracle(oracle.loss, weights, labels.on_rows(oracle.predictions, "prediction"))

    even, forecaster, convex, linear, median, shifting = (o and labelled(o) for o in found)
    return Oracles(even, forecaster, convex, linear, shifting, chosen.name, labels.names, median)
