"""A linear model of numbers, with scikit-learn's interface."""

from typing import Self

import numpy as np
from scipy import stats
from sklearn.base import RegressorMixin

from mgd_jax.estimators import _inputs
from mgd_jax.estimators._base import LinearEstimator
from mgd_jax.estimators._inputs import Table


class MGDRegressor(RegressorMixin, LinearEstimator):
    """Takes the place of `SGDRegressor`, and needs no scaler and no learning rate.

    It is `mgd_jax.linear.learner("square")`, in float64.

    Args:
        diagonal: Whether to ignore that columns are correlated, which makes a row's time linear in
            its entries. By default it does so beyond 128 columns.
        shuffle: Whether `fit` takes the rows in a random order, which is the same each time. That
            suits rows whose order is not that of time. "auto" does so if they are sorted by target,
            or nearly.

    Examples:
        >>> from mgd_jax.estimators import MGDRegressor
        >>> grams, prices = [[250], [1000], [500], [750]] * 50, [4.5, 12.0, 7.0, 9.5] * 50
        >>> model = MGDRegressor().partial_fit(grams, prices)
        >>> print(model.predict([[600]]).round(1), model.coef_.round(3))
        [8.] [0.01]
    """

    @property
    def coef_(self) -> np.ndarray:
        """The slope of each column, in the units of the data."""
        return self._fitted.coefficients()[0][0]

    def _targets(self, y: Table, length: int, classes: Table = None) -> np.ndarray:
        return _inputs.numbers(y, "y", length)

    def _is_sorted(self, known: np.ndarray) -> bool:
        """Nearly every step goes one way, or the ranks are nearly the rows' numbers."""
        steps, rows = np.sign(np.diff(known)), np.arange(len(known))
        if abs(steps.sum()) >= 0.9 * np.abs(steps).sum():
            return True
        return bool(abs(np.corrcoef(stats.rankdata(known), rows)[0, 1]) > 0.995)

    def partial_fit(self, X: Table, y: Table, sample_weight: Table = None) -> Self:
        """Learns more rows, in their order. How a stream is cut into calls changes nothing."""
        self._learn(X, y, sample_weight)
        return self

    def predict_then_fit(self, X: Table, y: Table, sample_weight: Table = None) -> np.ndarray:
        """As `partial_fit`, and returns what `predict` would have said just before each row."""
        return self._learn(X, y, sample_weight)[:, 0]

    def predict(self, X: Table) -> np.ndarray:
        """The expected target of each row."""
        return self._outputs(X)[:, 0]
