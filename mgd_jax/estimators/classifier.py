"""A linear model of classes, with scikit-learn's interface."""

import itertools
from typing import Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from mgd_jax._tables._dates import is_missing
from mgd_jax.estimators import _inputs
from mgd_jax.estimators._base import LinearEstimator
from mgd_jax.estimators._inputs import Table


def _distinct(labels: np.ndarray, name: str) -> np.ndarray:
    """The classes among these labels, in order."""
    found = [label for label in set(labels.tolist()) if not is_missing(label)]
    if len({isinstance(label, str) for label in found}) > 1:
        raise ValueError(f"{name} has both text and numbers. Pass labels of one kind.")
    if np.inf in found or -np.inf in found:
        raise ValueError(
            f"{name} has an infinity, which is no class. Pass NaN for a missing label."
        )
    classes = np.array(sorted(found), None if labels.dtype == object else labels.dtype)
    check_classification_targets(classes[:2] if classes.dtype.kind != "f" else classes.repeat(3))
    if len(classes) < 2:
        raise ValueError(
            f"{name} has {len(classes)} class, {classes.tolist()}. Pass rows of two classes or "
            "more, or name them all in the `classes` of partial_fit or predict_then_fit."
        )
    return (
        classes.astype(object) if labels.dtype == object and classes.dtype.kind == "U" else classes
    )


class MGDClassifier(ClassifierMixin, LinearEstimator):
    """Takes the place of `SGDClassifier`, and needs no scaler and no learning rate.

    It is `mgd_jax.linear.learner("log")`, in float64. Its probabilities allow for how little it
    knows of rows like the one at hand, so `decision_function` is only nearly linear.

    Args:
        diagonal: Whether to ignore that columns are correlated, which makes a row's time linear in
            its entries. By default it does so beyond 128 columns, or fewer with over 8 classes.
        shuffle: Whether `fit` takes the rows in a random order, which is the same each time. That
            suits rows whose order is not that of time. "auto" does so if they are grouped by class.

    Examples:
        >>> from mgd_jax.estimators import MGDClassifier
        >>> model = MGDClassifier().fit([[12], [31], [18], [27]], ["coat", "shirt"] * 2)
        >>> print(model.predict([[10], [30]]))
        ['coat' 'shirt']
    """

    @property
    def coef_(self) -> np.ndarray:
        """The slopes of the log-odds, or of each class's logit, in the units of the data."""
        return self._fitted.coefficients()[0]

    def _targets(self, y: Table, length: int, classes: Table = None) -> np.ndarray:
        labels = _inputs.vector(y, "y", length)
        if not hasattr(self, "classes_"):
            given = (labels, "y") if classes is None else (np.asarray(classes), "classes")
            self.classes_ = _distinct(*given)
        index = {label: float(place) for place, label in enumerate(self.classes_.tolist())}
        named = () if classes is None else set(np.asarray(classes).tolist()) ^ index.keys()
        if not all(map(is_missing, named)):
            raise ValueError(
                f"classes is {classes}, but was {list(index)} at first. Pass the same or none, or "
                "call fit to start over."
            )
        targets = np.fromiter(
            map(index.get, labels.tolist(), itertools.repeat(np.nan)), float, length
        )
        for row in np.isnan(targets).nonzero()[0].tolist():
            if not is_missing(label := labels.item(row)):
                raise ValueError(
                    f"y has {label!r} in row {row}, which is not one of the classes {list(index)}. "
                    "Name every class in `classes` on the first call."
                )
        return targets

    def _is_sorted(self, known: np.ndarray) -> bool:
        changes, shares = (
            np.count_nonzero(np.diff(known)),
            np.bincount(known.astype(int)) / len(known),
        )
        if_shuffled = len(known) * (1 - shares @ shares)
        return bool(changes < len(self.classes_) or changes < if_shuffled / 10)

    def partial_fit(
        self, X: Table, y: Table, classes: Table = None, sample_weight: Table = None
    ) -> Self:
        """Learns more rows, in their order. The first call must name all the `classes`."""
        if classes is None and not self.__sklearn_is_fitted__():
            raise ValueError(
                "classes must be passed on the first call to partial_fit, since a later row may "
                "have one that these lack. Name them all."
            )
        self._learn(X, y, sample_weight, classes)
        return self

    def predict_then_fit(
        self, X: Table, y: Table, sample_weight: Table = None, *, classes: Table = None
    ) -> np.ndarray:
        """As `partial_fit`, and returns what `predict_proba` would have said just before each row.

        A new model that is given no `classes` takes those in `y`.
        """
        return special.softmax(self._learn(X, y, sample_weight, classes), axis=1)

    def decision_function(self, X: Table) -> np.ndarray:
        """The log-odds of the second class, or with more classes the logit of each."""
        outputs = self._outputs(X)
        return outputs[:, 1] if len(self.classes_) == 2 else outputs

    def predict(self, X: Table) -> np.ndarray:
        """The likeliest class of each row."""
        likeliest = self._outputs(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Table) -> np.ndarray:
        """The probability of each of `classes_`, for each row."""
        return special.softmax(self._outputs(X), axis=1)

    def predict_log_proba(self, X: Table) -> np.ndarray:
        """The logarithm of each class's probability."""
        return special.log_softmax(self._outputs(X), axis=1)
