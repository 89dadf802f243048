"""Bregman projections for a φ that is a sum of one function of each coordinate."""

import abc

import jax
import jax.numpy as jnp
import optax
from jax import lax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _solvers
from mgd_jax.domains._ball import L2Ball
from mgd_jax.domains._base import ConvexSet
from mgd_jax.domains._custom import Custom
from mgd_jax.domains._simplex import MassBounded
from mgd_jax.regularizers._base import MirrorMap


class Separable(MirrorMap):
    """φ(x) = Σ f(xᵢ), where the inverse of f′ is its own second derivative."""

    @abc.abstractmethod
    def slope(self, x: jax.Array) -> jax.Array:
        """f′(x)."""

    @abc.abstractmethod
    def inverse(self, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The x with f′(x) = dual, and its derivative with respect to `dual`."""

    @abc.abstractmethod
    def scalar_divergence(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The divergence of f."""

    @abc.abstractmethod
    def overestimate(self, theta: jax.Array, weight: jax.Array) -> jax.Array:
        """A u just past the root of u + weight·inverse(u) = theta."""

    def divergence(self, x: Tree, y: Tree) -> jax.Array:
        return _tree.total(jax.tree.map(self.scalar_divergence, _tree.widen(x), _tree.widen(y)))

    def to_dual(self, x: Tree) -> Tree:
        return jax.tree.map(self.slope, _tree.widen(x))

    def from_dual(self, dual: Tree) -> Tree:
        """The inverse of `to_dual`."""
        return jax.tree.map(lambda u: self.inverse(u)[0], dual)

    def uses_max_norm(self, domain: ConvexSet) -> bool:
        return isinstance(domain, MassBounded)

    def proximal_dual(self, theta: Tree, center: Tree, weight: jax.Array) -> Tree:
        """∇φ at the x that minimizes φ(x) − ⟨theta, x⟩ + weight/2·‖x − center‖²."""

        def solve(target: jax.Array) -> jax.Array:
            def halley(dual: jax.Array) -> jax.Array:
                x, derivative = self.inverse(dual)
                slope = 1 + weight * derivative
                step = (dual + weight * x - target) / slope
                return dual - step / (1 - step * (weight * x / slope) / 2)

            # The guess is within 3 of the root, and each step triples the correct digits.
            dual = self.overestimate(target, weight)
            for _ in range(3 if target.dtype == jnp.float32 else 4):
                dual = halley(dual)
            return _solvers.implicit(dual, halley)

        return jax.tree.map(solve, optax.tree.add_scale(theta, weight, center))

    def dual_on_ball(self, theta: Tree, ball: L2Ball, weight: jax.Array) -> Tree:
        """∇φ at the projection on a ball, given `weight_on_ball`."""
        return self.proximal_dual(theta, ball.center_for(theta), weight)

    def weight_on_ball(self, theta: Tree, ball: L2Ball) -> jax.Array:
        """The least weight at which `proximal_dual` gives a point of the ball."""
        radius, center = ball.radius_for(theta), ball.center_for(theta)
        tolerance = float(jnp.finfo(radius.dtype).eps) ** 0.5 / 2

        max_increase = (1 + _tree.norm(theta)) / radius

        def newton(weight: jax.Array) -> tuple[jax.Array, jax.Array]:
            """A step on radius/‖x − center‖ = 1, which is nearly linear in the weight."""
            dual = self.proximal_dual(theta, center, weight)
            offset = optax.tree.sub(self.from_dual(dual), center)
            offset = optax.tree.scale(1 / radius, offset)

            def response(u: jax.Array, y: jax.Array) -> jax.Array:
                derivative = self.inverse(u)[1]
                return y * derivative / (1 + weight * derivative)

            square = _tree.dot(offset, offset)
            slope = _tree.dot(offset, jax.tree.map(response, dual, offset))
            excess = _tree.root(square) - 1
            # Where every coordinate has underflowed, the slope says nothing.
            step = jnp.minimum(excess * _tree.ratio(square, slope), weight + max_increase)
            step = jnp.where((slope == 0) & (excess > 0), weight + max_increase, step)
            return jnp.maximum(weight + step, 0), jnp.abs(excess) > tolerance

        def overshoot(t: jax.Array, c: jax.Array) -> jax.Array:
            return t - jnp.clip(t, self.slope(c - radius), self.slope(c + radius))

        # From this weight on every coordinate is within the radius, so none overflows.
        lowest = _tree.norm(jax.tree.map(overshoot, theta, center)) / radius
        return _solvers.safeguarded_newton(newton, lowest)

    def on_box(self, theta: Tree, lower: Tree, upper: Tree) -> Tree:
        """The projection on a box, which clips each coordinate."""

        def clip(t: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            caps = lax.stop_gradient((self.slope(low) - 1, self.slope(high) + 1))
            return jnp.clip(self.inverse(jnp.clip(t, *caps))[0], low, high)

        return jax.tree.map(clip, theta, lower, upper)

    def on_custom(self, theta: Tree, domain: Custom) -> Tree:
        """The projection on a user's domain."""

        def proximal(center: Tree, weight: jax.Array) -> Tree:
            return self.from_dual(self.proximal_dual(theta, center, weight))

        return domain.minimize(proximal, optax.tree.zeros_like(theta))
