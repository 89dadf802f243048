"""The interface of a predictor, and the form that it has inside the package."""

import abc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray
from mgd_jax.predictors._losses import Target

#: Whatever the experts at hand read: a vector, a sparse row, or a row of forecasts.
AnyRow: TypeAlias = Any


class Predictor(NamedTuple):
    """Three pure functions that predict a row's target, and then learn it.

    A prediction is a number. For two classes it is the second one's log-odds, and for more a
    vector of logits. A *family* makes several at once, along one more axis at the end. NaN means
    that it has none for this row.

    Attributes:
        init: `init(num_features) -> state`. The state is a pytree of arrays, whose shapes never
            change.
        predict: `predict(state, row) -> prediction`.
        update: `update(row, target, state, weight=1.0) -> (prediction, state)`. The prediction is
            that of `predict`, from before the target was learned. A row of weight 3 counts about
            as three rows.
    """

    init: Callable[..., Tree]
    predict: Callable[..., jax.Array]
    update: Callable[..., tuple[jax.Array, Tree]]


class Advice(NamedTuple):
    """The predictions of K experts for one row.

    Attributes:
        predictions: Their last axis is the experts', so that those fill the processor's vector
            lanes. A sleeper's are 0.
        awake: Each expert's confidence, from 0 (asleep) to 1.
    """

    predictions: AnyArray
    awake: AnyArray

    @classmethod
    def of(cls, predictions: jax.Array) -> "Advice":
        """The advice in which an expert sleeps unless its prediction is finite."""
        is_finite = jnp.isfinite(predictions).reshape(-1, predictions.shape[-1]).all(axis=0)
        kept = jnp.where(jnp.broadcast_to(is_finite, predictions.shape), predictions, 0)
        return cls(kept, is_finite.astype(predictions.dtype))

    @classmethod
    def join(cls, parts: Iterable["Advice"]) -> "Advice":
        """The experts of all the parts, in their order."""
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=-1), *parts)


class Experts(abc.ABC):
    """A predictor or a family inside the package. It gives `Advice`, and checks no argument."""

    @abc.abstractmethod
    def predict(self, state: Tree, row: AnyRow) -> Advice:
        """What the experts predict of a row."""

    def update(
        self, row: AnyRow, target: Target, state: Tree, weight: jax.Array
    ) -> tuple[Advice, Tree]:
        """What `predict` gives, and the next state. With the weight 0, the target may be NaN."""
        return self.predict(state, row), state

    def serve(self, state: Tree, row: AnyRow) -> tuple[Advice, Tree]:
        """What `predict` gives, and what `observe` must be told of it when the target comes."""
        return self.predict(state, row), ()

    def observe(
        self, row: AnyRow, served: Tree, target: Target, state: Tree, weight: jax.Array
    ) -> Tree:
        """The state after the target of a row that was served, however long ago."""
        return self.update(row, target, state, weight)[1]

    def snapshot(self, state: Tree) -> Tree:
        """The state, with None for any large part that `predict` does not read."""
        return state


class Model(Experts):
    """Experts that read rows of features, and so can be offered as a `Predictor`.

    Attributes:
        classes: The number of classes that they predict, or None for a number.
        is_family: Whether a user gets their predictions with the experts' axis.
    """

    classes: int | None
    is_family: bool

    @abc.abstractmethod
    def init(self, width: int, sparse: bool) -> Tree:
        """The state before any row."""

    @abc.abstractmethod
    def size(self, state: Tree, width: int) -> int:
        """The number of experts."""

    @abc.abstractmethod
    def width(self, state: Tree) -> int | None:
        """The number of columns, if the state tells. It refuses a state that is not one of its."""
