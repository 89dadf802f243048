"""Predicts a row now, and learns it when its target comes.

`update` on a late row would score each expert on what it says of that row by now. That backs the
experts that follow the latest targets, which are the worst far ahead. So a served row waits with
the experts' predictions, and the master scores those.
"""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax.predictors import _checked, _rows
from mgd_jax.predictors._base import Advice, AnyRow, Experts, Model, Predictor
from mgd_jax.predictors._checked import Checked
from mgd_jax.predictors._losses import Target
from mgd_jax.predictors._rows import Row

#: A row, and one vector of what every expert predicted of it.
Served: TypeAlias = tuple[AnyRow, jax.Array]


def serve_row(experts: Experts, state: Tree, row: AnyRow) -> tuple[Advice, jax.Array]:
    """The advice, and the vector that is to wait with the row. Zeros say that all slept."""
    advice, said = experts.serve(state, row)
    return advice, ravel_pytree(said)[0]


def observe_row(
    experts: Experts, served: Served, target: Target, state: Tree, weight: jax.Array
) -> Tree:
    """The state after the target of a row that `serve_row` was given."""
    row, said = served
    shapes = jax.eval_shape(lambda: experts.serve(state, row)[1])
    blank, unravel = ravel_pytree(optax.tree.zeros_like(shapes))
    if said.shape != blank.shape:
        raise ValueError(
            f"served holds predictions of shape {said.shape}, and this predictor's have "
            f"{blank.shape}. Pass what serve returned for one row, with the same predictor."
        )
    return experts.observe(row, unravel(said.astype(blank.dtype)), target, state, weight)


def _served(made: Checked, state: Tree, row: AnyRow) -> Served:
    return row, serve_row(made._model, state, row)[1]


def _observed(
    made: Checked, served: Served, target: jax.Array, state: Tree, weight: jax.Array
) -> Tree:
    known, weight, _ = _checked.counted(served[0], target, state, weight)
    return observe_row(made._model, served, known, state, weight)


def serve(predictor: Predictor | Checked, state: Tree, row: Row) -> tuple[jax.Array, Served]:
    """What `predictor.predict` says of a row, and what `observe` needs when its target comes.

    The second is a pytree of arrays, so under `jit` many can wait in one stack.

    Examples:
        >>> from mgd_jax import predictors
        >>> learner = mgd_jax.linear.learner()
        >>> state = learner.init(1)
        >>> prediction, first = predictors.serve(learner, state, [250])
        >>> prediction, second = predictors.serve(learner, state, [500])
        >>> state = predictors.observe(learner, second, 7.0, state)
        >>> print(learner.predict(state, [500]))
        7.0
    """
    made = _checked.behind("predictor", predictor)
    values = _rows.checked(row, made._model.width(state))
    return predictor.predict(state, row), made._bound(_served)(state, values)


def observe(
    predictor: Predictor | Checked,
    served: Served,
    target: ArrayLike | Hashable,
    state: Tree,
    weight: ArrayLike = 1.0,
) -> Tree:
    """The state after the target of a row that was served, however long ago and in any order.

    Each expert learns the row, and each master scores its experts on what they served. `target`
    and `weight` are as in `update`.
    """
    made = _checked.behind("predictor", predictor)
    if not isinstance(served, tuple) or len(served) != 2:
        raise TypeError(
            f"served is a {type(served).__name__}. Pass the second of the two results of serve."
        )
    width = made._model.width(state)
    if not isinstance(served[0], _rows.Pairs):
        _rows.checked(served[0], width)
    _checks.non_negative("weight", weight)
    return made._bound(_observed)(served, made._encoded(target), state, weight)


class DelayedState(NamedTuple):
    """A predictor's state, and a ring of the rows that wait, of which `position` is the oldest."""

    model: Tree
    served: Served
    targets: jax.Array
    weights: jax.Array
    position: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class _Delayed(Model):
    model: Model
    delay: int
    classes: int | None
    is_family: bool

    def init(self, width: int, sparse: bool) -> DelayedState:
        state, row = self.model.init(width, sparse), jnp.zeros(width)
        one = row, jax.eval_shape(lambda: serve_row(self.model, state, row)[1])
        served = jax.tree.map(lambda x: jnp.zeros((self.delay + 1, *x.shape), x.dtype), one)
        zeros = jnp.zeros(self.delay + 1)
        return DelayedState(state, served, zeros, zeros, jnp.zeros((), jnp.int32))

    def size(self, state: DelayedState, width: int) -> int:
        return self.model.size(state.model, width)

    def width(self, state: DelayedState) -> int | None:
        _checked.check_state(state, DelayedState, lambda s: jnp.ndim(s.position) == 0)
        return state.served[0].shape[-1]

    def predict(self, state: DelayedState, row: AnyRow) -> Advice:
        return self.model.predict(state.model, row)

    def update(
        self, row: AnyRow, target: Target, state: DelayedState, weight: jax.Array
    ) -> tuple[Advice, DelayedState]:
        advice, said = serve_row(self.model, state.model, row)
        newest = (_rows.as_dense(row), said), target.value, weight
        ring = jax.tree.map(
            lambda old, new: jnp.asarray(old).at[state.position].set(new), state[1:4], newest
        )
        position = (state.position + 1) % len(state.targets)
        served, value, weight = _tree.take(ring, position)
        model = observe_row(self.model, served, Target(value), state.model, weight)
        return advice, DelayedState._make([model, *ring, position])


def delayed(predictor: Predictor | Checked, delay: int) -> Predictor:
    """The same predictor for a backtest in which each target comes `delay` rows late.

    Its `update` serves a row and keeps its target, which is first used for row t + delay + 1. The
    state holds delay + 1 dense rows, and the predictor's own as `state.model`.

    Examples:
        >>> late = mgd_jax.predictors.delayed(mgd_jax.linear.learner(), 2)
        >>> state = late.init(1)
        >>> for day in range(4):
        ...     prediction, state = late.update([0.0], 5.0, state)
        ...     print(day, prediction)
        0 0.0
        1 0.0
        2 0.0
        3 5.0
    """
    made = _checked.behind("predictor", predictor)
    if isinstance(model := made._model, _checked.Own):
        raise TypeError(
            "predictor is one of your own, so its loss and classes are not known. Pass "
            "predictors.aggregate([predictor]), which predicts the same."
        )
    late = _Delayed(model, _checks.count("delay", delay, least=0), model.classes, model.is_family)
    return _checked.offered(late, made._labels)
