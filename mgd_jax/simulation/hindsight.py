"""The best fixed point in hindsight, with a certificate."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from mgd_jax._compiling._cache import Compiled
from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _solvers
from mgd_jax._numerics._precision import precise
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.problems import Problem
from mgd_jax.simulation import _fista, _newton
from mgd_jax.simulation._objective import (
    Solution,
    evaluate,
    gradient_moments,
    losses_at,
    lower_bound_from,
)
from mgd_jax.simulation._warning import warner
from mgd_jax.simulation.simulate import check_problem

_MAX_STEPS = 20_000
_STEPS_BEFORE_NEWTON = 300
_STEPS_BEFORE_RESCALING = 2_000
_CLOSE_ENOUGH = 1e-4
_TOLERANCE = 1e-3

REMEDY = (
    "Check that the data is finite and the loss is convex and smooth. Center and scale the "
    "columns, or enable jax_enable_x64."
)
_warn = warner(
    "best_in_hindsight stopped at loss {0:.6g}, which may be {1:.3g} above the least, so a regret "
    "against it may be that much too low. " + REMEDY
)


class Hindsight(NamedTuple):
    """What `best_in_hindsight` returns.

    Attributes:
        params: The best point found.
        loss: The total loss at that point.
        gap: For a convex loss, a bound on how far `loss` is from the true minimum. It
            is infinite on an unbounded domain, where no gradient can certify that.
    """

    params: Tree
    loss: jax.Array
    gap: jax.Array


class Comparator(NamedTuple):
    """The best point, each round's loss there, and how far off their total may well be.

    `severity` exceeds 1 if that `error` is more than a thousandth of the loss.
    """

    best: Hindsight
    losses: jax.Array
    error: jax.Array
    severity: jax.Array


def _search(function: Callable[..., Solution]) -> Callable[..., Solution]:
    return Compiled(precise(functools.partial(_solvers.without_derivatives, function)))


def _suits_newton(problem: Problem) -> bool:
    return 0 < optax.tree.size(problem.start) <= _newton.MAX_PARAMETERS


@_search
def _descend(problem: Problem) -> Solution:
    first = evaluate(problem, as_convex_set(problem.domain).project(_tree.widen(problem.start)))
    magnitude = jnp.nan_to_num(first.magnitude, posinf=0)
    solution = Solution(
        first, lower_bound_from(first), jnp.full_like(first.loss, jnp.inf), magnitude
    )
    limit = _STEPS_BEFORE_NEWTON if _suits_newton(problem) else _STEPS_BEFORE_RESCALING
    return _fista.descend(problem, solution, None, jnp.array(limit))


@_search
def _descend_rescaled(problem: Problem, solution: Solution) -> Solution:
    """For kinks, and too many parameters for Newton's method. Σg² gives each one's scale."""
    squares = gradient_moments(problem, solution.best.point)[1]
    mean_square = _tree.total(squares) / _tree.size(squares)
    metric = jax.tree.map(lambda square: jnp.where(square > 0, square, mean_square), squares)
    limit = jnp.where(solution.is_within(_CLOSE_ENOUGH), 0, _MAX_STEPS)
    solution = _fista.descend(problem, solution, metric, limit)
    if _suits_newton(problem):
        return solution
    return solution._replace(estimate=_fista.estimate_suboptimality(problem, solution.best, metric))


_polish = _search(_newton.polish)
_is_within = jax.jit(Solution.is_within)


def _jitter(point: Tree) -> Tree:
    """A neighbour that is a few units away in the last place."""

    def nudge(leaf: jax.Array) -> jax.Array:
        signs = (-1) ** jnp.arange(leaf.size).reshape(leaf.shape)
        return leaf + 4 * jnp.finfo(leaf.dtype).eps * signs.astype(leaf.dtype) * leaf

    return jax.tree.map(nudge, point)


@Compiled
@precise
def _conclude(problem: Problem, solution: Solution) -> Comparator:
    best, domain = solution.best, as_convex_set(problem.domain)

    def follow_boundary(point: Tree) -> Tree:
        """The optimum moves with the boundary. No other move changes its loss at first order."""
        gradient = lax.stop_gradient(evaluate(problem, point).gradient)
        distance = jnp.nan_to_num(domain.max_distance(point), nan=1, posinf=1)
        length = jnp.sqrt(jnp.finfo(best.loss.dtype).eps) * distance
        scale = lax.stop_gradient(_tree.ratio(length, _tree.norm(gradient)))
        return domain.project(optax.tree.add_scale(point, -scale, gradient))

    params = _solvers.implicit(
        best.point,
        follow_boundary,
        "best_in_hindsight and regret offer no second derivative in the data, the loss or the "
        "domain. Take finite differences of the first derivative, in float64.",
    )
    losses = losses_at(problem, params)

    # Large weights that cancel make every loss noisy, which no gradient of the total shows.
    changes = lax.stop_gradient(losses_at(problem, _jitter(best.point)) - losses)
    noise = jnp.nan_to_num(_tree.norm(changes) / 8, posinf=0)
    error = jnp.nan_to_num(solution.suboptimality + noise, nan=jnp.inf, posinf=jnp.inf)
    # An exact fit leaves only that noise, and next to nothing of the first loss.
    left = jnp.minimum(
        4 * _tree.l1_norm(changes), jnp.finfo(noise.dtype).eps * solution.first_magnitude
    )
    is_zero = best.magnitude <= left
    allowed = _TOLERANCE * best.magnitude + solution.negligible
    severity = jnp.where(is_zero | (error <= allowed), 0, 2)
    hindsight = Hindsight(params, jnp.sum(losses), solution.gap + 2 * noise)
    return Comparator(hindsight, losses, error, severity)


def find_comparator(problem: Problem) -> Comparator:
    """Runs the searches in turn. Outside `jit`, it compiles only those that are needed."""
    check_problem(problem)
    solution = _descend(problem)

    def may_exceed(share: float) -> bool:
        return _checks.is_traced(solution) or not _is_within(solution, share)

    if _suits_newton(problem) and may_exceed(0):
        solution = _polish(problem, solution)
    if may_exceed(_CLOSE_ENOUGH):
        solution = _descend_rescaled(problem, solution)
    return _conclude(problem, solution)


def best_in_hindsight(problem: Problem) -> Hindsight:
    """The point of the domain with the least total loss, for a convex loss.

    It runs accelerated projected gradient descent, and then, with at most 1,000 parameters, a
    Newton's method that copes with raw columns. It warns if the loss may be more than a thousandth
    too high, as it can be on a loss with kinks. It works, and warns, under `jit` and `vmap`.

    `jax.grad` of `.loss` is exact, and a second derivative raises an error. `.params` has no useful
    derivative.

    Examples:
        >>> problem = problems.regression([[1, 0], [0, 1]], [3, 4], domains.l2_ball())
        >>> best = mgd_jax.best_in_hindsight(problem)
        >>> print(best.params, best.loss.round(3), best.gap < 1e-3)
        [0.6 0.8] 16.0 True
    """
    comparator = find_comparator(problem)
    _warn(comparator.severity, comparator.best.loss, comparator.error)
    return comparator.best
