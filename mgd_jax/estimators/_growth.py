"""Carries a state over to one that has a table of levels, or more classes. All is in NumPy."""

from typing import Any

import numpy as np

from mgd_jax.predictors._filters import Filters
from mgd_jax.predictors._kalman import KalmanState
from mgd_jax.predictors._levels import LevelModels
from mgd_jax.predictors._likelihoods import Logistic
from mgd_jax.predictors._sparse import SparseModels


def _placed(old: Any, blank: Any, places: np.ndarray, is_mean: bool = False) -> Any:
    """`blank`, with the old outputs at their places. Log-odds become two opposite logits."""
    if old.shape[-2] == 1:
        old = np.concatenate([-old / 2, old / 2] if is_mean else [old, old], axis=-2)
    new = np.array(blank)
    new[..., places, :] = old
    return new


def _filters(old: Any, blank: Any, places: np.ndarray, intercept: float = 0) -> Filters:
    """With `intercept` as the last coefficient of each new class."""
    first = np.array(blank[0])
    first[-1] += intercept
    return Filters(_placed(old[0], first, places, True), _placed(old[1], blank[1], places))


def _table(old: Any, blank: Any, places: np.ndarray) -> Any:
    return np.stack(_filters(old.swapaxes(0, 1), blank.swapaxes(0, 1), places), axis=1)


def _models(old: Any, blank: Any, places: np.ndarray, intercept: float) -> Any:
    if isinstance(old, LevelModels):
        numbers = _models(old.numbers, blank.numbers, places, intercept)
        return LevelModels(numbers, _table(old.filters, blank.filters, places))
    if not isinstance(old, SparseModels):
        return old._replace(filters=_filters(old.filters, blank.filters, places, intercept))
    effect = _placed(old.at_zero.effect, blank.at_zero.effect, places, True)
    return old._replace(
        filters=_table(old.filters, blank.filters, places),
        intercept=_filters(old.intercept, blank.intercept, places, intercept),
        at_zero=old.at_zero._replace(effect=effect),
    )


def grown(old: KalmanState, blank: KalmanState, places: np.ndarray | None) -> KalmanState:
    """The old state in the shapes of the blank one. `places` says where each old class goes.

    The old classes keep their odds. A new one starts about as likely as one row among all so far.
    """
    linear: Any = old.linear
    wanted: Any = blank.linear
    adds_levels = isinstance(wanted, LevelModels) and not isinstance(linear, LevelModels)
    likelihood, own = old.likelihood, blank.likelihood
    if places is not None and isinstance(likelihood, Logistic) and isinstance(own, Logistic):
        intercept = -np.log1p(float(likelihood.rows))
        linear = _models(linear, wanted.numbers if adds_levels else wanted, places, intercept)
        likelihood = likelihood._replace(
            tempering=_placed(
                likelihood.tempering, likelihood.tempering[:1] * own.tempering, places
            ),
            presence=_placed(likelihood.presence, 0 * own.presence, places),
        )
    linear = LevelModels(linear, wanted.filters) if adds_levels else linear
    return old._replace(linear=linear, likelihood=likelihood)
