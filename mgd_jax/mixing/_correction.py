"""`correct=True`: a second master, the judge, over four plain rules and twelve filters.

The plain rules are the mean, the median, and two learners' weights. A filter predicts how far the
target is from the mean, from how far each forecast is, and from a constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _tree
from mgd_jax._core._types import AnyArray, MetaState
from mgd_jax.linear import _filter
from mgd_jax.linear._filter import Filter, Move, Spread
from mgd_jax.linear._losses import newton_step
from mgd_jax.meta import boa, ml_poly
from mgd_jax.meta._full_information import among
from mgd_jax.mixing._following import Goal, follow, lessons, tell_centered
from mgd_jax.mixing._table import Table

POLYNOMIAL, _JUDGE = ml_poly(), boa()
_PLAIN = 4
# The variances of the bias and of each weight before any row, without drift and then with it.
_PRIORS = np.tile([[0.1, 1, 0.01, 0.1, 1, 1], [0, 0, 0.1, 1, 10, 1000]], 2)
_FILTERS = _PRIORS.shape[1]
_DRIFTS = 0.01 * np.minimum(_PRIORS, 1) * (np.arange(_FILTERS) >= _FILTERS // 2)
_WILD = 8  # No value counts for more than so many times the usual size.
_WIDE = 256  # With more forecasters, the filters keep only their covariances' diagonals.


class Targets(NamedTuple):
    """What is known of the targets so far.

    Attributes:
        tally: How many the mean has missed.
        error: The usual size of its error, which is the filters' unit.
        slope: The usual size of the loss's slope there.
        bounds: 0 and 1, each of which becomes infinite once the targets have shown it is no bound.
    """

    tally: jax.Array
    error: jax.Array
    slope: jax.Array
    bounds: jax.Array


class Judge(NamedTuple):
    """The state of the second master.

    Attributes:
        tally: How many rounds had losses.
        stakes: The usual root of a round's largest loss, which is a product of two errors.
    """

    learner: MetaState
    tally: jax.Array
    stakes: jax.Array


class Correction(NamedTuple):
    """The state of the rules and of their judge. A filter's first coefficient is its bias."""

    polynomial: MetaState
    filters: Filter
    targets: Targets
    judge: Judge


class Recipe(NamedTuple):
    """All that it takes to correct a row.

    Attributes:
        learned: The weights of the mixture's own learner.
        polynomial: Those of ML-Poly.
        slopes: Forecasters × filters.
        biases: Each filter's, in the targets' units.
        bounds: As in `Targets`.
        trust: The judge's weight on each rule.
    """

    learned: jax.Array
    polynomial: jax.Array
    slopes: jax.Array
    biases: jax.Array
    bounds: jax.Array
    trust: jax.Array


def _for_each_coefficient(table: np.ndarray, size: int, dtype: np.dtype) -> jax.Array:
    return jnp.asarray(np.repeat(table, [1, size], axis=0)[:, None], dtype)


def begin(prior: jax.Array) -> Correction:
    """The state before any row. The plain rules have half of the trust."""
    priors = _for_each_coefficient(_PRIORS, prior.size, prior.dtype)
    trust = np.repeat([0.5 / _PLAIN, 0.5 / _FILTERS], [_PLAIN, _FILTERS])
    zero = jnp.zeros((), prior.dtype)
    return Correction(
        POLYNOMIAL.init(jnp.pad(prior, (0, 1))),
        _filter.begin(priors, diagonal=prior.size > _WIDE),
        Targets(zero, zero, zero, jnp.array([0, 1], prior.dtype)),
        Judge(_JUDGE.init(jnp.asarray(trust, prior.dtype)), zero, zero),
    )


def widened(filters: Filter, count: int) -> Filter:
    """The filters with `count` more forecasters, of whom nothing is known."""
    size = len(filters.coefficients) - 1 + count
    priors = _for_each_coefficient(_PRIORS, size, filters.coefficients.dtype)
    blank = _filter.begin(priors, filters.is_diagonal)
    return jax.tree.map(
        lambda new, old: jax.lax.dynamic_update_slice(new, old, (0,) * old.ndim), blank, filters
    )


def _from_mean(table: Table) -> tuple[jax.Array, jax.Array]:
    """The mean forecast, and each one's distance to it, which is 0 for a sleeper."""
    mean = jnp.sum(among(jnp.ones_like(table.awake), table.awake, 0) * table.forecasts, axis=-1)
    return mean, jnp.multiply(table.awake, table.forecasts - mean[..., None])


def _bounded(offers: AnyArray, bounds: jax.Array, table: Table) -> jax.Array:
    """A chance goes at most half way from the lowest forecast to 0, and from the highest to 1."""
    awake = table.awake > 0
    floor, ceiling = jnp.unstack(bounds - table.center[..., None], axis=-1)
    low = jnp.min(table.forecasts, axis=-1, where=awake, initial=jnp.inf)
    high = jnp.max(table.forecasts, axis=-1, where=awake, initial=-jnp.inf)
    floor = jnp.where(awake.any(-1) & (low >= floor), (low + floor) / 2, -jnp.inf)
    ceiling = jnp.where(awake.any(-1) & (high <= ceiling), (high + ceiling) / 2, jnp.inf)
    return jnp.clip(offers, floor[..., None], ceiling[..., None])


def _usual(mean: jax.Array, value: AnyArray, tally: jax.Array) -> jax.Array:
    """A running mean of sizes, in which a wild one counts as only somewhat large.

    The n-th counts in proportion to n(n + 1), so that even a wild first one is soon forgotten.
    """
    size = jnp.where(mean > 0, jnp.minimum(jnp.abs(value), _WILD * mean), jnp.abs(value))
    return mean + (size - mean) * 3 / (jnp.maximum(tally, 1) + 2)


def _in_units(values: AnyArray, usual: jax.Array) -> jax.Array:
    return jnp.clip(_tree.ratio(values, usual), -_WILD, _WILD)


def _count(goal: Goal, old: Targets, mean: jax.Array, row: Table) -> Targets:
    tally, target = old.tally + (mean != row.targets), row.targets + row.center
    slope = goal.loss.slope(mean, row.targets, row.center, goal.quantile)
    if goal.loss.name in ("log", "own"):  # These may be undefined beyond a bound.
        holds = jnp.stack([target >= 0, (target >= 0) & (target <= 1)])
    else:
        holds = jnp.minimum(jnp.abs(target), jnp.abs(target - 1)) < 1e-6
    return Targets(
        tally,
        _usual(old.error, mean - row.targets, tally),
        _usual(old.slope, slope, tally),
        jnp.where(holds, old.bounds, jnp.array([-1, 1]) * jnp.inf),
    )


def _learn(goal: Goal, filters: Filter, targets: Targets, row: Table) -> tuple[Filter, Targets]:
    """The residual is the loss's slope over its usual size. For the square, that is Kalman's."""
    mean, distances = _from_mean(row)
    targets = _count(goal, targets, mean, row)
    scaled = jnp.append(1, _tree.ratio(distances, targets.error))
    offers = mean + targets.error * _filter.forecast(filters, scaled)[0][0]
    offers = _bounded(offers, targets.bounds, row)
    # One wild forecast would otherwise seem to settle its forecaster's weight for good.
    wildness = _tree.ratio(jnp.abs(mean - row.targets), _WILD * targets.error)
    scaled = scaled.at[1:].divide(jnp.maximum(wildness, 1) ** 2)
    variances = _filter.forecast(filters, scaled)[1]
    slopes = goal.loss.slope(offers, row.targets, row.center, goal.quantile)
    lesson = newton_step(-_in_units(slopes, targets.slope)[None], variances, jnp.ones_like(mean))
    size, dtype = len(distances), distances.dtype
    spread = Spread(*(_for_each_coefficient(part, size, dtype) for part in (_PRIORS, _DRIFTS)))
    return _filter.step(filters, scaled, lesson, Move.none(scaled), spread), targets


def _filtered(filters: Filter, targets: Targets) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Their part of a recipe."""
    coefficients = filters.coefficients[:, 0]
    return coefficients[1:], coefficients[0] * targets.error, targets.bounds


def present(learned: jax.Array, state: Correction) -> Recipe:
    """The recipe that comes of all that has been learned."""
    filtered = _filtered(state.filters, state.targets)
    return Recipe(learned, state.polynomial.weights, *filtered, state.judge.learner.weights)


def _plain_weights(recipes: Recipe, table: Table) -> jax.Array:
    """Rows × plain rules × forecasters."""
    size, awake = table.awake.shape[1], table.awake
    rules = jnp.ones_like(awake), recipes.learned[:, :size], recipes.polynomial[:, :size]
    return jnp.stack([*(among(weights, awake, 0) for weights in rules), table.middle()], axis=1)


def _offers(recipes: Recipe, table: Table) -> jax.Array:
    """Rows × rules."""
    mean, distances = _from_mean(table)
    plain = jnp.sum(_plain_weights(recipes, table) * table.forecasts[:, None], axis=2)
    corrected = mean[:, None] + jnp.sum(distances[..., None] * recipes.slopes, 1) + recipes.biases
    return jnp.concatenate([plain, _bounded(corrected, recipes.bounds, table)], axis=1)


def apply(recipes: Recipe, table: Table) -> tuple[jax.Array, jax.Array]:
    """Each row's prediction by its recipe, and the weights in it, which sum to 1."""
    plain = _plain_weights(recipes, table)
    of_plain, of_filters = jnp.split(recipes.trust, [_PLAIN], axis=1)
    slopes = table.awake * jnp.sum(recipes.slopes * of_filters[:, None], axis=2)
    on_mean = jnp.sum(of_filters, axis=1, keepdims=True) - jnp.sum(slopes, axis=1, keepdims=True)
    weights = jnp.sum(of_plain[..., None] * plain, axis=1) + slopes + on_mean * plain[:, 0]
    return jnp.sum(recipes.trust * _offers(recipes, table), axis=1), weights


def _judged(goal: Goal, judge: Judge, offers: jax.Array, table: Table) -> tuple[jax.Array, Judge]:
    """The trust before each row and after the last, and the judge's state.

    Its losses are in their usual units and bounded, since BOA never forgets its largest.
    """

    def one_round(old: Judge, parts: tuple[jax.Array, Table]) -> tuple[Judge, jax.Array]:
        (offers, row), trust = parts, old.learner.weights
        played = jnp.sum(trust * offers)
        losses = goal.loss.slope(played, row.targets, row.center, goal.quantile) * (offers - played)
        largest = jnp.max(jnp.abs(losses))
        stakes = _usual(old.stakes, jnp.sqrt(largest), old.tally + 1)
        losses = _tree.ratio(losses, jnp.maximum(stakes**2, largest / _WILD))
        learner = tell_centered(_JUDGE, losses, jnp.ones_like(losses), (trust, old.learner))[1]
        # Offers that differ only by rounding would pass for a round at the usual stakes.
        differ = jnp.ptp(offers) > 1e-5 * jnp.max(jnp.abs(row.forecasts))
        counts = row.awake.any() & differ & (largest > 0) & jnp.isfinite(largest)
        new = _tree.cast_like(Judge(learner, old.tally + 1, stakes), old)
        return optax.tree.where(counts, new, old), trust

    judge, before = jax.lax.scan(one_round, judge, (offers, table))
    return jnp.append(before, judge.learner.weights[None], 0), judge


def run(
    goal: Goal,
    state: Correction,
    table: Table,
    learned: jax.Array,
    earlier: Recipe,
    index: AnyArray,
) -> tuple[Recipe, Correction]:
    """`_blends.run`, given the weights of the mixture's own learner."""

    def one_round(old: tuple[Filter, Targets], row: Table) -> tuple[tuple[Filter, Targets], tuple]:
        new = _tree.cast_like(_learn(goal, *old, row), old)
        counts = row.awake.any() & _tree.is_finite((new[0], new[1].slope))
        new = optax.tree.where(counts, new, old)
        return new, _filtered(*old)

    taught = lessons(table, table.awake.shape[1])
    (filters, targets), before = jax.lax.scan(one_round, (state.filters, state.targets), taught)
    filtered = [
        jnp.append(a, b[None], 0) for a, b in zip(before, _filtered(filters, targets), strict=True)
    ]
    last = state.polynomial.weights, state.polynomial
    weights, (_, polynomial) = follow(POLYNOMIAL, goal._replace(linearize=True), last, table)
    parts = zip(earlier[:-1], (learned, weights, *filtered), strict=True)
    rules = Recipe._make([*map(jnp.concatenate, parts), None])

    # The judge hears what each rule really issued. A filter that drifts would look far better
    # with targets that came too late for it.
    offers = _offers(_tree.take(rules, index), table)
    trust, judge = _judged(goal, state.judge, offers, taught)
    recipes = rules._replace(trust=jnp.concatenate([earlier.trust, trust]))
    return recipes, Correction(polynomial, filters, targets, judge)
