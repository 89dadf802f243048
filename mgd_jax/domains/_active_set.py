"""The primal active-set method, and projection in a full-matrix norm on a box or a simplex."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike

from mgd_jax._numerics import _solvers

# From a point and its free coordinates: the best step with the rest pinned, the slopes that it
# leaves, and how much of those may be rounding.
FaceSolver = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array]]


class Search(NamedTuple):
    """Where the method stands. A `futile` coordinate was freed, and at once blocked the step."""

    point: jax.Array
    free: jax.Array
    futile: jax.Array
    just_freed: jax.Array
    unfinished: jax.Array
    steps: jax.Array


def search(
    solve_face: FaceSolver, start: jax.Array, lower: ArrayLike, upper: ArrayLike, limit: int
) -> Search:
    """Minimizes a convex quadratic between `lower` and `upper`, in at most `limit` steps.

    Each step pins or frees one coordinate, so a feasible `start` near the answer needs only a few,
    and every iterate is feasible.
    """

    def advance(now: Search) -> Search:
        step, slope, noise = solve_face(now.point, now.free)
        bound = jnp.where(step > 0, upper, lower)
        max_steps = jnp.where(now.free & (step != 0), (bound - now.point) / step, jnp.inf)
        blocked = jnp.min(max_steps) < 1
        moved = jnp.clip(now.point + jnp.minimum(jnp.min(max_steps), 1) * step, lower, upper)

        can_descend = jnp.where(slope < 0, moved < upper, moved > lower) & ~now.futile
        gain = jnp.where(~now.free & can_descend, jnp.abs(slope) - noise, 0)
        unfinished = blocked | (jnp.max(gain) > 0)
        changed = jnp.where(blocked, jnp.argmin(max_steps), jnp.argmax(gain))
        toggle = unfinished & (jnp.arange(start.size) == changed)
        moved = lax.stop_gradient(jnp.where(toggle & blocked, bound, moved))

        bounced = toggle & now.just_freed & (max_steps <= 0)
        futile = jnp.where(now.just_freed.any() & ~bounced.any(), False, now.futile | bounced)
        return Search(
            moved, now.free ^ toggle, futile, toggle & ~blocked, unfinished, now.steps + 1
        )

    start = lax.stop_gradient(jnp.clip(start, lower, upper))
    free, none = (start > lower) & (start < upper), jnp.zeros(start.shape, bool)
    first = Search(start, free, none, none, jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda now: now.unfinished & (now.steps < limit), advance, first)


def minimize(
    metric: jax.Array,
    target: jax.Array,
    start: jax.Array,
    lower: ArrayLike,
    upper: ArrayLike,
    mass: ArrayLike | None = None,
) -> jax.Array:
    """Minimizes (y − target)ᵀ·metric·(y − target) between the bounds, with Σy = `mass` if given."""
    eps = jnp.finfo(target.dtype).eps
    metric = metric / jnp.max(jnp.diag(metric))
    ridge = 4 * eps * jnp.diag(metric)  # Rounding must not stop the factorization.

    def solve_face(y: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        system = jnp.where(jnp.outer(free, free), metric, 0)
        factor = cho_factor(system + jnp.diag(jnp.where(free, ridge, 1)))
        slope = metric @ (y - target)
        if mass is not None:
            slope -= jnp.mean(slope, where=free)  # A common part would cancel below.
        step = -cho_solve(factor, jnp.where(free, slope, 0))
        if mass is not None:
            response = cho_solve(factor, free.astype(y.dtype))
            multiplier = (jnp.sum(y) + jnp.sum(step) - mass) / jnp.sum(response)
            step, slope = step - multiplier * response, slope + multiplier
        noise = 4 * eps * (jnp.abs(metric) @ (jnp.abs(y + step) + jnp.abs(target)))
        return step, slope + metric @ step, noise

    y, free, *_ = search(solve_face, start, lower, upper, 5 * target.size + 20)

    def refine(y: jax.Array) -> jax.Array:
        y = jnp.where(free, y, jnp.where(y >= upper, upper, lower))
        return y + solve_face(y, free)[0]

    return _solvers.implicit(y, refine)
