"""The best fixed weights and the best sequence of forecasters, in float64 by SciPy.

Every row here has a target and a forecaster who is awake.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np

from mgd_jax._compiling._cache import Pinned
from mgd_jax._core._types import AnyArray
from mgd_jax.mixing._table import Table
from mgd_jax.predictors._losses import Loss, Target

_LEAST_WEIGHT = 1e-12  # Some weight must be left for a row in which the favourites sleep.
_MOST_STAGES = 60


@dataclasses.dataclass(frozen=True)
class Objective:
    """The loss of a table's rounds."""

    table: Table
    loss: Loss

    @property
    def needs_search(self) -> bool:
        """Whether the best weights have neither a closed form nor a linear program."""
        return self.loss.name in ("own", "log")

    def losses(self, columns: AnyArray) -> np.ndarray:
        """The loss of each entry in a table of predictions."""
        with jax.enable_x64():
            return np.asarray(self.loss.value(columns, self.table.target(np.s_[:, None])))

    def mean_and_slopes(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """A function from the predictions to their mean loss and its gradient."""

        def both(predictions: AnyArray, target: Target) -> tuple[AnyArray, ...]:
            slopes = self.loss.slope(predictions, target) / len(predictions)
            return self.loss.value(predictions, target).mean(), slopes

        evaluate = Pinned(both) if self.loss.function else both

        def at(predictions: np.ndarray) -> tuple[float, np.ndarray]:
            with jax.enable_x64():
                mean, slopes = evaluate(predictions, self.table.target())
            return float(mean), np.asarray(slopes)

        return at

    def slope_range(self) -> np.ndarray:
        """For a loss with one kink, each round's slopes on its two sides, scaled to about 1."""
        below, above = self.loss.sides(self.table.target())
        sides = np.stack(np.broadcast_arrays(-below, above, self.table.targets)[:2], axis=1)
        return sides / np.median(np.abs(sides))


def _optimize() -> ModuleType:
    import scipy.optimize  # It would add a quarter to the time of `import mgd_jax`.

    return scipy.optimize


def _minimize(function: Callable[[np.ndarray], Any], start: np.ndarray, bounds: Any = None) -> Any:
    """A local search whose tolerances do not depend on the units of the loss."""
    unit = np.abs(function(start)[1]).max()
    if not np.isfinite(unit):
        raise ValueError(
            "loss has a slope that is not finite, so the best mix cannot be searched for. Make "
            "both sides of each jnp.where differentiable, for predictions on either side."
        )
    if unit == 0:
        return start
    return (
        _optimize()
        .minimize(
            lambda x: tuple(part / unit for part in function(x)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-14, "gtol": 1e-10, "maxcor": 30, "maxiter": 2000},
        )
        .x
    )


def _multipliers(costs: np.ndarray, bounds: Any, **constraints: Any) -> Any:
    result = _optimize().linprog(costs, bounds=bounds, method="highs-ipm", **constraints)
    if not result.success:
        raise ValueError(
            f"The oracle's linear program failed ({result.message}). Check the forecasts and the "
            "targets for values on a very different scale from the rest."
        )
    return result.ineqlin.marginals if "A_ub" in constraints else result.eqlin.marginals


def _convex_without_sleepers(objective: Objective, forecasts: np.ndarray) -> np.ndarray:
    """Exact, or if the loss needs a search the square's answer, to start from."""
    errors = forecasts - objective.table.targets[:, None]
    rounds, size = errors.shape
    lengths = np.linalg.norm(errors, axis=0)
    if lengths.min() == 0:
        return np.eye(size)[lengths.argmin()]
    errors, scales = errors / lengths, lengths.min() / lengths
    if objective.loss.name == "square" or objective.needs_search:
        # The least ‖Ez‖² + (1 − Σz)² over z ≥ 0 lies on the ray of the least ‖Eq‖² with Σq = 1.
        matrix = np.vstack([np.linalg.qr(errors, mode="r"), scales])
        found = _optimize().nnls(matrix, np.eye(len(matrix))[-1], maxiter=100 * size)[0]
    else:
        # The dual has a constraint a forecaster, where the primal would have two a round.
        found = -_multipliers(
            np.r_[np.zeros(rounds), -1.0],
            np.vstack([objective.slope_range(), [-np.inf, np.inf]]),
            A_ub=np.c_[-errors.T * rounds**0.5, scales],
            b_ub=np.zeros(size),
        )
    weights = np.maximum(found, 0) * scales
    return weights / weights.sum()


def blended(table: Table, weights: np.ndarray) -> np.ndarray:
    """Σaqx/Σaq in each row."""
    return np.asarray((table.awake * table.forecasts) @ weights / (table.awake @ weights))


def convex(objective: Objective) -> np.ndarray:
    """The best weights on the simplex. With sleepers that is not a convex problem."""
    table, evaluate = objective.table, objective.mean_and_slopes()
    exact = _convex_without_sleepers(objective, np.asarray(table.filled()))
    if np.all(table.awake == 1) and not objective.needs_search:
        return exact
    offered = table.awake * table.forecasts

    def of_weights(weights: np.ndarray) -> tuple[float, np.ndarray]:
        predictions = blended(table, weights)
        mean, slopes = evaluate(predictions)
        slopes = slopes / (table.awake @ weights)
        return mean, slopes @ offered - (slopes * predictions) @ table.awake

    def of_logs(logs: np.ndarray) -> tuple[float, np.ndarray]:
        mean, gradient = of_weights(np.exp(logs))
        return mean, gradient * np.exp(logs)

    def search(start: np.ndarray) -> np.ndarray:
        """Weights reach the boundary, and their logarithms then rank the stand-ins there."""
        near = _minimize(of_weights, start, [(_LEAST_WEIGHT, 1)] * len(start))
        return np.exp(_minimize(of_logs, np.log(near), [(np.log(_LEAST_WEIGHT), 0)] * len(start)))

    even = np.full_like(exact, 1 / len(exact))
    starts = [np.maximum(exact, _LEAST_WEIGHT), 0.99 * exact + 0.01 * even, even]
    found = [*starts, *map(search, starts)]
    best = found[np.argmin(np.nan_to_num([of_weights(q)[0] for q in found], nan=np.inf))]
    return best / best.sum()


def _descend(function: Callable[[np.ndarray], Any], start: np.ndarray) -> np.ndarray:
    """A local search that stays where the loss is defined, which L-BFGS-B alone does not.

    Each stage keeps to a box, which shrinks after a step out of the domain, and otherwise grows.
    """
    best, least, radius = start, function(start)[0], 1.0

    def watched(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, least
        mean, gradient = function(point)
        if not (np.isfinite(mean) and np.isfinite(gradient).all()) and point is not best:
            raise FloatingPointError
        if mean < least:
            best, least = point.copy(), mean
        return mean, gradient

    for _ in range(_MOST_STAGES):
        origin = best
        try:
            _minimize(watched, origin, np.c_[origin - radius, origin + radius])
        except FloatingPointError:
            radius /= 4
            continue
        if np.abs(best - origin).max() < 0.99 * radius:
            break
        radius *= 2
    return best


def linear(
    objective: Objective, present: np.ndarray, start: np.ndarray, precision: float
) -> np.ndarray:
    """The best weights of any sign on the `present` columns. A search begins at `start`.

    Columns that agree to the data's `precision` count as one.
    """
    table = objective.table
    forecasts = (table.forecasts + table.center[:, None]) * present
    targets = table.targets + table.center
    lengths = np.linalg.norm(forecasts, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    basis, sizes, rotation = np.linalg.svd(forecasts / lengths, full_matrices=False)
    kept = sizes > max(precision, 1e-13)
    basis = basis[:, kept]
    coordinates = basis.T @ targets
    residuals = basis @ coordinates - targets
    unit = np.linalg.norm(residuals)

    if unit > 0 and kept.any() and objective.needs_search:
        evaluate, start = objective.mean_and_slopes(), start * present / start[present].sum()

        def of_move(move: np.ndarray) -> tuple[float, np.ndarray]:
            mean, slopes = evaluate(table.forecasts @ start + unit * (basis @ move))
            return mean, unit * (slopes @ basis)

        move = unit * _descend(of_move, np.zeros_like(coordinates))
        return start + rotation[kept].T @ (move / sizes[kept]) / lengths * present
    if unit > 0 and kept.any() and objective.loss.name != "square":
        root = len(basis) ** 0.5
        coordinates += unit * _multipliers(
            -residuals * root / unit,
            objective.slope_range(),
            A_eq=basis.T * root,
            b_eq=np.zeros_like(coordinates),
        )
    return rotation[kept].T @ (coordinates / sizes[kept]) / lengths * present


def shifting(losses: np.ndarray, shifts: int) -> np.ndarray:
    """The forecaster to follow in each round, for the least loss with at most so many changes."""
    choices = losses.argmin(axis=1)
    if np.count_nonzero(np.diff(choices)) <= shifts:
        return choices
    finite = np.abs(losses[np.isfinite(losses)])
    losses = np.minimum(losses, 2 * len(losses) * finite.max(initial=1))  # A sure miss is infinite.
    excess = losses - losses.min(axis=1, keepdims=True)
    # No best path pays more than this in one round, and a larger loss would blur the sums.
    excess = np.minimum(excess, 2 * excess.sum(axis=0).min())
    totals = np.vstack([np.zeros(losses.shape[1]), excess.cumsum(axis=0)])

    def ending_on(before: np.ndarray, rounds: int) -> np.ndarray:
        """The least loss that ends on each forecaster, taken up at a round that cost `before`."""
        sums = totals[: rounds + 1]
        return sums + np.minimum.accumulate(before[: rounds + 1, None] - sums, axis=0)

    end = len(losses)
    least = [np.r_[0, np.full(end, np.inf)]]
    for _ in range(shifts):
        least.append(ending_on(least[-1], end).min(axis=1))
    for before in reversed(least):
        last = ending_on(before, end)[-1].argmin()
        start = (before[: end + 1] - totals[: end + 1, last]).argmin()
        choices[start:end], end = last, start
    return choices
