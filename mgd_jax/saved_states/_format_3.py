"""The linear learner, mixtures and panels of formats 2 and 3, whose pickles name private classes.

Each name here stands in for such a class. It takes the saved fields, and makes today's value, so a
pickle is converted from its leaves upwards while it loads.
"""

import collections
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mgd_jax._core import _plain
from mgd_jax.mixing import _correction, _memory
from mgd_jax.mixing.panels import _lanes, _ledger, _mixing
from mgd_jax.predictors import _dense, _sparse
from mgd_jax.predictors._aggregate import AggregateState
from mgd_jax.predictors._blocks import Block
from mgd_jax.predictors._filters import Filters
from mgd_jax.predictors._kalman import KalmanState
from mgd_jax.predictors._likelihoods import Gaussian, Logistic
from mgd_jax.predictors._loss_scale import LossScale
from mgd_jax.predictors._scaler import Scaler

_BY_FIELDS: dict[frozenset[str], Any] = {}


def _former(fields: str, convert: Callable[..., object]) -> type:
    layout = collections.namedtuple("Former", fields)  # type: ignore[misc]
    former = type("Former", (layout,), {"__new__": lambda cls, *values: convert(*values)})
    return _BY_FIELDS.setdefault(frozenset(fields.split()), former)


def from_dicts(saved: Any) -> Any:
    """Converts any linear learner's state among the dicts that a checkpoint was restored to."""
    if type(saved) in (list, tuple):
        return type(saved)(map(from_dicts, saved))
    if not isinstance(saved, Mapping):
        return saved
    parts = {name: from_dicts(part) for name, part in saved.items()}
    former = _BY_FIELDS.get(frozenset(parts))
    return former(*(parts[name] for name in former._fields)) if former else parts


def _square_loss(targets: Scaler, noise: Any) -> tuple[Gaussian, LossScale]:
    """`noise` was the mean error, and the square loss's slope is twice the error."""
    return Gaussian(targets), LossScale(targets.count + 1, 2**0.5 * noise, 0 * noise)


def _log_loss(count: Any, tempering: Any) -> tuple[Logistic, LossScale]:
    likelihood = Logistic(count, tempering, np.ones_like(tempering[..., :1]))
    return likelihood, LossScale(count, np.sign(count), 0 * count)


def _linear_state(
    weights: Any, meta_state: Any, models: Any, loss: Any, *rest: Any
) -> AggregateState:
    if not isinstance(models, _dense.DenseModels | _sparse.SparseModels):  # It is today's.
        return AggregateState(weights, meta_state, models, loss, *rest)
    filters = KalmanState(models, loss[0], 0 * loss[1].count)
    return AggregateState(weights, meta_state, (filters,), loss[1], Block.empty(weights))


def _scaler(count: Any, *others: Any) -> Scaler:
    """It had no `former_mean`."""
    return Scaler._make([count, *others, 0 * count])


def _sparse_models(columns: Any, *others: Any) -> _sparse.SparseModels:
    """Nor had the scalers in its table, where that stands before the streaks."""
    return _sparse.SparseModels(np.insert(columns, -1, 0, axis=-1), *others)


Range = _former("tally center reach last strides creeps wilds", _scaler)
Filter = _former("coefficients covariance", Filters)
DenseModels = _former("ranges units masses filters", _dense.DenseModels)
Standing = _former("columns distance effect", _sparse.AtZero)
SparseModels = _former("ranges filters intercept rows gaps forgotten standing", _sparse_models)
SquareLoss = _former("targets noise", _square_loss)
LogLoss = _former("tally tempering", _log_loss)
LinearState = _former("expert_weights meta_state models loss", _linear_state)


class Stream(dict[str, Any]):
    """An estimator's model, which becomes the plain data that it is saved as today."""

    def __setstate__(self, saved: dict[str, AggregateState]) -> None:
        self.update(_plain.dump(**saved))


def _plain_mix(weights: Any, meta_state: Any = None) -> AggregateState:
    return AggregateState(weights, meta_state, ((),), None)


def _snapshot(blend: Any) -> Any:
    """Without `correct`, a blend was only the weights."""
    return blend if blend is None or isinstance(blend, AggregateState) else _plain_mix(blend)


def _recipe(own: Any, polynomial: Any, *others: Any) -> AggregateState:
    """Its biases were in the targets' units, which is to say that their scale was 1."""
    slopes, biases, bounds, weights = others
    coefficients = np.concatenate([biases[..., None, :], slopes], axis=-2)[..., None, :]
    ones = np.ones_like(biases[..., 0])
    filters = _correction.CorrectionState(Filters(coefficients, None), ones, ones, ones, bounds)  # type: ignore[arg-type]
    models = (), _plain_mix(own), _plain_mix(polynomial), (), filters
    return AggregateState(weights, None, models, None)


def _memory_of(prior: Any, weights: Any, meta_state: Any, issued: Any, *others: Any) -> Any:
    """Format 2 had no queue and no correction."""
    position, block, quantile, queue, correction = others + (None,) * (5 - len(others))
    state = _plain_mix(weights, meta_state)
    if correction is not None:
        polynomial, filters, targets, (judge, count, root) = correction
        rules = state, _plain_mix(polynomial.weights, polynomial)
        models = (), *rules, (), _correction.CorrectionState(filters, *targets)
        state = AggregateState(judge.weights, judge, models, LossScale(count, root, 0 * root))
    return _memory.MixtureState(
        prior, state, _snapshot(issued), position, block, quantile, _snapshot(queue)
    )


def _ledger_of(
    rows: Any, ranks: Any, blends: Any, owners: Any, *others: Any
) -> _ledger.LedgerState:
    memories, learned, latest = others
    backlog = _lanes.Backlog(rows, ranks, owners, learned, latest)
    return _ledger.LedgerState(backlog, _snapshot(blends), memories.state, memories.prior[0])


class Fields:
    """A class that only grouped the fields of another."""

    def __new__(cls, *values: object) -> Any:
        return values


Recipe = _former("learned polynomial slopes biases bounds trust", _recipe)
Memory = _former("prior weights meta_state issued position block quantile", _memory_of)
Ledger = _former("waiting standings blends owners memories learned latest", _ledger_of)
Forecasts, Past = _lanes.Forecasts, _mixing.PanelState
Correction = Judge = Targets = Fields
