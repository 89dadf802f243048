"""A round of the master: the experts make offers, it plays their mean, and then all learn.

Nothing here checks an argument.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._types import MetaState
from mgd_jax._numerics._branching import when
from mgd_jax.linear._dense import DenseModels
from mgd_jax.linear._family import EXPERT_NAMES, Outlook
from mgd_jax.linear._losses import LogLoss, SquareLoss, count_outputs
from mgd_jax.linear._sparse import SparseModels
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._calling import reweigh

#: A vector for dense models, and `Entries` for sparse ones.
SuitedRow: TypeAlias = Any


class Form(NamedTuple):
    """What sets the shapes of a state. `classes` is None for the square loss."""

    width: int
    classes: int | None
    is_diagonal: bool
    is_sparse: bool


class LinearState(NamedTuple):
    """The state of a linear learner. `mgd_jax.weights` reads its weights.

    Attributes:
        expert_weights: The weight of each of `EXPERT_NAMES`.
        meta_state: The meta-learner's state.
        models: The experts.
        loss: What is known of the targets.
    """

    expert_weights: jax.Array
    meta_state: MetaState
    models: DenseModels | SparseModels
    loss: SquareLoss | LogLoss


def form_of(state: LinearState) -> Form:
    """The form that it was begun with."""
    models = state.models
    if isinstance(models, SparseModels):
        return Form(models.width, state.loss.classes, True, True)
    return Form(models.width, state.loss.classes, models.filters.is_diagonal, False)


def begin(meta: MetaLearner, form: Form) -> LinearState:
    """The state before any row."""
    loss = SquareLoss.begin() if form.classes is None else LogLoss.begin(form.classes)
    sizes = form.width, count_outputs(form.classes), loss.level_prior
    models = (
        SparseModels.begin(*sizes)
        if form.is_sparse
        else DenseModels.begin(*sizes, form.is_diagonal)
    )
    weights = jnp.full(len(EXPERT_NAMES), 1 / len(EXPERT_NAMES), float)
    return _tree.fresh(LinearState(weights, meta.init(weights), models, loss))


def _begin_again(meta: MetaLearner, state: LinearState) -> LinearState:
    return _tree.cast_like(begin(meta, form_of(state))._replace(loss=state.loss), state)


def _play(state: LinearState, outlook: Outlook) -> jax.Array:
    return jnp.sum(state.loss.offers(outlook) * state.expert_weights[None], axis=1)


def predict(state: LinearState, row: SuitedRow) -> jax.Array:
    """A number for each output."""
    outlook = state.models.look(row)
    return jnp.where(outlook.is_infinite, jnp.nan, state.loss.center + _play(state, outlook))


def update(
    meta: MetaLearner, row: SuitedRow, target: jax.Array, state: LinearState, weight: jax.Array
) -> tuple[jax.Array, LinearState]:
    """`target` is a number or the index of a class, or NaN if it is not known."""
    outlook = state.models.look(row)
    played = _play(state, outlook)
    is_bad = outlook.is_infinite | jnp.isinf(target) | ~((weight >= 0) & (weight < jnp.inf))
    prediction = jnp.where(is_bad, jnp.nan, state.loss.center + played)

    is_heard = ~is_bad & ~jnp.isnan(target) & (weight > 0)
    target = jnp.where(is_heard, target, jnp.nan)
    weight = jnp.where(is_heard, weight * outlook.trust, 0)
    heard, loss = state.loss.hear(outlook, played, target, weight)

    pace = jnp.where(is_heard, jnp.clip(heard.weight, jnp.finfo(weight.dtype).tiny, 1), 0)
    models = state.models.learn(row, heard.lesson, pace, loss.level_prior)
    if heard.lift is not None:
        models = models.lifted(heard.lift)
    reweighed = reweigh(meta, heard.losses, state.meta_state, jnp.ones(len(EXPERT_NAMES), bool))
    weights, meta_state = optax.tree.where(is_heard, reweighed, state[:2])
    state = _tree.cast_like(LinearState(weights, meta_state, models, loss), state)
    if heard.starts_over is not None:
        state = when(heard.starts_over, functools.partial(_begin_again, meta), state)
    return prediction, state


def coefficients(state: LinearState) -> tuple[jax.Array, jax.Array]:
    """The slopes and the intercept of each output, in the units of the rows."""
    shares = state.loss.tempering * state.expert_weights[None]
    slopes, intercepts = state.models.in_raw_units(shares)
    return slopes, intercepts + state.loss.center
