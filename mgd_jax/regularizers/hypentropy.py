"""Hypentropy, which runs from the entropy to the quadratic as β grows."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree, pytree
from mgd_jax._core._types import Scalars
from mgd_jax._numerics import _branching, _solvers, _special
from mgd_jax.domains._ball import L2Ball
from mgd_jax.domains._base import ConvexSet, Domain
from mgd_jax.domains._box import Box
from mgd_jax.domains._custom import Custom, as_convex_set
from mgd_jax.domains._simplex import L1Ball, MassBounded, Simplex, signed_unless
from mgd_jax.regularizers._separable import Separable

_WORTH_A_BRANCH = 1024


def _top(theta: Tree) -> jax.Array:
    return lax.stop_gradient(_tree.largest(theta))


def _drops(theta: Tree, top: jax.Array) -> Tree:
    """top − θ, capped far outside any support so that its exponential is finite."""
    cap = math.log(float(jnp.finfo(top.dtype).max)) - 4
    return jax.tree.map(lambda t: jnp.minimum(top - t, cap), theta)


@pytree
@dataclasses.dataclass(frozen=True)
class Hypentropy(Separable):
    """See `hypentropy`."""

    beta: ArrayLike

    @property
    def label(self) -> str:
        known = not _checks.is_traced(self.beta)
        return f"hypentropy({self.beta:.3g})" if known else "hypentropy"

    def _beta(self, like: Tree) -> jax.Array:
        return jnp.asarray(self.beta, _tree.float_dtype(like))

    def slope(self, x: jax.Array) -> jax.Array:
        return _special.arcsinh(x / self._beta(x))

    def rebuilt_anchor(
        self, start: Callable[[], Tree], floor: jax.Array, size: int, largest: jax.Array
    ) -> Tree:
        beta = self._beta(floor)
        if floor.dtype != jnp.float32 or size < _WORTH_A_BRANCH:
            return self.to_dual(start())

        def by_series() -> Tree:
            return jax.tree.map(lambda x: _special.arcsinh_near_zero(x * (1 / beta)), start())

        # In many dimensions, a point of a bounded domain seldom has a coordinate as large as β.
        is_far = _branching.in_any_lane(largest >= _special.ARCSINH_RADIUS * beta)
        return lax.cond(is_far, lambda: self.to_dual(start()), by_series)

    def inverse(self, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        # One expm1 gives both sinh and cosh, and keeps sinh accurate near 0.
        sign = jnp.where(dual < 0, -1, 1).astype(dual.dtype)
        grown = _special.expm1(sign * dual)
        shrunk = 1 / (1 + grown)
        sinh, beta = grown * (1 + shrunk) / 2, self._beta(dual)
        return beta * sign * sinh, beta * (sinh + shrunk)

    def scalar_divergence(self, x: jax.Array, y: jax.Array) -> jax.Array:
        beta = self._beta(x)
        lengths = jnp.hypot(x, beta) + jnp.hypot(y, beta)
        return x * (self.slope(x) - self.slope(y)) - (x - y) * (x + y) / lengths

    def overestimate(self, theta: jax.Array, weight: jax.Array) -> jax.Array:
        size, scaled_weight = jnp.abs(theta), weight * self._beta(theta)
        steep = jnp.log1p(2 * _tree.ratio(size, scaled_weight, jnp.inf))
        return jnp.sign(theta) * jnp.minimum(size / (1 + scaled_weight), steep)

    def value(self, x: Tree) -> jax.Array:
        x = _tree.widen(x)
        beta = self._beta(x)
        return _tree.total(jax.tree.map(lambda v: v * self.slope(v) - jnp.hypot(v, beta), x))

    def to_primal(self, theta: Tree, domain: Domain) -> Tree:
        theta, convex_set = _tree.widen(theta), as_convex_set(domain)
        if isinstance(convex_set, Custom):
            return self.on_custom(theta, convex_set)
        return self._project(theta, convex_set)

    @jax.jit
    def _project(self, theta: Tree, domain: ConvexSet) -> Tree:
        if not isinstance(domain, Simplex):
            return self.place(theta, domain, self.locate(theta, domain))
        # In a plain scan, XLA splits our longer kernel over threads, and then JAX's is the quicker.
        gaps = jax.tree.map(jnp.expm1, _drops(theta, _top(theta)))
        return self._from_threshold(gaps, self._threshold(gaps, domain.mass(theta)))

    def locate(self, theta: Tree, domain: ConvexSet, guess: Scalars = None) -> Scalars:
        match domain:
            case Simplex():
                return self._locate_on_simplex(theta, domain.mass(theta), guess)
            case L1Ball():
                return self._locate_on_simplex(
                    jax.tree.map(jnp.abs, theta), domain.mass(theta), guess
                )
            case L2Ball():
                return self.weight_on_ball(theta, domain)
        return None

    def place(self, theta: Tree, domain: ConvexSet, multipliers: Scalars) -> Tree:
        match domain:
            case Simplex():
                return self._place_on_simplex(theta, multipliers)
            case L1Ball():
                mass = domain.mass(theta)
                sides = (jax.tree.map(lambda _, s=s: s * mass, theta) for s in (-2, 2))
                free = self.on_box(theta, *sides)
                sizes = self._place_on_simplex(jax.tree.map(jnp.abs, theta), multipliers)
                return signed_unless(_tree.l1_norm(free) <= mass, free, sizes)
            case L2Ball():
                return self.from_dual(self.dual_on_ball(theta, domain, multipliers))
            case Box():
                return self.on_box(theta, *domain.sides(theta))
        return self.to_primal(theta, domain)

    def _locate_on_simplex(self, theta: Tree, mass: jax.Array, guess: Scalars) -> Scalars:
        """max θ, and the `_threshold`. `guess` is such a pair for an earlier θ."""
        top = _top(theta)
        near = None if guess is None else jnp.expm1(top - guess[0] + jnp.log1p(guess[1]))
        return top, self._threshold(jax.tree.map(_special.expm1, _drops(theta, top)), mass, near)

    def _place_on_simplex(self, theta: Tree, multipliers: Scalars) -> Tree:
        top, threshold = multipliers
        return self._from_threshold(jax.tree.map(_special.expm1, _drops(theta, top)), threshold)

    def _threshold(self, gaps: Tree, mass: jax.Array, guess: jax.Array | None = None) -> jax.Array:
        """The threshold at which x = max(β·sinh(θ − λ), 0) has Σx = mass.

        In terms of gap = expm1(max θ − θ) and threshold = expm1(max θ − λ), the support is gap ≤
        threshold, and on it Σx = mass is a quadratic in the threshold. Every sum in that has terms
        of one sign, so it keeps its precision for large β and small.
        """
        total = mass / self._beta(gaps)  # Σ sinh(θ − λ) over the support.
        # There, the top coordinate alone has all the mass: expm1(arcsinh(mass/β)).
        upper_bound = lax.stop_gradient(total + total * (total / (1 + jnp.hypot(1, total))))

        def solve_on_support(threshold: jax.Array) -> jax.Array:
            near = jax.tree.map(lambda u: jnp.where(u > threshold, 0, 1 / (1 + u)), gaps)
            far = jax.tree.map(lambda u: jnp.where(u > threshold, 0, u + u / (1 + u)), gaps)
            # threshold² + 2·half·threshold = constant
            count = _tree.total(near)
            half, constant = 1 - total / count, (2 * total + _tree.total(far)) / count
            wide = jnp.hypot(half, jnp.sqrt(constant)) + jnp.abs(half)
            return jnp.where(half > 0, constant / wide, wide)

        if guess is not None:  # From any support, one step lands at or beyond the root.
            near = jnp.fmin(jnp.maximum(guess, 0), upper_bound)
            upper_bound = jnp.fmin(solve_on_support(near), upper_bound)
        return -_solvers.monotone_newton(lambda low: -solve_on_support(-low), -upper_bound)

    def _from_threshold(self, gaps: Tree, threshold: jax.Array) -> Tree:
        beta = self._beta(gaps)

        def coordinate(u: jax.Array) -> jax.Array:
            x = beta / 2 * (threshold - u) * (1 / (1 + u) + 1 / (1 + threshold))
            return jnp.where(u > threshold, 0, x)

        return jax.tree.map(coordinate, gaps)

    def rate_scale(self, start: Tree, domain: ConvexSet, floor: jax.Array) -> jax.Array:
        beta, size = self._beta(start), _tree.size(start)
        extent, zero = domain.extent(start), jnp.zeros_like(beta)
        if not isinstance(domain, MassBounded):
            # The divergence is largest for a move spread over every coordinate.
            largest = size * self.scalar_divergence(domain.max_distance(start) / size**0.5, zero)
            return _tree.root(largest / jnp.hypot(extent, beta))
        # One coordinate takes all the mass, and the rest, none above `top`, drop to 0.
        top = _tree.max_norm(start)
        lowest = _tree.smallest(start) if isinstance(domain, Simplex) else -top
        emptied = _tree.ratio(_tree.l1_norm(start), top) * self.scalar_divergence(zero, top)
        largest = (
            self.scalar_divergence(extent, lowest) - self.scalar_divergence(zero, lowest) + emptied
        )
        return _tree.root(jnp.maximum(largest, 0) / (extent + beta * size))


def hypentropy(beta: ArrayLike) -> Hypentropy:
    """φ(x) = Σ x·arcsinh(x/β) − √(x² + β²).

    Its updates multiply coordinates much larger than β and add to smaller ones, and
    unlike the entropy it allows negative coordinates.

    Args:
        beta: A positive number.

    Examples:
        >>> theta = jnp.array([1.5, -0.5, 0.25, 2.0])
        >>> print(regularizers.hypentropy(0.25).to_primal(theta, domains.simplex()))
        [0.3622 0.     0.     0.6378]

    Ghai, Hazan and Singer (2019), Exponentiated Gradient Meets Gradient Descent.
    """
    _checks.positive("beta", beta)
    return Hypentropy(beta)
