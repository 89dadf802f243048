"""Accelerated projected gradient descent on a problem's total loss (Beck and Teboulle, 2009)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax.domains._custom import Custom, as_convex_set
from mgd_jax.problems import Problem
from mgd_jax.simulation._objective import Iterate, Solution, evaluate, lower_bound_from


class _Search(NamedTuple):
    point: Tree
    extrapolated: Tree
    momentum: jax.Array
    curvature: jax.Array
    best: Iterate
    residual: jax.Array  # The best point's gap, or on an unbounded domain its step's length.
    lower_bound: jax.Array
    improved_at: jax.Array
    steps: jax.Array


class _Geometry:
    """The domain in a diagonal metric, or with None in the Euclidean one."""

    def __init__(self, problem: Problem, metric: Tree | None) -> None:
        self.problem, self.domain = problem, as_convex_set(problem.domain)
        self.scaled = metric is not None and not isinstance(self.domain, Custom)
        self.metric = self.domain.solvable(metric) if self.scaled else None

    def inner(self, first: Tree, second: Tree) -> jax.Array:
        return _tree.dot(optax.tree.mul(first, self.metric) if self.scaled else first, second)

    def direction(self, gradient: Tree) -> Tree:
        return optax.tree.div(gradient, self.metric) if self.scaled else gradient

    def descend(self, point: Tree, gradient: Tree, curvature: jax.Array) -> Tree:
        target = optax.tree.add_scale(point, -1 / curvature, self.direction(gradient))
        if self.scaled:
            return self.domain.project_diagonal(target, self.metric)
        return self.domain.project(target)


def _advance(geometry: _Geometry, search: _Search) -> _Search:
    """A step, with restarts and a search for its size.

    Both tests read gradients only. Near the optimum, float32 losses are all noise.
    """
    slope = evaluate(geometry.problem, search.extrapolated).gradient
    now = evaluate(geometry.problem, geometry.descend(search.extrapolated, slope, search.curvature))
    step, moved = (
        optax.tree.sub(now.point, search.extrapolated),
        optax.tree.sub(now.point, search.point),
    )
    secant, square = (
        _tree.dot(optax.tree.sub(now.gradient, slope), step),
        geometry.inner(step, step),
    )
    allowed = search.curvature * square
    accepted = (secant <= allowed) & jnp.isfinite(now.loss)

    carried = jnp.where(geometry.inner(step, moved) < 0, 0, search.momentum)
    extrapolated = optax.tree.add_scale(now.point, carried / (carried + 3), moved)
    retry = optax.tree.where(jnp.isfinite(secant), search.extrapolated, search.point)
    factor = jnp.where(accepted, jnp.where(2 * secant < allowed, 0.8, 1), 2)

    residual = jnp.where(now.gap < jnp.inf, now.gap, search.curvature * _tree.root(square))
    margin = search.best.loss - now.loss
    closer = (margin >= -now.rounding) & (residual < search.residual)
    better = jnp.isfinite(now.loss) & (closer | (margin > now.rounding))
    active = better | ~accepted & (search.steps < 200)
    return _Search(
        point=optax.tree.where(accepted, now.point, search.point),
        extrapolated=optax.tree.where(accepted, extrapolated, retry),
        momentum=jnp.where(accepted, carried + 1, search.momentum),
        curvature=search.curvature * factor.astype(secant.dtype),
        best=optax.tree.where(better, now, search.best),
        residual=jnp.where(better, residual, search.residual),
        lower_bound=jnp.where(
            better, jnp.maximum(search.lower_bound, lower_bound_from(now)), search.lower_bound
        ),
        improved_at=jnp.where(active, search.steps, search.improved_at),
        steps=search.steps + 1,
    )


def descend(
    problem: Problem, solution: Solution, metric: Tree | None, limit: jax.Array
) -> Solution:
    """Goes on from the best point for at most `limit` steps, or until it stalls."""
    geometry, first = _Geometry(problem, metric), solution.best
    # The first step crosses the domain, or has length 1 in an unbounded one.
    distance = jnp.nan_to_num(geometry.domain.max_distance(first.point), nan=1, posinf=1)
    curvature = _tree.ratio(_tree.norm(geometry.direction(first.gradient)), distance)
    curvature = jnp.where(curvature > 0, curvature, 1).astype(first.loss.dtype)

    def unfinished(search: _Search) -> jax.Array:
        patient = search.steps < 50 + 2 * search.improved_at
        return patient & (search.steps < limit) & (search.best.gap > search.best.rounding / 4)

    point, zero = first.point, jnp.zeros((), jnp.int32)
    start = _Search(
        point, point, 0 * curvature, curvature, first, first.gap, solution.lower_bound, zero, zero
    )
    last = lax.while_loop(unfinished, lambda search: _advance(geometry, search), start)
    return solution._replace(best=last.best, lower_bound=last.lower_bound)


def estimate_suboptimality(problem: Problem, best: Iterate, metric: Tree) -> jax.Array:
    """What is left to gain if, in `metric`, curvatures differ by less than a factor 1/eps.

    The steepest direction is about that of the gradient. At a kink, it shows no curvature.
    """
    geometry = _Geometry(problem, metric)
    direction = geometry.direction(best.gradient)
    direction = optax.tree.scale(_tree.ratio(1, _tree.norm(direction)), direction)
    _, hessian_product = jax.vjp(lambda point: evaluate(problem, point).gradient, best.point)
    steepest = _tree.dot(direction, hessian_product(direction)[0]) / geometry.inner(
        direction, direction
    )
    flattest = steepest * jnp.finfo(steepest.dtype).eps
    step = optax.tree.sub(geometry.descend(best.point, best.gradient, flattest), best.point)
    gain = -_tree.dot(best.gradient, step) - flattest * geometry.inner(step, step) / 2
    return jnp.where(geometry.scaled & (flattest > 0), jnp.abs(gain), jnp.inf)
