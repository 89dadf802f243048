"""Bregman projections for φ(x) = Σ f(xᵢ), from the derivatives of any strictly convex f.

Each stock domain is a box and at most one constraint. Given that constraint's multiplier m, each
coordinate solves f′(x) + m·pull(x) = θ alone, and an outer search finds m.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax import _solvers, _tree
from mgd_jax._bracketing import Reading, bracketed_newton
from mgd_jax._tree import Tree
from mgd_jax.domains._ball import L2Ball
from mgd_jax.domains._base import ConvexSet
from mgd_jax.domains._box import Box
from mgd_jax.domains._custom import Custom
from mgd_jax.domains._simplex import L1Ball, Simplex

_SIZES = np.r_[0.5, 2.0 ** np.arange(-10, 21, 0.5)]
PROBES = np.stack([_SIZES, -_SIZES], axis=1).ravel()


def _farthest(like: Tree) -> float:
    """The end of every search, whose square is still finite."""
    return float(jnp.finfo(_tree.float_dtype(like)).max) ** 0.48


@dataclasses.dataclass(frozen=True)
class Curve:
    """A convex function of a scalar, which is NaN or infinite outside an interval."""

    function: Callable[[jax.Array], Any]

    def value(self, x: jax.Array) -> jax.Array:
        """f of each entry."""
        return self._each(self.function, x)

    def slope(self, x: jax.Array) -> jax.Array:
        """f′ of each entry."""
        return self._each(jax.grad(self.function), x)

    def curvature(self, x: jax.Array) -> jax.Array:
        """f″ of each entry."""
        return jax.jvp(self.slope, (x,), (jnp.ones_like(x),))[1]

    def _each(self, function: Callable[..., Any], x: jax.Array) -> jax.Array:
        for _ in range(x.ndim):
            function = jax.vmap(function)
        return jnp.asarray(function(x), x.dtype)

    def is_defined(self, x: jax.Array) -> jax.Array:
        """Whether f and f′ are finite."""
        return jnp.isfinite(self.value(x)) & jnp.isfinite(self.slope(x))

    def inner_point(self, dtype: jnp.dtype) -> jax.Array:
        """A point at which f is defined, which tells the two sides of its interval apart."""
        probes = jnp.asarray(PROBES, dtype)
        return probes[jnp.argmax(self.is_defined(probes))]

    def reading(self, x: jax.Array, theta: Any, weight: Any, center: Any) -> Reading:
        """f′(x) + weight·(x − center) − θ."""
        slope, pull = self.slope(x), weight * (x - center)
        side = jnp.where(x < self.inner_point(x.dtype), -jnp.inf, jnp.inf)
        value = jnp.where(self.is_defined(x), slope + pull - theta, side + 0 * theta)
        noise = jnp.finfo(x.dtype).eps * (jnp.abs(slope) + jnp.abs(pull) + jnp.abs(theta))
        return Reading(value, self.curvature(x) + weight, noise)

    def solve(self, theta: Tree, weight: Any, center: Tree, sides: Any, guess: Tree) -> Tree:
        """The x between the `sides` that minimizes φ(x) − ⟨θ, x⟩ + weight/2·‖x − center‖²."""

        def read(x: Tree, _: None = None) -> tuple[Tree, None]:
            return jax.tree.map(
                lambda v, t, c: self.reading(v, t, weight, c), x, theta, center
            ), None

        def sign(x: Tree) -> Tree:
            return jax.tree.map(lambda _, reading: reading.value, x, read(x)[0])

        # A root beyond a side closes the bracket on that side at once.
        low, high = (
            jax.tree.map(lambda t, s: jnp.zeros_like(t) + s, theta, side) for side in sides
        )
        low, high = (
            jax.tree.map(lambda at, a, b: jnp.where(at <= 0, b, a), sign(high), low, high),
            jax.tree.map(lambda at, a, b: jnp.where(at >= 0, a, b), sign(low), low, high),
        )
        return bracketed_newton(read, guess, low, high, None)[0]


class _Constraint(NamedTuple):
    """A domain as the `sides` of a box, and Σ (linear·x + square/2·(x − center)²) ≤ `budget`.

    `bracket` holds the multiplier. If it starts below 0, the constraint is an equation.
    """

    sides: tuple[Tree, Tree]
    linear: Tree
    square: float
    center: Tree
    budget: Any
    bracket: tuple[Any, Any]

    def pull(self, x: Tree) -> Tree:
        return jax.tree.map(lambda v, a, c: a + self.square * (v - c), x, self.linear, self.center)

    def use(self, x: Tree) -> jax.Array:
        offset = optax.tree.sub(x, self.center)
        return _tree.total(optax.tree.mul(self.linear, x)) + self.square / 2 * _tree.dot(
            offset, offset
        )


def _constraint(curve: Curve, theta: Tree, domain: ConvexSet) -> _Constraint:
    far, zeros = _farthest(theta), optax.tree.zeros_like(theta)

    def full(value: Any) -> Tree:
        return jax.tree.map(lambda zero: zero + value, zeros)

    match domain:
        case Simplex():
            return _Constraint((zeros, full(2)), full(1), 0, zeros, 1, (-far, far))
        case L1Ball():
            mass, origin = domain.mass(theta), jnp.zeros((), _tree.float_dtype(theta))
            signs = jax.tree.map(
                lambda t: jnp.where(curve.reading(origin, t, 0, 0).value > 0, -1, 1).astype(
                    t.dtype
                ),
                theta,
            )
            low, high = (jax.tree.map(lambda s, e=end: mass * (s + e), signs) for end in (-1, 1))
            return _Constraint((low, high), signs, 0, zeros, mass, (0, far))
        case L2Ball():
            radius, center = domain.radius_for(theta), domain.center_for(theta)
            low, high = (optax.tree.add(center, full(end * radius)) for end in (-2, 2))
            return _Constraint((low, high), zeros, 1, center, radius**2 / 2, (0, far**2))
    assert isinstance(domain, Box)
    low, high = jax.tree.map(lambda side: jnp.clip(side, -far, far), domain.sides(theta))
    return _Constraint((low, high), zeros, 0, zeros, 0, (0, 0))


def _mobility(curve: Curve, limit: _Constraint, x: Tree, multiplier: jax.Array) -> Tree:
    """dx/dθ, which is 0 on a side of the box."""

    def one(v: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        is_free = (v > low) & (v < high)
        safe = jnp.where(is_free, v, curve.inner_point(v.dtype))
        stiffness = curve.curvature(safe) + limit.square * multiplier
        return jnp.where(is_free & (stiffness > 0), _tree.ratio(1, stiffness), 0)

    return jax.tree.map(one, x, *limit.sides)


def _search(curve: Curve, theta: Tree, domain: ConvexSet) -> tuple[Tree, jax.Array]:
    limit, dtype = _constraint(curve, theta, domain), _tree.float_dtype(theta)

    def solve(multiplier: Any, guess: Tree) -> Tree:
        shifted = optax.tree.add_scale(theta, -multiplier, limit.linear)
        return curve.solve(shifted, limit.square * multiplier, limit.center, limit.sides, guess)

    def read(multiplier: jax.Array, guess: Tree) -> tuple[Reading, Tree]:
        """On budget/use, for the ball under a root, which is nearly linear in the multiplier."""
        x = solve(multiplier, guess)
        pull, use = limit.pull(x), limit.use(x)
        fall = _tree.dot(pull, optax.tree.mul(pull, _mobility(curve, limit, x, multiplier)))
        noise = 4 * jnp.finfo(dtype).eps
        if not limit.square:
            return Reading(1 - use / limit.budget, fall / limit.budget, noise), x
        ratio = jnp.sqrt(limit.budget / jnp.maximum(use, noise * limit.budget))
        return Reading(ratio - 1, ratio * fall / (2 * use), noise), x

    zero, size = jnp.zeros((), dtype), _tree.size(theta)
    guess = jax.tree.map(lambda t: jnp.zeros_like(t) + curve.inner_point(dtype), theta)
    if isinstance(domain, Box):
        return solve(zero, guess), zero
    first = zero
    if isinstance(domain, Simplex):  # The level at which the mean θ gives an even share.
        first = jnp.nan_to_num(
            _tree.total(theta) / size - curve.slope(zero + 1 / size), posinf=0, neginf=0
        )
    multiplier, x = bracketed_newton(read, first, *limit.bracket, guess)
    return x, multiplier


def project(curve: Curve, theta: Tree, domain: ConvexSet) -> Tree:
    """The point of `domain` that minimizes φ(x) − ⟨θ, x⟩, or NaN if there is none."""
    if isinstance(domain, Custom):
        sides = [jax.tree.map(lambda _, e=end: e * _farthest(theta), theta) for end in (-1, 1)]
        return domain.minimize(
            lambda center, weight: curve.solve(theta, weight, center, sides, center),
            optax.tree.zeros_like(theta),
        )
    if isinstance(domain, Simplex):  # A common part would take the digits of the differences.
        top = jax.lax.stop_gradient(_tree.largest(theta))
        theta = jax.tree.map(lambda t: t - top, theta)
    limit = _constraint(curve, theta, domain)

    def newton(solution: Any) -> Any:
        """A step on the conditions of optimality, from which the derivatives follow."""
        x, multiplier = solution
        mobility, pull = _mobility(curve, limit, x, multiplier), limit.pull(x)

        def moved(
            v: jax.Array, t: jax.Array, a: jax.Array, m: jax.Array, low: Any, high: Any
        ) -> Any:
            slope = curve.slope(jnp.where(m > 0, v, curve.inner_point(v.dtype)))
            free = v - m * (slope + multiplier * a - t)
            return jnp.where(v <= low, low, jnp.where(v >= high, high, free))

        free = jax.tree.map(moved, x, theta, pull, mobility, *limit.sides)
        retreat = optax.tree.mul(mobility, pull)
        excess = limit.use(x) + _tree.dot(pull, optax.tree.sub(free, x)) - limit.budget
        is_tight = (multiplier > 0) | isinstance(domain, Simplex)
        rise = jnp.where(is_tight, _tree.ratio(excess, _tree.dot(pull, retreat)), 0)
        return optax.tree.add_scale(free, -rise, retreat), multiplier + rise

    found = _solvers.without_derivatives(lambda theta: _search(curve, theta, domain), theta)
    x, multiplier = _solvers.implicit(found, newton)
    use, is_tight = limit.use(x), (multiplier > 0) | isinstance(domain, Simplex)
    # With a flat f, the last digit of the multiplier leaves a visible part of the budget.
    shrink = jnp.where(is_tight, _tree.ratio(limit.budget, use, 1), 1) ** (1 / (1 + limit.square))
    on_edge = optax.tree.add_scale(
        limit.center, jax.lax.stop_gradient(shrink), optax.tree.sub(x, limit.center)
    )
    # The domain may miss the interval of f, or φ may be too flat to hold a point against θ.
    is_lost = (shrink < 0.5) | (_tree.max_norm(x) > _farthest(theta) / 2)
    is_lost |= _tree.total(jax.tree.map(lambda v: ~jnp.isfinite(curve.value(v)), x)) > 0
    return jax.tree.map(
        lambda v: jnp.where(is_lost, jnp.nan, v), optax.tree.where(is_tight, on_edge, x)
    )
