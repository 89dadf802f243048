"""What the regressor and the classifier share."""

import threading
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from mgd_jax.estimators import _inputs
from mgd_jax.estimators._buffers import Rows
from mgd_jax.estimators._inputs import Names, Table
from mgd_jax.estimators._model import OnlineModel
from mgd_jax.predictors._kalman import Form

_LEARNED = "_model", "_columns", "classes_", "n_features_in_", "feature_names_in_"
_STARTING = threading.Lock()

#: Rows, their targets and their weights.
_Given: TypeAlias = tuple[Rows, np.ndarray, np.ndarray | None]


class LinearEstimator(BaseEstimator):
    """Everything is checked before anything is learned, so an error leaves the model as it was."""

    _model: OnlineModel
    _columns: Names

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
        return hasattr(self, "_model")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        return state | {"_model": state["_model"].dump()} if "_model" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_stream" in state:  # Format 3.
            names = tuple(state.get("feature_names_in_", ())) or None
            state |= {"_model": state.pop("_stream"), "_columns": names}
        if "_model" in state:
            state["_model"] = OnlineModel.load(state["_model"])
        super().__setstate__(state)

    @property
    def _fitted(self) -> OnlineModel:
        if "_model" not in self.__dict__:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit, partial_fit or "
                "predict_then_fit first."
            )
        return self._model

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
        (rows, names), known = _inputs.rows(X), self._columns
        if _inputs.is_keyed(X):
            return _inputs.by_key(rows, names, known)
        if names != known or rows.shape[1] != self.n_features_in_:
            validate_data(self, X, reset=False, skip_check_array=True)
            if names and known:  # scikit-learn compares only names that are text.
                raise ValueError(
                    f"X has the columns {list(names)!s:.300}, but at first it had "
                    f"{list(known)!s:.300}. Pass the same ones, in the same order."
                )
        return rows

    def _outputs(self, X: Table) -> np.ndarray:
        return self._fitted.predict(self._rows(X))

    def _learn(self, X: Table, y: Table, weights: Table, classes: Table = None) -> np.ndarray:
        """Goes on from the model's state, and returns the outputs before each row."""
        if self.__sklearn_is_fitted__():
            rows = self._rows(X)
            targets = self._targets(y, rows.shape[0], classes)
            return self._model.learn(rows, targets, _inputs.weights(weights, len(targets)))
        new, given = self._blank(X, y, weights, classes)
        with _STARTING:  # Of several threads, only the first may give the estimator its model.
            is_first = not self.__sklearn_is_fitted__()
            if is_first:
                self.__dict__ = new.__dict__
        return self._model.learn(*given) if is_first else self._learn(X, y, weights, classes)

    def _blank(self, X: Table, y: Table, weights: Table, classes: Table) -> tuple[Self, _Given]:
        """A twin that is ready for these rows and has learned nothing, and what it is to learn."""
        if self.diagonal not in (None, True, False):
            raise ValueError(f"diagonal is {self.diagonal!r}. Pass True, False or None.")
        if self.shuffle not in ("auto", True, False):
            raise ValueError(f"shuffle is {self.shuffle!r}. Pass True, False or 'auto'.")
        new, (rows, names) = object.__new__(type(self)), _inputs.rows(X)
        new.__dict__ = {name: part for name, part in vars(self).items() if name not in _LEARNED}
        validate_data(new, rows if _inputs.is_keyed(X) else X, skip_check_array=True)
        if names and all(isinstance(name, str) for name in names):
            new.feature_names_in_ = np.array(names, object)
        targets = new._targets(y, rows.shape[0], classes)
        weights = _inputs.weights(weights, len(targets))
        new._columns, new._model = names, OnlineModel(new._form(rows))
        return new, (rows, targets, weights)

    def _form(self, rows: Rows) -> Form:
        """Sparse rows take the full form too, if they are narrow."""
        classes = len(self.classes_) if hasattr(self, "classes_") else None
        form = Form(rows.shape[1], classes, False, False)
        if not (form.is_wide if self.diagonal is None else self.diagonal):
            return form
        return form._replace(is_diagonal=True, is_sparse=not isinstance(rows, np.ndarray))

    def _in_order(self, rows: Rows, targets: np.ndarray, weights: np.ndarray | None) -> _Given:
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
            X: An array, a frame, a list of dicts or a sparse matrix. NaN is a missing value.
            y: The targets. A row whose target is missing teaches nothing.
            sample_weight: How many rows each one counts as.
        """
        new, given = self._blank(X, y, sample_weight, None)
        new._model.learn(*new._in_order(*given))
        self.__dict__ = new.__dict__
        return self
