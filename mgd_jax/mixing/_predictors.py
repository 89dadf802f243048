"""A mixture as an aggregate. Its row is one of a `Table`.

mix              Aggregate(the forecasts, the user's meta-learner)
correct=True     Aggregate(BOA) over ┬ the mean
                                     ├ that same mix
                                     ├ Aggregate(the forecasts, ML-Poly)
                                     ├ the median
                                     └ twelve Kalman filters
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _tree
from mgd_jax._core._types import AnyArray
from mgd_jax.meta import MetaLearner, boa, ml_poly
from mgd_jax.meta._full_information import BuiltInLearner, among
from mgd_jax.mixing import _correction
from mgd_jax.mixing._table import Table
from mgd_jax.predictors import _late
from mgd_jax.predictors._aggregate import Aggregate, AggregateState
from mgd_jax.predictors._base import Advice, Experts
from mgd_jax.predictors._loss_scale import Scaling
from mgd_jax.predictors._losses import Loss, Target

#: What it takes to mix a row. A stack of them has one more axis in front.
Snapshot: TypeAlias = AggregateState

_POLYNOMIAL, _BOA = ml_poly(), boa()
_BY_LARGEST = Scaling(by_largest=True, recency=3, bound=8)
_OWN, _POLY, _FILTERS = 1, 2, 4  # Their places among the experts of `correct=True`.


class Method(NamedTuple):
    """How a mixture learns. To predict takes none of it."""

    learner: Any = None
    loss: Loss = Loss("square")
    linearize: bool = True


class Issued(NamedTuple):
    """For each row, prediction = ⟨weights, forecasts⟩ + bias. All is NaN if nobody is awake."""

    predictions: AnyArray
    weights: AnyArray
    bias: AnyArray


@dataclasses.dataclass(frozen=True)
class _Forecasts(Experts):
    """The given columns, and after them spares who always sleep, up to `size` in all.

    A built-in learner has one spare, with the prior 0. A newcomer takes over its statistics.
    """

    size: int

    def predict(self, state: tuple[()], row: Table) -> Advice:
        return Advice(*(jnp.pad(x, (0, self.size - len(x))) for x in (row.forecasts, row.awake)))


@dataclasses.dataclass(frozen=True)
class _Average(Experts):
    """The mean or the median of the forecasts."""

    is_median: bool

    def predict(self, state: tuple[()], row: Table) -> Advice:
        average = row.median if self.is_median else row.mean()
        return Advice(average[None], (row.awake != 0).any()[None].astype(average.dtype))


def spares(learner: MetaLearner) -> int:
    """How many entries follow the forecasters' in its weights."""
    return int(isinstance(learner, BuiltInLearner))


def corrects(state: AggregateState) -> bool:
    """Whether it is a state or a snapshot of `correct=True`."""
    return len(state.models) > 1


def own_state(state: AggregateState) -> AggregateState:
    """The part in which the user's meta-learner weighs the forecasts."""
    return state.models[_OWN] if corrects(state) else state


def _plain(method: Method, size: int) -> Aggregate:
    return Aggregate((_Forecasts(size),), method.learner, method.loss, None, method.linearize)


def _corrected(method: Method, own_size: int, size: int) -> Aggregate:
    plain = _plain(method, own_size), _plain(Method(_POLYNOMIAL, method.loss), size + 1)
    experts = _Average(False), *plain, _Average(True), _correction.CorrectionFilters(method.loss)
    return Aggregate(experts, _BOA, method.loss, _BY_LARGEST)


def aggregate_of(state: AggregateState, method: Method = Method()) -> Aggregate:  # noqa: B008
    """The aggregate that a state, a snapshot or a stack of them belongs to."""
    own_size = own_state(state).expert_weights.shape[-1]
    if not corrects(state):
        return _plain(method, own_size)
    return _corrected(method, own_size, state.models[_POLY].expert_weights.shape[-1] - 1)


def begin(learner: MetaLearner, correct: bool, prior: jax.Array) -> AggregateState:
    """The state before any row. With `correct`, the four plain rules have half of the weight."""

    def plain(learner: MetaLearner) -> AggregateState:
        padded = jnp.pad(prior, (0, spares(learner)))
        return _plain(Method(learner), padded.size).begin(padded, ((),))

    if not correct:
        return plain(learner)
    filters = _correction.begin(prior.size, prior.dtype)
    models = (), plain(learner), plain(_POLYNOMIAL), (), filters
    shares = np.repeat([0.5 / _FILTERS, 0.5 / _correction.SIZE], [_FILTERS, _correction.SIZE])
    top = _corrected(Method(learner), prior.size + spares(learner), prior.size)
    return top.begin(jnp.asarray(shares, prior.dtype), models)


def snapshot(state: AggregateState) -> Snapshot:
    """The snapshot of all that has been learned."""
    return aggregate_of(state).snapshot(state)


def replay(
    method: Method, state: AggregateState, earlier: Snapshot, table: Table, served_from: AnyArray
) -> tuple[Snapshot, AggregateState]:
    """`_late.replay` over a table. A row with no target or no forecast teaches nothing."""
    counts = ~jnp.isnan(table.targets) & jnp.any(table.awake != 0, axis=1)
    # No NaN enters the loss, where it would spoil the other rounds' derivatives.
    value, center = jnp.where(counts, table.targets, 1), jnp.where(counts, table.center, 0)
    targets = Target(value, center, 1e-5 * jnp.max(jnp.abs(table.forecasts), axis=1))
    rows = table._replace(targets=None)  # type: ignore[arg-type]  # No prediction can read one.
    rounds = _late.Rounds(rows, targets, counts.astype(value.dtype), served_from)
    snapshots, learned = _late.replay(aggregate_of(state, method), state, earlier, rounds)
    return snapshots, _tree.cast_like(learned, state)


def _weights(served: Snapshot, row: Table) -> jax.Array:
    """Each forecast's weight in a prediction. They sum to 1."""
    if not corrects(served):
        return among(served.expert_weights[: len(row.awake)], row.awake, 0)
    even = among(jnp.ones_like(row.awake), row.awake, 0)
    rules = even, *(_weights(served.models[at], row) for at in (_OWN, _POLY)), row.middle()
    of_rules, of_filters = jnp.split(served.expert_weights, [_FILTERS])
    slopes = row.awake * jnp.sum(_correction.slopes(served.models[-1]) * of_filters[None], axis=1)
    # A filter's slopes are on the forecasts' distances from their mean.
    on_mean = jnp.sum(of_filters) - jnp.sum(slopes)
    return jnp.sum(of_rules[:, None] * jnp.stack(rules), axis=0) + slopes + on_mean * even


@jax.vmap
def issue(served: Snapshot, row: Table) -> Issued:
    """Mixes each row of a table with its own snapshot."""
    prediction, weights = aggregate_of(served).predict(served, row)[0][0], _weights(served, row)
    bias = prediction - jnp.sum(weights * row.forecasts) if corrects(served) else 0 * prediction
    anybody = jnp.any(row.awake != 0)
    return Issued(*(jnp.where(anybody, part, jnp.nan) for part in (prediction, weights, bias)))


def with_shares(prior: jax.Array, count: int) -> jax.Array:
    """A prior that has, before its spare, `count` newcomers with the mean prior."""
    size = prior.size - 1
    prior = jnp.pad(prior[:-1], (0, count + 1)).at[size:-1].set(1 / size)
    return prior / jnp.sum(prior)


def with_newcomers(learner: Any, count: int, state: AggregateState) -> AggregateState:
    """The state with new forecasters who have slept so far. The learner is a built-in one."""
    if corrects(state):
        models = list(state.models)
        models[_OWN] = with_newcomers(learner, count, models[_OWN])
        models[_POLY] = with_newcomers(_POLYNOMIAL, count, models[_POLY])
        models[_FILTERS] = _correction.widened(models[_FILTERS], count)
        return state._replace(models=tuple(models))
    old = state.meta_state
    prior = with_shares(old.prior, count)
    order = np.minimum(np.arange(prior.size), old.prior.size - 1)

    def grow(leaf: jax.Array, grown: jax.ShapeDtypeStruct) -> jax.Array:
        return leaf if leaf.shape == grown.shape else leaf[..., order]

    new = jax.tree.map(grow, old, jax.eval_shape(functools.partial(learner.init), prior))
    new = learner.reweigh(new._replace(prior=prior), jnp.ones(prior.size, bool))
    return state._replace(expert_weights=new.weights, meta_state=new)


def padded_like(snapshots: Snapshot, like: Snapshot) -> Snapshot:
    """A stack of snapshots that give no weight to the newcomers in the snapshot `like`."""

    def pad(old: jax.Array, new: jax.Array) -> jax.Array:
        sizes = zip(old.shape[1:], new.shape, strict=True)
        return jnp.pad(old, [(0, 0), *((0, wanted - size) for size, wanted in sizes)])

    return jax.tree.map(pad, snapshots, like)
