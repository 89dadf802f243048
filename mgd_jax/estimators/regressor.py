"""A linear model of numbers, with scikit-learn's interface."""

from typing import Self

import numpy as np
from sklearn.base import RegressorMixin

from mgd_jax.estimators import _inputs
from mgd_jax.estimators._base import LinearEstimator
from mgd_jax.estimators._inputs import Table


class MGDRegressor(RegressorMixin, LinearEstimator):
    """Takes the place of `SGDRegressor`, and needs no scaler and no learning rate.

    It is `mgd_jax.linear.learner("square")`, in float64.

    Args:
        categorical: The names or positions of columns that hold categories although they look like
            numbers. Columns of words, and those of a categorical dtype, need not be named.
        diagonal: Whether to ignore that columns are correlated, which makes a row's time linear in
            its entries. By default it does so beyond 128 columns.
        shuffle: Whether `fit` takes the rows in a random order, which is the same each time, and so
            gives a model of them all. "auto" is True. With False it follows the latest rows.
        hash_size: The number of slots that the levels of all categories share, at 64 bytes each.
            The default is 2¹⁸.
        max_waiting: The most rows that may wait for their labels. Past it the oldest are given up.

    Examples:
        >>> from mgd_jax.estimators import MGDRegressor
        >>> grams, prices = [[250], [1000], [500], [750]] * 50, [4.5, 12.0, 7.0, 9.5] * 50
        >>> model = MGDRegressor().partial_fit(grams, prices)
        >>> print(model.predict([[600]]).round(1), model.coef_.round(3))
        [8.] [0.01]
    """

    @property
    def coef_(self) -> np.ndarray:
        """The slope of each column, in the units of the data. For a category see `named_coef_`."""
        return self._slopes[0]

    def _labels(
        self, y: Table, length: int, classes: Table, known: np.ndarray | None
    ) -> tuple[np.ndarray, None]:
        return _inputs.numbers(y, "y", length), None

    def serve(self, X: Table, ids: Table) -> np.ndarray:
        """The expected target of each row. The rows then wait for `observe`.

        Args:
            X: The rows, or one dict.
            ids: A number or a text for each, which no row that still waits may have.
        """
        return self._advance(X, ids=ids)[:, 0]

    def observe(self, ids: Table, y: Table, sample_weight: Table = None) -> Self:
        """Learns the targets of rows that were served. A missing one only frees its row."""
        return self._observe(ids, y, sample_weight)

    def partial_fit(self, X: Table, y: Table, sample_weight: Table = None) -> Self:
        """Learns more rows, in their order. How a stream is cut into calls changes nothing."""
        self._advance(X, y, sample_weight)
        return self

    def predict_then_fit(
        self,
        X: Table,
        y: Table,
        sample_weight: Table = None,
        *,
        delay: Table = 0,
        times: Table = None,
    ) -> np.ndarray:
        """A backtest: what `serve` says of each row, from the labels that are known by then.

        Labels that are not yet known at the end go on waiting, for the next call or for `flush`.

        Args:
            X: The rows, in the order in which they came.
            y: Their labels.
            sample_weight: How many rows each one counts as.
            delay: How late the labels come, as one value or one for each row. Without `times` it
                counts rows: the label of row t is first used for row t + delay + 1.
            times: Each row's time, as numbers or dates that never decrease. A label is then used
                for rows whose time is after its own plus its delay, which for dates is a duration.
        """
        return self._advance(X, y, sample_weight, timing=(delay, times))[:, 0]

    def predict(self, X: Table) -> np.ndarray:
        """The expected target of each row. It changes nothing."""
        return self._outputs(X)[:, 0]
