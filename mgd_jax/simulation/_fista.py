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
from mgd_jax.simulation._objective import Found, Visit, floor_under, visit


class _Search(NamedTuple):
    point: Tree
    ahead: Tree
    momentum: jax.Array
    curvature: jax.Array
    best: Visit
    residual: jax.Array  # The best point's gap, or on an unbounded domain its step's length.
    floor: jax.Array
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
    slope = visit(geometry.problem, search.ahead).gradient
    now = visit(geometry.problem, geometry.descend(search.ahead, slope, search.curvature))
    step, moved = (optax.tree.sub(now.point, search.ahead), optax.tree.sub(now.point, search.point))
    bend, square = _tree.dot(optax.tree.sub(now.gradient, slope), step), geometry.inner(step, step)
    allowed = search.curvature * square
    accepted = (bend <= allowed) & jnp.isfinite(now.loss)

    carried = jnp.where(geometry.inner(step, moved) < 0, 0, search.momentum)
    ahead = optax.tree.add_scale(now.point, carried / (carried + 3), moved)
    retry = optax.tree.where(jnp.isfinite(bend), search.ahead, search.point)
    factor = jnp.where(accepted, jnp.where(2 * bend < allowed, 0.8, 1), 2)

    residual = jnp.where(now.gap < jnp.inf, now.gap, search.curvature * _tree.root(square))
    margin = search.best.loss - now.loss
    closer = (margin >= -now.rounding) & (residual < search.residual)
    better = jnp.isfinite(now.loss) & (closer | (margin > now.rounding))
    active = better | ~accepted & (search.steps < 200)
    return _Search(
        point=optax.tree.where(accepted, now.point, search.point),
        ahead=optax.tree.where(accepted, ahead, retry),
        momentum=jnp.where(accepted, carried + 1, search.momentum),
        curvature=search.curvature * factor.astype(bend.dtype),
        best=optax.tree.where(better, now, search.best),
        residual=jnp.where(better, residual, search.residual),
        floor=jnp.where(better, jnp.maximum(search.floor, floor_under(now)), search.floor),
        improved_at=jnp.where(active, search.steps, search.improved_at),
        steps=search.steps + 1,
    )


def descend(problem: Problem, found: Found, metric: Tree | None, limit: jax.Array) -> Found:
    """Goes on from the best point for at most `limit` steps, or until it stalls."""
    geometry, first = _Geometry(problem, metric), found.best
    # The first step crosses the domain, or has length 1 in an unbounded one.
    reach = jnp.nan_to_num(geometry.domain.reach(first.point), nan=1, posinf=1)
    curvature = _tree.ratio(_tree.norm(geometry.direction(first.gradient)), reach)
    curvature = jnp.where(curvature > 0, curvature, 1).astype(first.loss.dtype)

    def unfinished(search: _Search) -> jax.Array:
        patient = search.steps < 50 + 2 * search.improved_at
        return patient & (search.steps < limit) & (search.best.gap > search.best.rounding / 4)

    point, zero = first.point, jnp.zeros((), jnp.int32)
    start = _Search(
        point, point, 0 * curvature, curvature, first, first.gap, found.floor, zero, zero
    )
    last = lax.while_loop(unfinished, lambda search: _advance(geometry, search), start)
    return found._replace(best=last.best, floor=last.floor)


def estimate_shortfall(problem: Problem, best: Visit, metric: Tree) -> jax.Array:
    """What is left to gain if, in `metric`, curvatures differ by less than the dtype's digits.

    The steepest direction is about that of the gradient. At a kink, it shows no curvature.
    """
    geometry = _Geometry(problem, metric)
    direction = geometry.direction(best.gradient)
    direction = optax.tree.scale(_tree.ratio(1, _tree.norm(direction)), direction)
    _, times = jax.vjp(lambda point: visit(problem, point).gradient, best.point)
    steepest = _tree.dot(direction, times(direction)[0]) / geometry.inner(direction, direction)
    flattest = steepest * jnp.finfo(steepest.dtype).eps
    step = optax.tree.sub(geometry.descend(best.point, best.gradient, flattest), best.point)
    gain = -_tree.dot(best.gradient, step) - flattest * geometry.inner(step, step) / 2
    return jnp.where(geometry.scaled & (flattest > 0), jnp.abs(gain), jnp.inf)
