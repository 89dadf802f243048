"""The Euclidean ball."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree, frozen, pytree
from mgd_jax._core._types import Scalars
from mgd_jax._numerics import _solvers
from mgd_jax.domains._base import ConvexSet, broadcast_to_leaves, check_numbers, relative_tolerance


def _shrink(offset: Tree, metric: Tree, radius: jax.Array) -> Tree:
    """Projects on a centered ball in a positive diagonal metric.

    The answer is offset·metric/(metric + μ). The reciprocal of its norm is concave in
    μ, so Newton's method reaches the radius from below.
    """
    numerator = optax.tree.scale(1 / radius, optax.tree.mul(offset, metric))

    def shrunk(multiplier: jax.Array) -> Tree:
        return jax.tree.map(lambda p, m: p / (m + multiplier), numerator, metric)

    def newton(multiplier: jax.Array) -> jax.Array:
        y = shrunk(multiplier)
        square = _tree.dot(y, y)
        slope = _tree.dot(y, jax.tree.map(lambda v, m: v / (m + multiplier), y, metric))
        step = (_tree.root(square) - 1) * _tree.ratio(square, slope)
        return jnp.maximum(multiplier + step, 0)

    # From here on no coordinate exceeds the radius, so no square overflows.
    lowest = _tree.largest(jax.tree.map(lambda p, m: jnp.abs(p) - m, numerator, metric))
    tolerance = 10 * float(jnp.finfo(radius.dtype).eps)
    multiplier = _solvers.monotone_newton(newton, jnp.maximum(lowest, 0), tolerance)
    return optax.tree.scale(radius, shrunk(multiplier))


@pytree
@dataclasses.dataclass(frozen=True)
class L2Ball(ConvexSet):
    """See `l2_ball`."""

    radius: ArrayLike
    center: Tree

    def radius_for(self, like: Tree) -> jax.Array:
        """The radius, in the dtype of `like`."""
        return jnp.asarray(self.radius, _tree.float_dtype(like))

    def center_for(self, like: Tree) -> Tree:
        """The center, with an entry for each leaf of `like`."""
        return broadcast_to_leaves("center", 0 if self.center is None else self.center, like)

    def _offset(self, x: Tree) -> Tree:
        return optax.tree.sub(x, self.center_for(x))

    def contains(self, x: Tree) -> jax.Array:
        tolerance, x = relative_tolerance(x), _tree.widen(x)
        # Far from the origin, the coordinates themselves are coarse.
        allowance = tolerance * (self.radius + _tree.norm(x) / 50)
        return _tree.norm(self._offset(x)) - allowance <= self.radius

    def linear_minimizer(self, gradient: Tree) -> Tree:
        gradient = _tree.widen(gradient)
        scale = -_tree.ratio(self.radius_for(gradient), _tree.norm(gradient))
        return optax.tree.add_scale(self.center_for(gradient), scale, gradient)

    def diameter(self, like: Tree) -> jax.Array:
        return 2 * self.radius_for(like)

    def max_distance(self, x: Tree) -> jax.Array:
        return self.radius_for(x) + _tree.norm(self._offset(x))

    def extent(self, like: Tree) -> jax.Array:
        return self.radius_for(like) + _tree.max_norm(self.center_for(like))

    def inradius(self, like: Tree) -> jax.Array:
        return self.radius_for(like)

    def inset(self, x: Tree, margin: jax.Array) -> Tree:
        return L2Ball(self.radius_for(x) - margin, self.center).project(x)

    def locate(self, x: Tree) -> Scalars:
        """A unit, and the distance from the center as a multiple of it.

        It adds up the squares in two fixed units, which is quicker than finding the largest
        coordinate first. In the radius's own, they underflow only far inside the ball.
        """
        offset, radius = self._offset(x), jax.lax.stop_gradient(self.radius_for(x))
        info = jnp.finfo(radius.dtype)
        near = jnp.minimum(radius, 1 / info.tiny)
        far = 2.0 ** (info.maxexp // 2 + 14) * jnp.minimum(radius * 2**20, 1)

        def squares(unit: jax.Array) -> jax.Array:
            # The clip changes no value, but stops XLA from squaring before it scales.
            scaled = (jnp.clip(v / unit, info.min, info.max) for v in jax.tree.leaves(offset))
            return _tree.total([v**2 for v in scaled])

        fits = (square := squares(near)) < jnp.inf
        return jnp.where(fits, near, far), _tree.root(jnp.where(fits, square, squares(far)))

    def place(self, x: Tree, multipliers: Scalars) -> Tree:
        radius, (unit, distance) = self.radius_for(x), multipliers
        # A step at a time, since any product of these three may underflow.
        direction = optax.tree.scale(
            _tree.ratio(1, distance), optax.tree.scale(_tree.ratio(1, unit), self._offset(x))
        )
        rescaled = optax.tree.add_scale(self.center_for(x), radius, direction)
        return optax.tree.where(unit * distance <= radius, x, rescaled)

    @jax.jit
    def project_diagonal(self, x: Tree, metric: Tree) -> Tree:
        offset = _shrink(self._offset(x), self.solvable(metric), self.radius_for(x))
        return optax.tree.add(self.center_for(x), offset)

    @jax.jit
    def project_full(self, x: jax.Array, metric: jax.Array, near: Tree) -> jax.Array:
        origin = optax.tree.zeros_like(near)
        center = ravel_pytree(optax.tree.add(origin, self.center_for(near)))[0]
        radius, offset = self.radius_for(x), x - center
        metric = metric / jax.lax.stop_gradient(jnp.max(jnp.diag(metric)))
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(metric))
        y = vectors @ _shrink(offset @ vectors, self.solvable(values), radius)

        # Equal eigenvalues have no derivative, so that comes from the conditions of optimality.
        def newton(guess: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            y, multiplier = guess
            errors = jnp.r_[metric @ (y - offset) + multiplier * y, (y @ y - radius**2) / 2]
            shifted = metric + multiplier * jnp.eye(y.size, dtype=y.dtype)
            system = jnp.block([[shifted, y[:, None]], [y[None], jnp.zeros((1, 1), y.dtype)]])
            step = jnp.linalg.solve(system, errors)
            return y - step[:-1], multiplier - step[-1]

        return center + _solvers.implicit((y, y @ metric @ (offset - y) / radius**2), newton)[0]


def l2_ball(radius: ArrayLike = 1.0, center: Tree | None = None) -> L2Ball:
    """The points within Euclidean distance `radius` of `center`.

    Args:
        radius: A positive number.
        center: A number or a tree shaped like the params. The default is the origin.

    Examples:
        >>> print(domains.l2_ball().project(jnp.array([3.0, 4.0])))
        [0.6 0.8]
    """
    _checks.positive("radius", radius)
    if center is not None:
        check_numbers("center", center, infinite=False)
    return L2Ball(*frozen((radius, center)))
