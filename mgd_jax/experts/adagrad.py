"""Diagonal AdaGrad, lazy and agile, projected in its own norm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._schedules import rate_at, schedule_clock, tick
from mgd_jax._core._traits import describe
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import LearningRate, Scalars
from mgd_jax.domains._base import ConvexSet, Domain, first_point, locate_start
from mgd_jax.domains._box import Box
from mgd_jax.experts._history import History
from mgd_jax.experts._rules import ClosedForm, Iteration, from_closed_form, from_iteration
from mgd_jax.experts.mirror_descent import agile_rate_factor, checked_domain


class LazyAdaGradConstants(NamedTuple):
    """The scalars that lazy AdaGrad works out once. `entry` rebuilds the projected start."""

    entry: Scalars
    default_rate: jax.Array | None


class AgileAdaGradState(NamedTuple):
    """The state of `agile_adagrad`."""

    point: Tree
    rounds: jax.Array | None
    squared_gradient_sum: Tree
    default_rate: jax.Array | None


def _default_rate(
    domain: ConvexSet, start: Tree, learning_rate: LearningRate | None
) -> jax.Array | None:
    if learning_rate is not None:
        return None
    return domain.diameter(start) / (2 * _tree.size(start)) ** 0.5


def _rates(
    domain: ConvexSet,
    given: LearningRate | None,
    default: jax.Array | None,
    index: jax.Array | None,
    like: Tree,
) -> Tree:
    """The rate for each leaf. By default, each side of a box has its own."""
    if given is None and isinstance(domain, Box):
        return optax.tree.scale(0.5**0.5, domain.widths(like))
    rate = jnp.asarray(default if given is None else rate_at(given, index), _tree.float_dtype(like))
    return jax.tree.map(lambda _: rate, like)


def _step(domain: ConvexSet, origin: Tree, rates: Tree, slope: Tree, squares: Tree) -> Tree:
    metric = jax.tree.map(_tree.root, squares)
    moved = jax.tree.map(
        lambda x, rate, g, h: x - rate * _tree.ratio(g, h), origin, rates, slope, metric
    )
    return domain.project_diagonal(moved, metric)


def lazy_adagrad(
    domain: Domain, learning_rate: LearningRate | None = None
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad as dual averaging. It has a closed form.

    x ← x₁ − η·Σg/h with h = √Σg² in each coordinate, projected in the norm of diag(h).

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        domain: Where the points must lie.
        learning_rate: A number or a schedule. The default is diameter/√(2d), and on a box the
            textbook's side/√2 in each coordinate. On the simplex, it also takes the mean out of g.

    Examples:
        >>> expert, params = experts.lazy_adagrad(domains.box(), 0.5), jnp.zeros(2)
        >>> print(expert.update(jnp.array([9.0, -0.1]), expert.init(params), params)[0])
        [-0.5  0.5]

    Duchi, Hazan and Singer (2011), Adaptive Subgradient Methods for Online Learning
    and Stochastic Optimization.
    """
    convex_set = checked_domain(domain, learning_rate)

    def prepare(start: Tree) -> tuple[Tree, LazyAdaGradConstants]:
        scalars = locate_start(convex_set, start)
        default = _default_rate(convex_set, start, learning_rate)
        return first_point(convex_set, start, scalars), LazyAdaGradConstants(scalars, default)

    def evaluate(start: Tree, history: History, constants: LazyAdaGradConstants) -> Tree:
        first = first_point(convex_set, start, constants.entry)
        sums = history.gradient_sum, history.squared_gradient_sum
        rates = _rates(convex_set, learning_rate, constants.default_rate, history.rounds - 1, first)
        return _step(convex_set, first, rates, *sums)

    label = describe("lazy_adagrad", learning_rate=learning_rate)
    rule = ClosedForm(prepare, evaluate, convex_set.sums_to_one and learning_rate is None)
    return from_closed_form(rule, convex_set.traits(label))


def agile_adagrad(
    domain: Domain, learning_rate: LearningRate | None = None
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad as mirror descent. It has no closed form.

    x ← x − η·g/h with h = √Σg² in each coordinate, projected in the norm of diag(h).

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        domain: Where the points must lie.
        learning_rate: A number or a schedule. The default is that of `lazy_adagrad`, and half of it
            on the simplex.

    Examples:
        >>> expert, params = experts.agile_adagrad(domains.box(), 0.5), jnp.zeros(2)
        >>> print(expert.update(jnp.array([9.0, -0.1]), expert.init(params), params)[0])
        [-0.5  0.5]

    Duchi, Hazan and Singer (2011), as for `lazy_adagrad`.
    """
    convex_set = checked_domain(domain, learning_rate)

    def begin(start: Tree) -> AgileAdaGradState:
        default = _default_rate(convex_set, start, learning_rate)
        return AgileAdaGradState(
            first_point(convex_set, start),
            schedule_clock(learning_rate),
            optax.tree.zeros_like(start),
            optax.tree.scale(agile_rate_factor(convex_set), default),
        )

    def step(
        gradient: Tree, state: AgileAdaGradState, /, **extra_args: object
    ) -> AgileAdaGradState:
        gradient = convex_set.tangent(gradient) if learning_rate is None else gradient
        squares = jax.tree.map(lambda s, g: s + g * g, state.squared_gradient_sum, gradient)
        rates = _rates(convex_set, learning_rate, state.default_rate, state.rounds, gradient)
        point = _step(convex_set, state.point, rates, gradient, squares)
        rounds = tick(state.rounds)
        return AgileAdaGradState(point, rounds, squares, state.default_rate)

    label = describe("agile_adagrad", learning_rate=learning_rate)
    return from_iteration(Iteration(begin, step), convex_set.traits(label))
