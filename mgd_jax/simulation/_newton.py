"""Newton's method on a problem's total loss, for columns of any scale and nearly collinear ones.

The Hessian of such columns has no precision left in float32. So it is kept as a root R, and
measured afresh along the columns of R⁻¹, where it is close to the identity. A ridge keeps that
basis sound. It is lowered only as far as the problem asks, since it also keeps rounding from
steering the point along directions in which the loss is flat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from mgd_jax._core import _tree
from mgd_jax.domains._box import Box
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.domains._quadratic import Quadratic, best_step, column_norms, with_ridge
from mgd_jax.problems import Problem
from mgd_jax.simulation._objective import (
    Iterate,
    Solution,
    evaluate,
    gradient_moments,
    lower_bound_from,
)

MAX_PARAMETERS = 1_000
_MAX_STEPS = 100
_MOST_ELEMENTS = 2**22


class _Search(NamedTuple):
    solution: Solution
    root: jax.Array
    ridge: jax.Array  # As a share of each column's norm.
    unfinished: jax.Array
    steps: jax.Array


def _inverse(root: jax.Array) -> jax.Array:
    return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype))


def _hessian_root(problem: Problem, search: _Search) -> jax.Array:
    """A matrix F with FᵀF the Hessian at the best point."""
    x, unravel = ravel_pytree(search.solution.best.point)
    # Reverse mode twice, since a user's loss may have no forward derivative.
    _, hessian_product = jax.vjp(
        lambda v: ravel_pytree(evaluate(problem, unravel(v)).gradient)[0], x
    )
    basis, batch = _inverse(search.root), min(_MOST_ELEMENTS // problem.rounds, 64)
    whitened = (
        lax.map(lambda column: hessian_product(column)[0], basis.T, batch_size=max(batch, 1))
        @ basis
    )
    whitened = jnp.nan_to_num(whitened + whitened.T, posinf=0, neginf=0) / 2
    # Only the first basis is of arbitrary scale. In the others, an entry far below 1 is noise.
    scales = jnp.sqrt(jnp.maximum(jnp.diag(whitened), search.steps > 0))
    values, vectors = jnp.linalg.eigh(_tree.ratio(whitened, jnp.outer(scales, scales)))
    return (jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * scales[None]) @ search.root


def _line_search(problem: Problem, now: Iterate, step: jax.Array, tries: jax.Array) -> Iterate:
    """Halves `step` until it lowers the loss. Where none of the `tries` does, it stays put."""
    x, unravel = ravel_pytree(now.point)
    # Any other projection would spread its rounding over all coordinates, the delicate ones too.
    clip = problem.domain.project if isinstance(problem.domain, Box) else lambda point: point

    def shorten(
        carry: tuple[Iterate, jax.Array, jax.Array],
    ) -> tuple[Iterate, jax.Array, jax.Array]:
        _, length, _ = carry
        trial = evaluate(problem, clip(unravel(x + length * step)))
        # A convex loss that is still falling has fallen, even if rounding hides that.
        falling = ravel_pytree(trial.gradient)[0] @ step <= 0
        lower = jnp.isfinite(trial.loss) & (falling | (trial.loss < now.loss))
        return jax.tree.map(lambda a, b: jnp.where(lower, a, b), trial, now), length / 2, lower

    first = now, jnp.ones_like(now.loss), jnp.array(False)
    return lax.while_loop(lambda c: ~c[2] & (c[1] > 0.5**tries), shorten, first)[0]


def _advance(problem: Problem, search: _Search) -> _Search:
    solution, now = search.solution, search.solution.best
    eps = float(jnp.finfo(now.loss.dtype).eps)
    gradient, squares = (ravel_pytree(m)[0] for m in gradient_moments(problem, now.point))
    hessian_root = _hessian_root(problem, search)
    # Where the loss has no curvature, its slope gives the scale.
    slopes = _tree.ratio(jnp.abs(gradient), jnp.sqrt(now.rounding / eps))
    scales = jnp.maximum(column_norms(hessian_root), slopes)
    scales = jnp.where(scales > 0, scales, 1)
    model = Quadratic(gradient, with_ridge(hessian_root, search.ridge * scales))
    step, predicted = best_step(as_convex_set(problem.domain), model, now.point)

    # What the rounding errors in the gradient would predict as a decrease by themselves.
    noise = 4 * jnp.sum((eps * jnp.sqrt(squares)[:, None] * _inverse(model.root)) ** 2)
    worthwhile = predicted > noise + eps**2 * now.magnitude + solution.negligible / 4
    best = _line_search(problem, now, step, jnp.where(worthwhile, 30, 0))
    advanced = now.loss - best.loss > eps * now.magnitude
    # Where large weights cancel, a real gain can be lost in the noise of the loss.
    advanced |= (predicted > 1e-4 * now.magnitude) & (best.loss != now.loss) & (search.steps < 30)

    # The ridge's share of the curvature along the step, by which the prediction falls short.
    ridge_share = (
        _tree.ratio(_tree.norm(search.ridge * scales * step), _tree.norm(model.root @ step)) ** 2
    )
    hidden = jnp.maximum(predicted - noise, 0) * ridge_share / jnp.maximum(1 - ridge_share, 1e-3)
    least = max(16 * eps, 1e-9)
    ridge = jnp.where((ridge_share > 0.25) | ~advanced, search.ridge * eps**0.25, search.ridge)
    ridge, final = jnp.maximum(ridge, least), search.ridge <= least
    lower_bound = jnp.maximum(solution.lower_bound, lower_bound_from(best))
    solution = Solution(
        best, lower_bound, jnp.where(final, predicted + hidden, jnp.inf), solution.first_magnitude
    )
    unfinished = (advanced | ~final) & (solution.gap > 2 * best.rounding)
    root = with_ridge(hessian_root, ridge * scales)
    return _Search(solution, root, ridge, unfinished, search.steps + 1)


def polish(problem: Problem, solution: Solution) -> Solution:
    """Goes on from the best point, unless that is known to be the minimum."""
    x = ravel_pytree(solution.best.point)[0]
    ridge = jnp.asarray(float(jnp.finfo(x.dtype).eps) ** 0.25, x.dtype)
    needed = ~solution.is_within(0) & jnp.isfinite(solution.best.loss)
    first = _Search(solution, jnp.eye(x.size, dtype=x.dtype), ridge, needed, jnp.array(0))
    return lax.while_loop(
        lambda search: search.unfinished & (search.steps < _MAX_STEPS),
        lambda search: _advance(problem, search),
        first,
    ).solution
