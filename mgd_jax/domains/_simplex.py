"""The simplex and the ℓ₁ ball, whose projections subtract one threshold."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree, frozen, pytree
from mgd_jax._core._types import Scalars
from mgd_jax._numerics import _solvers
from mgd_jax.domains import _active_set
from mgd_jax.domains._base import ConvexSet, normalize_metric, relative_tolerance


def _solve_on_support(values: Tree, widths: Tree, mass: ArrayLike, cut: ArrayLike) -> jax.Array:
    """The τ with Σ widths·(values − τ) = mass, over the values at or above `cut`."""
    kept = jax.tree.map(lambda b, w: jnp.where(b >= cut, w, 0), values, widths)
    filled = jax.tree.map(lambda b, w: jnp.where(b >= cut, b * w, 0), values, widths)
    return (_tree.total(filled) - mass) / _tree.total(kept)


def _lower(values: Tree, amount: jax.Array) -> Tree:
    return jax.tree.map(lambda value: value - amount, values)


def _threshold(values: Tree, widths: Tree, mass: ArrayLike) -> tuple[jax.Array, ...]:
    """Solves Σ widths·max(values − τ, 0) = mass, by Michelot's method.

    τ is returned as three terms to subtract in turn. In float32 their sum would lose
    the answer next to a value of 1e6, or across thousands of small coordinates.
    """
    top = lax.stop_gradient(_tree.largest(values))
    values = _lower(values, top)
    # The top coordinate holds at most the whole mass, and no width is below 1.
    lowest = -jnp.asarray(mass, top.dtype)
    solve = functools.partial(_solve_on_support, values, widths, mass)
    cut = lax.stop_gradient(_solvers.monotone_newton(solve, lowest))
    return top, cut, _solve_on_support(_lower(values, cut), widths, mass, 0)


def _soft_threshold(values: Tree, threshold: tuple[jax.Array, ...]) -> Tree:
    top, cut, rest = threshold
    heights = _lower(_lower(values, top), cut)
    return jax.tree.map(lambda h: jnp.where((h < 0) | (h < rest), 0, h - rest), heights)


def _unit_widths(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.ones((), leaf.dtype), x)


def _project_diagonal(x: Tree, metric: Tree, mass: ArrayLike) -> Tree:
    """Projects in a metric whose largest entry is 1."""
    values, widths = optax.tree.mul(x, metric), jax.tree.map(jnp.reciprocal, metric)
    top, cut, rest = _threshold(values, widths, mass)
    # A wide coordinate magnifies the rounding in τ, so settle the support once more.
    values = _lower(_lower(values, top), cut)
    rest = _solvers.monotone_newton(
        functools.partial(_solve_on_support, values, widths, mass), rest
    )
    return jax.tree.map(lambda h, w: w * jax.nn.relu(h), _lower(values, rest), widths)


def share_among_largest(scores: Tree) -> Tree:
    """A point of the simplex, spread evenly over the coordinates with the top score."""
    top = _tree.largest(scores)
    chosen = jax.tree.map(lambda s: jnp.where(s < top, 0, jnp.ones_like(s)), scores)
    return optax.tree.scale(1 / _tree.total(chosen), chosen)


class MassBounded(ConvexSet):
    """A set on which the ℓ₁ norm is at most `mass`."""

    def mass(self, like: Tree) -> jax.Array:
        """The largest ℓ₁ norm of a point, in the dtype of `like`."""
        return jnp.asarray(getattr(self, "radius", 1), _tree.float_dtype(like))

    def extent(self, like: Tree) -> jax.Array:
        return self.mass(like)

    def solvable(self, metric: Tree) -> Tree:
        # The threshold's rounding error is divided by the least entry.
        return normalize_metric(metric, jnp.finfo(_tree.float_dtype(metric)).eps ** 0.6)


@pytree
@dataclasses.dataclass(frozen=True)
class Simplex(MassBounded):
    """See `simplex`."""

    sums_to_one = True

    def contains(self, x: Tree) -> jax.Array:
        tolerance, x = relative_tolerance(x), _tree.widen(x)
        sums_to_one = jnp.abs(_tree.total(x) - 1) <= tolerance
        return sums_to_one & (_tree.smallest(x) >= -tolerance)

    def linear_minimizer(self, gradient: Tree) -> Tree:
        return share_among_largest(optax.tree.scale(-1, _tree.widen(gradient)))

    def diameter(self, like: Tree) -> jax.Array:
        return jnp.sqrt(2 * self.mass(like))

    def max_distance(self, x: Tree) -> jax.Array:
        return _tree.root(jnp.maximum(1 - 2 * _tree.smallest(x) + _tree.dot(x, x), 0))

    def inradius(self, like: Tree) -> jax.Array:
        size = _tree.size(like)
        return self.mass(like) / (size * max(size - 1, 1)) ** 0.5

    def inset(self, x: Tree, margin: jax.Array) -> Tree:
        size = _tree.size(x)
        floor = margin * (1 - 1 / size) ** 0.5
        mass = 1 - size * floor
        shares = self.project(optax.tree.scale(1 / mass, _lower(x, floor)))
        return _lower(optax.tree.scale(mass, shares), -floor)

    @jax.jit
    def locate(self, x: Tree) -> Scalars:
        return _threshold(x, _unit_widths(x), 1)

    def place(self, x: Tree, multipliers: Scalars) -> Tree:
        return _soft_threshold(x, multipliers)

    @jax.jit
    def project_diagonal(self, x: Tree, metric: Tree) -> Tree:
        return _project_diagonal(x, self.solvable(metric), 1)

    @jax.jit
    def project_full(self, x: jax.Array, metric: jax.Array, near: Tree) -> jax.Array:
        start = ravel_pytree(near)[0]
        return _active_set.minimize(metric, x, start, 0, jnp.inf, mass=1)


@pytree
@dataclasses.dataclass(frozen=True)
class L1Ball(MassBounded):
    """See `l1_ball`. Outside it, the magnitudes are projected on a simplex."""

    radius: ArrayLike

    def contains(self, x: Tree) -> jax.Array:
        return _tree.l1_norm(_tree.widen(x)) <= self.radius * (1 + relative_tolerance(x))

    def linear_minimizer(self, gradient: Tree) -> Tree:
        gradient = _tree.widen(gradient)
        shares = share_among_largest(jax.tree.map(jnp.abs, gradient))
        mass = self.mass(gradient)
        return jax.tree.map(lambda s, g: -mass * s * jnp.sign(g), shares, gradient)

    def diameter(self, like: Tree) -> jax.Array:
        return 2 * self.mass(like)

    def max_distance(self, x: Tree) -> jax.Array:
        mass = self.mass(x)
        return jnp.sqrt(mass * (mass + 2 * _tree.max_norm(x)) + _tree.dot(x, x))

    def inradius(self, like: Tree) -> jax.Array:
        return self.mass(like) / _tree.size(like) ** 0.5

    def inset(self, x: Tree, margin: jax.Array) -> Tree:
        return L1Ball(self.mass(x) - margin * _tree.size(x) ** 0.5).project(x)

    @jax.jit
    def locate(self, x: Tree) -> Scalars:
        sizes, mass = jax.tree.map(jnp.abs, x), self.mass(x)
        return _tree.total(sizes) <= mass, _threshold(sizes, _unit_widths(x), mass)

    def place(self, x: Tree, multipliers: Scalars) -> Tree:
        inside, threshold = multipliers
        sizes = _soft_threshold(jax.tree.map(jnp.abs, x), threshold)
        return signed_unless(inside, x, sizes)

    @jax.jit
    def project_diagonal(self, x: Tree, metric: Tree) -> Tree:
        sizes, mass = jax.tree.map(jnp.abs, x), self.mass(x)
        shrunk = _project_diagonal(sizes, self.solvable(metric), mass)
        return signed_unless(_tree.total(sizes) <= mass, x, shrunk)

    @jax.jit
    def project_full(self, x: jax.Array, metric: jax.Array, near: Tree) -> jax.Array:
        # y = y⁺ − y⁻, with (y⁺, y⁻) on a simplex of twice the dimension.
        def split(y: jax.Array) -> jax.Array:
            return jnp.maximum(jnp.concatenate([y, -y]), 0)

        doubled = jnp.block([[metric, -metric], [-metric, metric]])
        start, mass = split(self.project(x)), self.mass(x)
        parts = _active_set.minimize(doubled, split(x), start, 0, jnp.inf, mass=mass)
        return parts[: x.size] - parts[x.size :]


def signed_unless(inside: jax.Array, x: Tree, sizes: Tree) -> Tree:
    """`x` if it is `inside` the ℓ₁ ball, and otherwise `sizes` with its signs."""
    return jax.tree.map(lambda v, s: jnp.where(inside, v, jnp.sign(v) * s), x, sizes)


def simplex() -> Simplex:
    """The points whose coordinates are non-negative and sum to 1.

    Examples:
        >>> print(domains.simplex().project(jnp.array([0.5, -0.2, 0.7])))
        [0.4 0.  0.6]
    """
    return Simplex()


def l1_ball(radius: ArrayLike = 1.0) -> L1Ball:
    """The points whose magnitudes sum to at most `radius`.

    Examples:
        >>> print(domains.l1_ball().project(jnp.array([1.0, -0.5])))
        [ 0.75 -0.25]
    """
    _checks.positive("radius", radius)
    return L1Ball(frozen(radius))
