"""The step s that minimizes ⟨g, s⟩ + ½‖Rs‖² and stays in a domain.

It factors R by QR and never forms RᵀR, so neither the scale of a column nor the square of the
condition number costs any precision. That is too slow for every round, and right for hindsight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _solvers
from mgd_jax.domains import _active_set
from mgd_jax.domains._ball import L2Ball
from mgd_jax.domains._base import ConvexSet
from mgd_jax.domains._box import Box
from mgd_jax.domains._simplex import L1Ball, Simplex

_MOST_WORK = 3e10  # Of one search on a polytope, in steps times the dimension cubed.


class Quadratic(NamedTuple):
    """The gradient g, and an upper triangular root R of the Hessian."""

    gradient: jax.Array
    root: jax.Array

    def gain(self, step: jax.Array) -> jax.Array:
        """How much `step` lowers the quadratic: −⟨g, s⟩ − ½‖Rs‖²."""
        return -(self.gradient @ step) - jnp.sum((self.root @ step) ** 2) / 2

    def newton_step(self) -> jax.Array:
        """The unconstrained minimizer, −(RᵀR)⁻¹g."""
        return -cho_solve((self.root, False), self.gradient)


def with_ridge(matrix: jax.Array, ridge: jax.Array) -> jax.Array:
    """The upper triangular root of matrixᵀ·matrix + diag(ridge²)."""
    return jnp.linalg.qr(jnp.concatenate([matrix, jnp.diag(ridge)]), mode="r")


def column_norms(matrix: jax.Array) -> jax.Array:
    """The ℓ₂ norm of each column."""
    return jax.vmap(_tree.norm, 1)(matrix)


def _on_ball(model: Quadratic, offset: jax.Array, radius: jax.Array) -> jax.Array:
    """Moré and Sorensen's method, for the point at `offset` from the center."""

    def solve(multiplier: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = with_ridge(model.root, jnp.full_like(offset, jnp.sqrt(multiplier)))
        return Quadratic(model.gradient + multiplier * offset, root).newton_step(), root

    def newton(multiplier: jax.Array) -> jax.Array:
        step, root = solve(multiplier)
        distance = _tree.norm(offset + step)
        direction = _tree.ratio(offset + step, distance)
        slope = _tree.norm(solve_triangular(root, direction, trans=1))
        return multiplier + _tree.ratio(jnp.maximum(distance / radius - 1, 0), slope**2)

    tolerance = 4 * float(jnp.finfo(radius.dtype).eps)
    step = solve(_solvers.monotone_newton(newton, jnp.zeros_like(radius), tolerance))[0]
    excess = jnp.maximum(1 - _tree.ratio(radius, _tree.norm(offset + step), 1), 0)
    return step - excess * (offset + step)


def _on_polytope(
    model: Quadratic, lower: jax.Array, upper: jax.Array, *, keeps_sum: bool
) -> tuple[jax.Array, jax.Array]:
    """The best step between these bounds, and whether the search for it came to an end."""
    size, eps = lower.size, jnp.finfo(lower.dtype).eps
    norms = column_norms(model.root)

    def solve_face(done: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        # One coordinate takes up the others' sum. That of the shortest column hides none of theirs.
        pivot = keeps_sum & (jnp.arange(size) == jnp.argmin(jnp.where(free, norms, jnp.inf)))
        columns = model.root - jnp.sum(model.root, 1, where=pivot[None], keepdims=True)
        gradient = model.gradient - jnp.sum(model.gradient, where=pivot)
        moving, image = free & ~pivot, model.root @ done
        root = with_ridge(jnp.where(moving[None], columns, 0), jnp.where(moving, eps * norms, 1))
        step = Quadratic(jnp.where(moving, gradient + image @ columns, 0), root).newton_step()
        step = jnp.where(moving, step, 0)
        image += columns @ step
        noise = 4 * eps * (jnp.abs(gradient) + jnp.abs(image) @ jnp.abs(columns))
        units = column_norms(columns)
        slopes = _tree.ratio(gradient + image @ columns, units)
        return step - pivot * jnp.sum(step), slopes, _tree.ratio(noise, units)

    limit = min(5 * size + 20, max(int(_MOST_WORK / size**3), 10))
    found = _active_set.search(solve_face, jnp.zeros_like(lower), lower, upper, limit)
    return found.point, ~found.unfinished


def best_step(domain: ConvexSet, model: Quadratic, point: Tree) -> tuple[jax.Array, jax.Array]:
    """A good step from `point`, as a vector, and a bound on what any step would gain."""
    x, unravel = ravel_pytree(point)

    def flat(part: Tree) -> jax.Array:
        return ravel_pytree(optax.tree.add(optax.tree.zeros_like(point), part))[0]

    unbounded, finished = jnp.full_like(x, jnp.inf), jnp.array(True)
    if not domain.constrains:
        step = model.newton_step()
    elif isinstance(domain, L2Ball):
        step = _on_ball(model, x - flat(domain.center_for(point)), domain.radius_for(point))
    elif isinstance(domain, Box):
        lower, upper = map(flat, domain.sides(point))
        step, finished = _on_polytope(model, lower - x, upper - x, keeps_sum=False)
    elif isinstance(domain, Simplex):
        step, finished = _on_polytope(model, -x, unbounded, keeps_sum=True)
    elif isinstance(domain, L1Ball):
        # The positive parts, the negative parts and the unused mass lie on a simplex.
        def lift(array: jax.Array) -> jax.Array:
            return jnp.concatenate([array, -array, jnp.zeros_like(array[..., :1])], axis=-1)

        parts = jnp.maximum(lift(x).at[-1].set(domain.mass(point) - jnp.sum(jnp.abs(x))), 0)
        lifted = Quadratic(*map(lift, model))
        moves, finished = _on_polytope(lifted, -parts, jnp.inf + parts, keeps_sum=True)
        step = moves[: x.size] - moves[x.size : -1]
    else:
        step = model.newton_step()
        finished = jnp.all(flat(domain.project(unravel(x + step))) == x + step)
        metric = model.root.T @ model.root
        step = jax.lax.cond(
            finished, lambda: step, lambda: domain.project_full(x + step, metric, point) - x
        )
    return step, jnp.maximum(model.gain(jnp.where(finished, step, model.newton_step())), 0)
