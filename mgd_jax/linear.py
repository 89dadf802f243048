"""Linear models that learn from raw rows, one at a time, with nothing to tune."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Literal, cast

import jax
import numpy as np

from mgd_jax._compiling._cache import compiled_for
from mgd_jax.meta import MetaLearner
from mgd_jax.predictors import aggregate, kalman
from mgd_jax.predictors._aggregate import AggregateState
from mgd_jax.predictors._checked import Checked, Classes, as_labels, as_model
from mgd_jax.predictors._kalman import Discounts, Kalman

__all__ = ["EXPERT_NAMES", "Learner", "LinearState", "learner"]

# Each filter's prior_variance, process_noise and intercept_noise, and then the exponents of its
# `Discounts` for a late target. What changes faster than the targets come cannot be followed.
_EXPERTS = {
    "fixed, small": (0.03, 0, 0, 1, 0),
    "fixed": (1, 0, 0, 0, 0),
    "fixed, large": (30, 0, 0, 0, 0),
    "slow drift": (1, 1e-3, 1e-3, 0, 1),
    "moving level": (0.1, 0, 0.1, 0.5, 1),
    "moving slopes": (100, 0.1, 0, 0, 0),
    "fast level": (1, 0.01, 10, 0.5, 2),
    "fast drift": (10, 1, 10, 1, 1),
}

EXPERT_NAMES = tuple(_EXPERTS)
"""The experts' names, in the order of their weights."""

LinearState = AggregateState
"""The state of a linear learner, which is that of any aggregate."""


class Learner(Checked):
    """What `learner` returns. Its methods are pure, and work under `jit`, `scan` and `vmap`."""

    def coefficients(self, state: LinearState) -> tuple[jax.Array, jax.Array]:
        """The slopes and the intercept, in the units of the rows. More than two classes have a
        first axis. For the log loss they are those of a row about as certain as the recent ones.
        """
        self._model.width(state)
        return self._bound(_coefficients)(state)

    def _bound(self, function: Callable[..., Any], *settings: Hashable) -> Callable[..., Any]:
        return compiled_for(function, self, *settings)


def _coefficients(made: Checked, state: LinearState) -> tuple[jax.Array, jax.Array]:
    slopes, intercepts = state.models[0].coefficients(state.expert_weights)
    return (slopes[0], intercepts[0]) if len(intercepts) == 1 else (slopes, intercepts)


def learner(
    loss: Literal["square", "log"] = "square",
    *,
    classes: Classes | None = None,
    diagonal: bool | None = None,
    meta: MetaLearner | None = None,
) -> Learner:
    """A linear model for a stream of raw rows. It needs no rate, no domain and no scaler.

    Eight Kalman filters, which differ in how large they expect the coefficients to be and how fast
    they expect them to change, each predict a row. It is `predictors.aggregate` over that family
    of `predictors.kalman`, compiled. Under `predictors.observe`, most of the filters slow down as
    far as the targets are late.

    Args:
        loss: "square" for numbers, or "log" for classes.
        classes: For the log loss, the number of classes or their labels. The default is 0 and 1,
            and then −1 counts as 0.
        diagonal: Whether to ignore that columns are correlated, which makes a row's time linear in
            its width. By default it does so beyond 128 columns, or fewer with over 8 classes.
        meta: Any full-information meta-learner. The default is `meta.boa()`.

    Examples:
        >>> learner = mgd_jax.linear.learner()
        >>> state = learner.init(1)
        >>> for grams in [250, 1000, 500, 750] * 50:
        ...     prediction, state = learner.update([grams], 2 + grams / 100, state)
        >>> print(f"{learner.predict(state, [600]):.1f}")
        8.0
    """
    prior, noise, last, *exponents = np.array(list(_EXPERTS.values())).T
    family = kalman(
        prior, noise, intercept_noise=last, loss=loss, classes=classes, diagonal=diagonal
    )
    labels = as_labels(loss, classes)
    count = None if labels is None else len(labels)
    filters = cast(Kalman, as_model("the filters", family, count))
    filters = dataclasses.replace(filters, exponents=Discounts(*exponents))
    blend = aggregate([Checked(filters, labels)], meta, loss, classes=classes)
    return Learner(as_model("the blend", blend, count), labels)
