"""Bregman projections for φ(x) = Σ f(xᵢ), from the derivatives of any strictly convex f.

Each built-in domain is a box and at most one constraint. Given that constraint's multiplier m, each
coordinate solves f′(x) + m·∂c(x) = θ alone, with c the constraint, and an outer search finds m.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _solvers
from mgd_jax._numerics._bracketing import Evaluation, bracketed_newton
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

    function: Callable[[jax.Array], ArrayLike]

    def value(self, x: jax.Array) -> jax.Array:
        """f of each entry."""
        return self._each(self.function, x)

    def slope(self, x: jax.Array) -> jax.Array:
        """f′ of each entry."""
        return self._each(jax.grad(self.function), x)

    def curvature(self, x: jax.Array) -> jax.Array:
        """f″ of each entry."""
        return jax.jvp(self.slope, (x,), (jnp.ones_like(x),))[1]

    def _each(self, function: Callable[[jax.Array], ArrayLike], x: jax.Array) -> jax.Array:
        return jnp.asarray(jnp.vectorize(function)(x), x.dtype)

    def is_defined(self, x: jax.Array) -> jax.Array:
        """Whether f and f′ are finite."""
        return jnp.isfinite(self.value(x)) & jnp.isfinite(self.slope(x))

    def inner_point(self, dtype: jnp.dtype) -> jax.Array:
        """A point at which f is defined, which tells the two sides of its interval apart."""
        probes = jnp.asarray(PROBES, dtype)
        return probes[jnp.argmax(self.is_defined(probes))]

    def residual(
        self, x: jax.Array, theta: jax.Array, weight: ArrayLike, center: ArrayLike
    ) -> Evaluation:
        """f′(x) + weight·(x − center) − θ."""
        slope, proximal = self.slope(x), weight * (x - center)
        side = jnp.where(x < self.inner_point(x.dtype), -jnp.inf, jnp.inf)
        value = jnp.where(self.is_defined(x), slope + proximal - theta, side + 0 * theta)
        noise = jnp.finfo(x.dtype).eps * (jnp.abs(slope) + jnp.abs(proximal) + jnp.abs(theta))
        return Evaluation(value, self.curvature(x) + weight, noise)

    def solve(
        self, theta: Tree, weight: ArrayLike, center: Tree, sides: Sequence[Tree], guess: Tree
    ) -> Tree:
        """The x between the `sides` that minimizes φ(x) − ⟨θ, x⟩ + weight/2·‖x − center‖²."""

        def evaluate(x: Tree, _: None = None) -> tuple[Tree, None]:
            return jax.tree.map(
                lambda v, t, c: self.residual(v, t, weight, c), x, theta, center
            ), None

        def sign(x: Tree) -> Tree:
            return jax.tree.map(lambda _, residual: residual.value, x, evaluate(x)[0])

        # A root beyond a side closes the bracket on that side at once.
        low, high = (
            jax.tree.map(lambda t, s: jnp.zeros_like(t) + s, theta, side) for side in sides
        )
        low, high = (
            jax.tree.map(lambda at, a, b: jnp.where(at <= 0, b, a), sign(high), low, high),
            jax.tree.map(lambda at, a, b: jnp.where(at >= 0, a, b), sign(low), low, high),
        )
        return bracketed_newton(evaluate, guess, low, high, None)[0]


class _Problem(NamedTuple):
    """θ, the `sides` of a box, and Σ (linear·x + square/2·(x − center)²) ≤ `bound`.

    The multiplier is at least `least`, and above that the constraint is active. θ has taken in any
    large part of it, which would round away the rest.
    """

    theta: Tree
    sides: tuple[Tree, Tree]
    linear: Tree
    square: int
    center: Tree
    bound: jax.Array | float
    least: jax.Array | float

    def normal(self, x: Tree) -> Tree:
        """The gradient of the constraint function at `x`."""
        return jax.tree.map(lambda v, a, c: a + self.square * (v - c), x, self.linear, self.center)

    def constraint(self, x: Tree) -> jax.Array:
        """The constraint function, c(x) = Σ (linear·x + square/2·(x − center)²)."""
        offset = optax.tree.sub(x, self.center)
        return _tree.dot(self.linear, x) + self.square / 2 * _tree.dot(offset, offset)


def _on_l1_ball(curve: Curve, theta: Tree, mass: jax.Array) -> _Problem:
    """The sign of each coordinate is known, and given the signs the constraint is linear."""

    def sign(t: jax.Array) -> jax.Array:
        return jnp.where(curve.residual(0 * mass, t, 0, 0).value > 0, -1, 1).astype(t.dtype)

    def beyond(t: jax.Array, s: jax.Array) -> jax.Array:
        return -s * curve.residual(s * mass, t, 0, 0).value

    signs = jax.tree.map(sign, theta)
    shift = jax.lax.stop_gradient(jax.nn.relu(_tree.largest(jax.tree.map(beyond, theta, signs))))
    low, high = (jax.tree.map(lambda s, e=end: mass * (s + e), signs) for end in (-1, 1))
    shifted, zeros = optax.tree.add_scale(theta, -shift, signs), optax.tree.zeros_like(theta)
    return _Problem(shifted, (low, high), signs, 0, zeros, mass, -shift)


def _pose(curve: Curve, theta: Tree, domain: ConvexSet) -> _Problem:
    far, zeros = _farthest(theta), optax.tree.zeros_like(theta)

    def plus(tree: Tree, value: ArrayLike) -> Tree:
        return jax.tree.map(lambda leaf: leaf + value, tree)

    match domain:
        case Simplex():
            shifted = plus(theta, -jax.lax.stop_gradient(_tree.largest(theta)))
            return _Problem(shifted, (zeros, plus(zeros, 2)), plus(zeros, 1), 0, zeros, 1, -far)
        case L1Ball():
            return _on_l1_ball(curve, theta, domain.mass(theta))
        case L2Ball():
            radius, center = domain.radius_for(theta), domain.center_for(theta)
            sides = plus(center, -2 * radius), plus(center, 2 * radius)
            return _Problem(theta, sides, zeros, 1, center, radius**2 / 2, 0)
    assert isinstance(domain, Box)
    sides = jax.tree.map(lambda side: jnp.clip(side, -far, far), domain.sides(theta))
    return _Problem(theta, sides, zeros, 0, zeros, 0, 0)


def _sensitivity(curve: Curve, problem: _Problem, x: Tree, multiplier: jax.Array) -> Tree:
    """dx/dθ, which is 0 on a side of the box."""

    def one(v: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        is_free = (v > low) & (v < high)
        safe = jnp.where(is_free, v, curve.inner_point(v.dtype))
        curvature = curve.curvature(safe) + problem.square * multiplier
        return jnp.where(is_free & (curvature > 0), _tree.ratio(1, curvature), 0)

    return jax.tree.map(one, x, *problem.sides)


def _search(curve: Curve, problem: _Problem, domain: ConvexSet) -> tuple[Tree, jax.Array]:
    """The solution and its multiplier."""
    theta, bound, zero = (
        problem.theta,
        problem.bound,
        jnp.zeros((), _tree.float_dtype(problem.theta)),
    )
    noise = 4 * jnp.finfo(zero.dtype).eps

    def solve(multiplier: jax.Array, guess: Tree) -> Tree:
        shifted = optax.tree.add_scale(theta, -multiplier, problem.linear)
        return curve.solve(
            shifted, problem.square * multiplier, problem.center, problem.sides, guess
        )

    def evaluate(
        multiplier: jax.Array, aux: tuple[Tree, ...]
    ) -> tuple[Evaluation, tuple[Tree, ...]]:
        """`aux` holds the last point, and the last ones over and under the bound."""
        x = solve(multiplier, aux[0])
        normal, constraint = problem.normal(x), problem.constraint(x)
        fall = _tree.dot(
            normal, optax.tree.mul(normal, _sensitivity(curve, problem, x, multiplier))
        )
        aux = x, *optax.tree.where(constraint > bound, (x, aux[2]), (aux[1], x))
        if not problem.square:
            return Evaluation(1 - constraint / bound, fall / bound, noise), aux
        # The radius over the distance is nearly linear in the multiplier.
        ratio = jnp.sqrt(bound / jnp.maximum(constraint, noise * bound))
        return Evaluation(ratio - 1, ratio * fall / (2 * constraint), noise), aux

    guess = optax.tree.full_like(theta, curve.inner_point(zero.dtype))
    if isinstance(domain, Box):
        return solve(zero, guess), zero
    first, size = zero, _tree.size(theta)
    if isinstance(domain, Simplex):  # The multiplier at which the mean θ gives an even share.
        first = jnp.nan_to_num(
            _tree.total(theta) / size - curve.slope(zero + 1 / size), posinf=0, neginf=0
        )
    unseen = optax.tree.full_like(theta, jnp.nan)
    multiplier, (x, over, under) = bracketed_newton(
        evaluate, first, problem.least, _farthest(theta) ** 2, (guess, unseen, unseen)
    )
    # Where f is flat, the point jumps across the bound between two neighbouring multipliers.
    part = (bound - problem.constraint(under)) / (
        problem.constraint(over) - problem.constraint(under)
    )
    jumps = jnp.isfinite(part) & (jnp.abs(problem.constraint(x) - bound) > 4 * noise * bound)
    between = optax.tree.add_scale(under, part, optax.tree.sub(over, under))
    return optax.tree.where(jumps, between, x), multiplier


def _newton(
    curve: Curve, problem: _Problem, solution: tuple[Tree, jax.Array]
) -> tuple[Tree, jax.Array]:
    """A step on the conditions of optimality, from which the derivatives follow."""
    x, multiplier = solution
    sensitivity, normal = _sensitivity(curve, problem, x, multiplier), problem.normal(x)

    def moved(
        v: jax.Array, t: jax.Array, a: jax.Array, m: jax.Array, low: jax.Array, high: jax.Array
    ) -> jax.Array:
        slope = curve.slope(jnp.where(m > 0, v, curve.inner_point(v.dtype)))
        free = v - m * (slope + multiplier * a - t)
        return jnp.where(v <= low, low, jnp.where(v >= high, high, free))

    free = jax.tree.map(moved, x, problem.theta, normal, sensitivity, *problem.sides)
    response = optax.tree.mul(sensitivity, normal)
    excess = problem.constraint(x) + _tree.dot(normal, optax.tree.sub(free, x)) - problem.bound
    rise = jnp.where(
        multiplier > problem.least, _tree.ratio(excess, _tree.dot(normal, response)), 0
    )
    return optax.tree.add_scale(free, -rise, response), multiplier + rise


def project(curve: Curve, theta: Tree, domain: ConvexSet) -> Tree:
    """The point of `domain` that minimizes φ(x) − ⟨θ, x⟩, or NaN if there is none."""
    if isinstance(domain, Custom):
        sides = [jax.tree.map(lambda _, e=end: e * _farthest(theta), theta) for end in (-1, 1)]
        return domain.minimize(
            lambda center, weight: curve.solve(theta, weight, center, sides, center),
            optax.tree.zeros_like(theta),
        )
    problem = _pose(curve, theta, domain)
    found = _solvers.without_derivatives(lambda: _search(curve, problem, domain))
    x, multiplier = _solvers.implicit(found, functools.partial(_newton, curve, problem))

    # This takes the last rounding out of an active constraint.
    is_tight = (multiplier > problem.least) | isinstance(domain, Simplex)
    fit = jnp.where(is_tight, _tree.ratio(problem.bound, problem.constraint(x)), 1)
    fit = jax.lax.stop_gradient(fit ** (1 / (1 + problem.square)))
    on_edge = optax.tree.add_scale(problem.center, fit, optax.tree.sub(x, problem.center))
    # The domain may miss the interval of f, or φ may be too flat to hold a point against θ.
    has_failed = (jnp.abs(fit - 1) > 0.1) | (_tree.max_norm(x) > _farthest(theta) / 2)
    has_failed |= _tree.total(jax.tree.map(lambda v: ~jnp.isfinite(curve.value(v)), x)) > 0
    x = optax.tree.where(is_tight, on_edge, x)
    return jax.tree.map(lambda v: jnp.where(has_failed, jnp.nan, v), x)
