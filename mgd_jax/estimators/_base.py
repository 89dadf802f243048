"""What the regressor and the classifier share."""

from typing import Literal, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from mgd_jax.estimators import _inputs
from mgd_jax.estimators._buffers import Rows
from mgd_jax.estimators._inputs import Table
from mgd_jax.estimators._stream import Stream
from mgd_jax.linear._forms import is_wide
from mgd_jax.linear._round import Form

_LEARNED = "_stream", "classes_", "n_features_in_", "feature_names_in_"


class LinearEstimator(BaseEstimator):
    """Everything is checked before anything is learned, so an error leaves the model as it was."""

    def __init__(
        self, *, diagonal: bool | None = None, shuffle: bool | Literal["auto"] = "auto"
    ) -> None:
        self.diagonal = diagonal
        self.shuffle = shuffle

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_stream")

    @property
    def _fitted(self) -> Stream:
        if "_stream" not in self.__dict__:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit, partial_fit or "
                "predict_then_fit first."
            )
        return self._stream

    @property
    def intercept_(self) -> np.ndarray:
        """The intercept of each output, in the units of the data."""
        return self._fitted.coefficients()[1]

    @property
    def expert_weights_(self) -> np.ndarray:
        """The master's weight on each of `mgd_jax.linear.EXPERT_NAMES`."""
        return self._fitted.weights()

    def _targets(self, y: Table, length: int, classes: Table = None) -> np.ndarray:
        """A number or a class's index for each row, or NaN."""
        raise NotImplementedError

    def _is_sorted(self, known: np.ndarray) -> bool:
        """Whether the rows have been put in the order of these targets."""
        raise NotImplementedError

    def _rows(self, X: Table) -> Rows:
        """The rows, which must have the columns of the first ones."""
        rows = _inputs.rows(X)
        is_as_before = rows is X and rows.shape[1] == self.n_features_in_
        if not is_as_before or "feature_names_in_" in self.__dict__:
            validate_data(self, X, reset=False, skip_check_array=True)
        return rows

    def _outputs(self, X: Table) -> np.ndarray:
        return self._fitted.predict(self._rows(X))

    def _learn(self, X: Table, y: Table, weights: Table, classes: Table = None) -> np.ndarray:
        """Goes on from the model's state, and returns the outputs before each row."""
        if not self.__sklearn_is_fitted__():
            return self._begin(X, y, weights, classes, is_whole=False)
        rows = self._rows(X)
        targets = self._targets(y, rows.shape[0], classes)
        return self._stream.learn(rows, targets, _inputs.weights(weights, len(targets)))

    def _begin(
        self, X: Table, y: Table, weights: Table, classes: Table, is_whole: bool
    ) -> np.ndarray:
        """Learns into a new model, which then takes this one's place."""
        if self.diagonal not in (None, True, False):
            raise ValueError(f"diagonal is {self.diagonal!r}. Pass True, False or None.")
        if self.shuffle not in ("auto", True, False):
            raise ValueError(f"shuffle is {self.shuffle!r}. Pass True, False or 'auto'.")
        new, rows = object.__new__(type(self)), _inputs.rows(X)
        new.__dict__ = {name: part for name, part in vars(self).items() if name not in _LEARNED}
        validate_data(new, X, skip_check_array=True)
        targets = new._targets(y, rows.shape[0], classes)
        weights = _inputs.weights(weights, len(targets))
        if is_whole:
            rows, targets, weights = new._in_order(rows, targets, weights)
        new._stream = Stream(new._form(rows))
        outputs = new._stream.learn(rows, targets, weights)
        self.__dict__ = new.__dict__
        return outputs

    def _form(self, rows: Rows) -> Form:
        """Sparse rows take the full form too, if they are narrow."""
        width, classes = rows.shape[1], len(self.classes_) if hasattr(self, "classes_") else None
        is_diagonal = is_wide(width, classes) if self.diagonal is None else bool(self.diagonal)
        return Form(width, classes, is_diagonal, is_diagonal and not isinstance(rows, np.ndarray))

    def _in_order(
        self, rows: Rows, targets: np.ndarray, weights: np.ndarray | None
    ) -> tuple[Rows, np.ndarray, np.ndarray | None]:
        """What `fit` learns from. Sorted rows would teach it to repeat the last target."""
        counts = ~np.isnan(targets) & (True if weights is None else weights > 0)
        if not counts.any():
            raise ValueError(
                "There is nothing to fit: in every row y is NaN or the sample weight is zero. Pass "
                "a row with a target and a non-zero weight."
            )
        if not (self._is_sorted(targets[counts]) if self.shuffle == "auto" else self.shuffle):
            return rows, targets, weights
        order = np.random.default_rng(0).permutation(np.flatnonzero(counts))
        return rows[order], targets[order], None if weights is None else weights[order]

    def fit(self, X: Table, y: Table, sample_weight: Table = None) -> Self:
        """Forgets what was learned, and learns each row once.

        Args:
            X: An array, a pandas or Polars frame, or a sparse matrix. NaN is a missing value.
            y: The targets. A row whose target is missing teaches nothing.
            sample_weight: How many rows each one counts as.
        """
        self._begin(X, y, sample_weight, None, is_whole=True)
        return self
