"""Problems on a user's own data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from mgd_jax._compiling._cache import Compiled
from mgd_jax._core import _checks
from mgd_jax._core._types import Values
from mgd_jax.domains import Domain, simplex
from mgd_jax.domains._custom import Custom, as_convex_set
from mgd_jax.problems import _inputs
from mgd_jax.problems._inputs import SparseRows
from mgd_jax.problems._problem import Problem

Example = tuple[jax.Array | SparseRows, jax.Array]


def _predict(features: jax.Array | SparseRows, params: jax.Array) -> jax.Array:
    """⟨w, x⟩. By default, an accelerator would keep only three digits of each factor."""
    if isinstance(features, SparseRows):
        return _predict(features.values, params[features.columns])
    return jnp.matmul(features, params, precision="highest")


def squared_loss(params: jax.Array, example: Example) -> jax.Array:
    """(⟨w, x⟩ − y)²."""
    features, target = example
    return (_predict(features, params) - target) ** 2


def _logistic_loss(params: jax.Array, example: Example) -> jax.Array:
    features, sign = example
    return jax.nn.softplus(-sign * _predict(features, params))


def _softmax_loss(params: jax.Array, example: Example) -> jax.Array:
    features, label = example
    scores = jax.nn.log_softmax(_predict(features, params))
    loss = -jnp.sum(scores, where=jnp.arange(scores.size) == label)
    return jnp.where(label < scores.size, loss, jnp.nan)  # A traced label of no class.


def _log_loss(params: jax.Array, relatives: jax.Array) -> jax.Array:
    return -jnp.log(_predict(relatives, params))


@Compiled
def _projected(domain: Domain, point: jax.Array) -> jax.Array:
    return domain.project(point)


def nearest_to_origin(domain: Domain, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Where the built-in problems start."""
    convex_set, origin = as_convex_set(domain), jnp.zeros(shape, dtype)
    if isinstance(convex_set, Custom):  # Its projection need not be written for `jit`.
        return convex_set.project(origin)
    return _projected(convex_set, origin)


def regression(features: Values, targets: Values, domain: Domain) -> Problem:
    """Linear regression with the loss (⟨w, x⟩ − y)², a row a round.

    It starts at the domain's point nearest to 0. For an intercept, add a column of ones.

    Args:
        features: An array, list, frame or sparse matrix with a row for each round.
        targets: A number for each row.
        domain: The set to compare against.

    Examples:
        >>> problem = problems.regression([[1, 0], [0, 1]], [2, 3], domains.l2_ball())
        >>> print(mgd_jax.simulate(optax.sgd(0.1), problem).losses)
        [4. 9.]
    """
    rows, (rounds, width), dtype = _inputs.features(features)
    targets = _inputs.column("targets", _inputs.table("targets", targets), rounds)
    start = nearest_to_origin(domain, (width,), dtype)
    return Problem(squared_loss, (rows, targets.astype(dtype)), start, domain)


def classification(
    features: Values, labels: Values, domain: Domain, *, classes: Values | None = None
) -> Problem:
    """Linear classification with the logistic loss, a row a round.

    For two classes the params are a vector w, the loss is log(1 + exp(−y⟨w, x⟩)), and
    y is +1 for the second class. For more, they are a matrix with a column for each
    class, and the loss is the softmax cross-entropy.

    Args:
        features: An array, list, frame or sparse matrix with a row for each round.
        labels: A number, boolean or string for each row.
        domain: The set to compare against.
        classes: Every label, in order. The default is the sorted distinct labels. Pass
            it when a stream comes in chunks, since a chunk may lack a class.

    Examples:
        >>> problem = problems.classification([[1], [2]], ["no", "yes"], domains.box())
        >>> print(problem.data[1])
        [-1.  1.]
    """
    rows, (rounds, width), dtype = _inputs.features(features)
    indices, count = _inputs.class_indices(labels, classes, rounds)
    shape = (width, count) if count > 2 else (width,)
    start = nearest_to_origin(domain, shape, dtype)
    if count > 2:
        return Problem(_softmax_loss, (rows, indices), start, domain)
    signs = jnp.array([-1, 1, jnp.nan], dtype)[indices]
    return Problem(_logistic_loss, (rows, signs), start, domain)


def _look_like_prices(table: np.ndarray) -> bool:
    """Relatives lie around 1 and jump about. Prices have any level, and wander in small steps."""
    if np.median(table) > 2:
        return True
    steps = np.diff(table, axis=0)
    moving = np.count_nonzero(steps, axis=0) > len(table) / 2
    if len(table) < 30 or not moving.any():
        return False
    # Independent rows give a ratio of 2, and a random walk of 30 steps about 0.2.
    return bool(np.median(steps.var(axis=0)[moving] / table.var(axis=0)[moving]) < 0.5)


def portfolio(price_relatives: Values) -> Problem:
    """Portfolio selection on the simplex, from equal shares.

    A round's loss is −log⟨x, relatives⟩, so the final wealth is exp(−total loss).

    Args:
        price_relatives: A row for each period and a column for each asset, holding its
            closing price divided by the one before. It warns if they look like prices.

    Examples:
        >>> problem = problems.portfolio([[1.0, 2.0], [1.0, 0.5]])
        >>> print(jnp.exp(-mgd_jax.best_in_hindsight(problem).loss).round(3))
        1.125
    """
    relatives = _inputs.table("price_relatives", price_relatives)
    if not _checks.is_traced(price_relatives):
        known = np.asarray(price_relatives, float).reshape(relatives.shape)
        wrong = (known < 0) | (known.max(axis=1, keepdims=True) == 0)
        if wrong.any():
            row = _inputs.first_row(wrong)
            raise ValueError(
                f"price_relatives has {known[row].min():g} in row {row} (counted from 0). "
                "A relative is a price divided by the one before, so none is negative "
                "and a row is not all 0. If these are returns, add 1."
            )
        if _look_like_prices(known):
            warnings.warn(
                "price_relatives looks like prices, not like each price divided by the one before, "
                "so the wealth would mean nothing. Pass prices[1:] / prices[:-1].",
                RuntimeWarning,
                stacklevel=2,
            )
    start = nearest_to_origin(simplex(), relatives.shape[1:], relatives.dtype)
    return Problem(_log_loss, relatives, start, simplex())
