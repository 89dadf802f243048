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


def _extended(known: np.ndarray, named: np.ndarray) -> np.ndarray:
    """The classes after a later call has named them, which are `known` itself if none is new."""
    old, new = set(known.tolist()), set(itertools.filterfalse(is_missing, named.tolist()))
    if not old <= new:
        raise ValueError(
            f"classes is {named.tolist()}, but was {known.tolist()} at first. Name those and any "
            "new ones, or call fit to start over."
        )
    return known if new == old else _distinct(named, "classes")


class MGDClassifier(ClassifierMixin, LinearEstimator):
    """Takes the place of `SGDClassifier`, and needs no scaler and no learning rate.

    It is `mgd_jax.linear.learner("log")`, in float64. Its probabilities allow for how little it
    knows of rows like the one at hand, so `decision_function` is only nearly linear.

    Args:
        categorical: The names or positions of columns that hold categories although they look like
            numbers. Columns of words, and those of a categorical dtype, need not be named.
        diagonal: Whether to ignore that columns are correlated, which makes a row's time linear in
            its entries. By default it does so beyond 128 columns, or fewer with over 8 classes.
        shuffle: Whether `fit` takes the rows in a random order, which is the same each time, and so
            gives a model of them all. "auto" is True. With False it follows the latest rows.
        hash_size: The number of slots that the levels of all categories share, at 64 bytes each,
            for each class if there are over two. The default is 2¹⁸, divided by that number.
        max_waiting: The most rows that may wait for their labels. Past it the oldest are given up.

    Examples:
        >>> from mgd_jax.estimators import MGDClassifier
        >>> model = MGDClassifier().fit([[12], [31], [18], [27]], ["coat", "shirt"] * 2)
        >>> print(model.predict([[10], [30]]))
        ['coat' 'shirt']
    """

    @property
    def coef_(self) -> np.ndarray:
        """The slopes of the log-odds, or of each class's logit. Levels are in `named_coef_`."""
        return self._slopes

    def _labels(
        self, y: Table, length: int, classes: Table, known: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        labels = _inputs.vector(y, "y", length)
        if known is None:
            known = _distinct(
                *((labels, "y") if classes is None else (np.asarray(classes), "classes"))
            )
        elif classes is not None:
            known = _extended(known, np.asarray(classes))
        index = {label: float(place) for place, label in enumerate(known.tolist())}
        targets = np.fromiter(
            map(index.get, labels.tolist(), itertools.repeat(np.nan)), float, length
        )
        for row in np.isnan(targets).nonzero()[0].tolist():
            if not is_missing(label := labels.item(row)):
                raise ValueError(
                    f"y has {label!r} in row {row}, which is not one of the classes {list(index)}. "
                    "To add it, pass `classes` with all of them."
                )
        return targets, known

    def _check_classes(self, classes: Table, method: str) -> None:
        if classes is None and not self.__sklearn_is_fitted__():
            raise ValueError(
                f"classes must be passed on the first call to {method}. Name those that you know "
                "of. A later call may name more."
            )

    def serve(self, X: Table, ids: Table, classes: Table = None) -> np.ndarray:
        """The probability of each of `classes_`, for each row. The rows then wait for `observe`.

        Args:
            X: The rows, or one dict.
            ids: A number or a text for each, which no row that still waits may have.
            classes: All the classes, which a new model must be told.
        """
        self._check_classes(classes, "serve")
        return special.softmax(self._advance(X, classes=classes, ids=ids), axis=1)

    def observe(
        self, ids: Table, y: Table, sample_weight: Table = None, *, classes: Table = None
    ) -> Self:
        """Learns the labels of rows that were served. A missing one only frees its row."""
        return self._observe(ids, y, sample_weight, classes)

    def partial_fit(
        self, X: Table, y: Table, classes: Table = None, sample_weight: Table = None
    ) -> Self:
        """Learns more rows, in their order.

        The first call must name the `classes`. A later one may name those and more.
        """
        self._check_classes(classes, "partial_fit")
        self._advance(X, y, sample_weight, classes)
        return self

    def predict_then_fit(
        self,
        X: Table,
        y: Table,
        sample_weight: Table = None,
        *,
        classes: Table = None,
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
            classes: All the classes. A new model that is given none takes those in `y`.
        """
        outputs = self._advance(X, y, sample_weight, classes, timing=(delay, times))
        return special.softmax(outputs, axis=1)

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
