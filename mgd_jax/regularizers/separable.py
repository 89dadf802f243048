"""A regularizer from any strictly convex function of one coordinate."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._fingerprint import retraced
from mgd_jax._core._tree import Tree
from mgd_jax.domains._base import ConvexSet, Domain
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.domains._simplex import MassBounded, Simplex
from mgd_jax.regularizers._base import MirrorMap
from mgd_jax.regularizers._numeric import PROBES, Curve, project

_REMEDY = (
    "Add a multiple of x**2, or make it infinite outside an interval on which it is, as in "
    "jnp.where(x >= 0, x**3, jnp.inf)."
)


@dataclasses.dataclass(frozen=True)
class FromFunction(MirrorMap):
    """See `separable`."""

    curve: Curve

    @property
    def label(self) -> str:
        name = getattr(self.curve.function, "__name__", "<")
        return "separable" if name[0] == "<" else f"separable({name})"

    def value(self, x: Tree) -> jax.Array:
        return _tree.total(jax.tree.map(self._value, _tree.widen(x)))

    def _value(self, x: jax.Array) -> jax.Array:
        """f, with its limit at an end of its interval, where x·log x would give NaN."""
        info = jnp.finfo(x.dtype)
        inside = self._inside(x, info.eps * jnp.abs(x) + info.tiny)
        values = self.curve.value(jnp.where(jnp.isnan(self.curve.value(x)), inside, x))
        return jnp.where(jnp.isnan(values) & ~jnp.isnan(x), jnp.inf, values)

    def _inside(self, x: jax.Array, distance: ArrayLike) -> jax.Array:
        """`x`, or where f or f′ is not finite there, a point so much further in."""
        inward = jnp.sign(self.curve.inner_point(x.dtype) - x)
        return jnp.where(self.curve.is_defined(x), x, x + inward * distance)

    def _divergences(self, x: jax.Array, y: jax.Array) -> jax.Array:
        remainder = self._value(x) - self._value(y) - self.curve.slope(y) * (x - y)
        return jnp.where(x == y, 0, remainder)

    def divergence(self, x: Tree, y: Tree) -> jax.Array:
        return _tree.total(jax.tree.map(self._divergences, _tree.widen(x), _tree.widen(y)))

    def to_dual(self, x: Tree) -> Tree:
        return jax.tree.map(self.curve.slope, _tree.widen(x))

    def to_primal(self, theta: Tree, domain: Domain) -> Tree:
        solve = functools.partial(project, self.curve, domain=as_convex_set(domain))
        return retraced(solve, _tree.widen(theta))

    def anchor(self, start: Tree, floor: jax.Array) -> Tree:
        return self.to_dual(jax.tree.map(lambda x: self._inside(x, floor), start))

    def mirror(self, theta: Tree, domain: ConvexSet) -> tuple[Tree, Tree]:
        point = self.to_primal(theta, domain)
        info = jnp.finfo(_tree.float_dtype(point))

        def subgradient(x: jax.Array, own: jax.Array, wanted: jax.Array) -> jax.Array:
            """At a kink, the one nearest to θ. Any fixed one would hold the point there."""
            near = 8 * (info.eps * jnp.abs(x) + info.tiny)
            sides = (x - near, x + near)
            low, high = (
                jnp.where(self.curve.is_defined(v), self.curve.slope(v), own) for v in sides
            )
            is_kink = high - low > info.eps**0.5 * (jnp.abs(low) + jnp.abs(high))
            return jnp.where(is_kink, jnp.clip(wanted, low, high), own)

        return point, jax.tree.map(subgradient, point, self.anchor(point, info.eps**2), theta)

    def uses_max_norm(self, domain: ConvexSet) -> bool:
        return isinstance(domain, MassBounded)

    def rate_scale(self, start: Tree, domain: ConvexSet, floor: jax.Array) -> jax.Array:
        """√(ρD), where ρ is a typical curvature and not the least, which is 0 for f = x⁴."""
        size, start = _tree.size(start), jax.tree.map(lambda x: self._inside(x, floor), start)

        def cost(end: jax.Array | int, x: jax.Array) -> jax.Array:
            """The divergence of a move from x to `end`, halved until it ends where f is finite."""

            def of_part(part: jax.Array) -> jax.Array:
                found = self._divergences(self._inside((1 - part) * x + part * end, floor), x)
                return jnp.where(jnp.isfinite(found), jnp.maximum(found, 0), 0)

            return jnp.max(jax.vmap(of_part)(jnp.asarray(0.5 ** np.arange(12), x.dtype)), axis=0)

        def scale_for(step: jax.Array) -> jax.Array:
            """√(ρD) for the largest distance, with the ρ of a move by `step` in each coordinate."""
            costs = jax.tree.map(lambda x: jnp.maximum(cost(x + step, x), cost(x - step, x)), start)
            return _tree.ratio(2**0.5 * _tree.total(costs), size * step**2) * distance

        # A steep f is far more curved at the edge than where the points will be.
        distance = domain.max_distance(start)
        most = scale_for(jnp.minimum(distance / size**0.5, 1))
        if not isinstance(domain, MassBounded):
            return jnp.minimum(scale_for(distance / size**0.5), most)

        # One coordinate takes all the mass, and the rest drop to 0.
        mass = domain.mass(start)
        ends = [mass] if isinstance(domain, Simplex) else [mass, -mass]
        gains = [jax.tree.map(lambda x, e=end: cost(e, x) - cost(0, x), start) for end in ends]
        largest = _tree.largest(gains) + _tree.total(jax.tree.map(lambda x: cost(0, x), start))
        share = mass / max(size, 2)
        share = jnp.where(self.curve.is_defined(share), share, self.curve.inner_point(mass.dtype))
        scale = _tree.root(jnp.maximum(largest, 0) * self.curve.curvature(share) / size)
        return jnp.minimum(scale, most)


def _check_convexity(curve: Curve) -> None:
    """Looks at the slopes on a grid, unless the function reads traced values."""
    x = np.unique(PROBES[np.abs(PROBES) <= 1024])

    def evaluate(x: jax.Array) -> tuple[jax.Array, ...]:
        return curve.is_defined(x), curve.slope(x), curve.curvature(x)

    with jax.ensure_compile_time_eval():
        evaluated = evaluate(jnp.asarray(x))
    if _checks.is_traced(evaluated):
        return
    defined, slopes, curvatures = map(np.asarray, evaluated)
    if defined.sum() < 2:
        raise ValueError(
            "function or its slope is finite at none of the points tried from -1024 to 1024. Make "
            "both sides of each jnp.where differentiable, or shift the function's interval."
        )
    x, slopes, curvatures = x[defined], slopes[defined], curvatures[defined]
    rises = np.diff(slopes)
    falls = rises < -1e-4 * np.abs(slopes[1:])
    # Far out, a slope such as tanh's is flat only by rounding.
    is_flat = (rises == 0) & (curvatures[1:] == 0) & (curvatures[:-1] == 0)
    is_flat &= (np.abs(x[1:]) <= 4) & (np.abs(x[:-1]) <= 4) & (np.abs(x[1:]) >= 0.1)
    if np.any(falls | is_flat):
        index = min(np.flatnonzero(falls | is_flat), key=lambda i: abs(abs(x[i]) - 1))
        raise ValueError(
            f"function is not strictly convex: its slope is {slopes[index]:.6g} at {x[index]:.4g} "
            f"and {slopes[index + 1]:.6g} at {x[index + 1]:.4g}. {_REMEDY}"
        )


def separable(function: Callable[[jax.Array], ArrayLike]) -> FromFunction:
    """φ(x) = Σ f(xᵢ), whose projections are found by autodiff and Newton's method.

    A projection takes some tens of evaluations of f, so the built-in regularizers are faster. It is
    NaN if there is no minimizer, as when f is finite nowhere on the domain.
    In a family, make the function inside the factory.

    Args:
        function: f, from a scalar to a scalar, written in JAX. It must be strictly convex on an
            interval, and NaN or infinite outside it, as x·log x is. The interval must hold two
            of the numbers ±2^(k/2) from 1e-3 to 1e3. The slopes are checked at those, unless the
            function reads a traced value.

    Examples:
        >>> burg = regularizers.separable(lambda x: -jnp.log(x))
        >>> print(burg.to_primal(jnp.array([-1.0, -1.0, -3.5]), domains.simplex()))
        [0.4 0.4 0.2]
    """
    _checks.scalar_function("function", function, "function(x) for a scalar", 1)
    curve = Curve(function)
    _check_convexity(curve)
    return FromFunction(curve)
