"""The squared p-norm, which runs from the quadratic towards the entropy as p falls to 1."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._fingerprint import retraced
from mgd_jax._core._tree import Tree, frozen, pytree
from mgd_jax._numerics import _solvers
from mgd_jax._numerics._bracketing import Evaluation, bracketed_newton
from mgd_jax.domains._base import ConvexSet, Domain
from mgd_jax.domains._box import Unconstrained
from mgd_jax.domains._custom import Custom, as_convex_set
from mgd_jax.domains._simplex import L1Ball, MassBounded, signed_unless
from mgd_jax.regularizers._base import MirrorMap
from mgd_jax.regularizers._numeric import Curve, project


def _power(x: jax.Array, exponent: jax.Array) -> jax.Array:
    """|x| to a positive power, with a derivative of 0 at 0."""
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)) ** exponent)


def _norm(x: Tree, p: jax.Array) -> jax.Array:
    unit = jax.lax.stop_gradient(_tree.max_norm(x))
    powers = jax.tree.map(lambda v: _power(_tree.ratio(v, unit), p), x)
    return unit * _power(_tree.total(powers), 1 / p)


def _link(x: Tree, p: jax.Array) -> Tree:
    """The gradient of ½‖x‖ₚ². That of the dual norm undoes it."""
    norm = _norm(x, p)
    return jax.tree.map(lambda v: norm * jnp.sign(v) * _power(_tree.ratio(v, norm), p - 1), x)


def _root(
    function: Callable[[jax.Array], jax.Array], start: jax.Array, low: ArrayLike, high: ArrayLike
) -> jax.Array:
    """The differentiable root of an increasing function whose values are about 1 in size."""

    def evaluate(x: jax.Array, _: None = None) -> tuple[Evaluation, None]:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return Evaluation(value, slope, 4 * jnp.finfo(x.dtype).eps), None

    def newton(x: jax.Array) -> jax.Array:
        evaluation = evaluate(x)[0]
        return x - _tree.ratio(evaluation.value, evaluation.slope)

    found = _solvers.without_derivatives(
        lambda: bracketed_newton(evaluate, start, low, high, None)[0]
    )
    return _solvers.implicit(found, newton)


def _with_mass(theta: Tree, mass: jax.Array, q: jax.Array) -> Tree:
    """x = link(max(θ − λ, 0)) with Σx = mass. The top coordinate is `height` above λ."""
    top = jax.lax.stop_gradient(_tree.largest(theta))

    def point(height: jax.Array) -> Tree:
        return _link(jax.tree.map(lambda t: jax.nn.relu(t - top + height), theta), q)

    # Σx is at least the height, since ‖x‖₁ ≥ ‖x‖ₚ = ‖θ − λ‖_q.
    x = point(_root(lambda height: _tree.total(point(height)) / mass - 1, mass, 0, mass))
    return optax.tree.scale(jax.lax.stop_gradient(mass / _tree.total(x)), x)


def _by_coordinates(theta: Tree, domain: ConvexSet, p: jax.Array) -> Tree:
    """With n = ‖x‖ₚ held fixed, φ has the gradient of Σ n²·|xᵢ/n|ᵖ/p, which is separable."""

    def point(norm: jax.Array) -> Tree:
        curve = Curve(lambda x: norm * _power(x / norm, p) / p)  # Over n, as n² may overflow.
        return project(curve, optax.tree.scale(1 / norm, theta), domain)

    def excess(norm: jax.Array) -> jax.Array:
        # With far too small an n, the point overflows.
        return jnp.nan_to_num(1 - _norm(point(norm), p) / norm, nan=-1e6)

    # The search for n starts from the Euclidean projection of the unconstrained point.
    info, free = jnp.finfo(p.dtype), _link(theta, p / (p - 1))
    nearest = domain.project(free)
    is_free = domain.contains(free) & (_tree.max_norm(optax.tree.sub(nearest, free)) == 0)
    least, guess = info.tiny**0.45, jax.lax.stop_gradient(_norm(nearest, p))
    found = point(_root(excess, jnp.where(guess > least, guess, 1), least, 1 / least))
    return optax.tree.where(is_free, free, found)


@pytree
@dataclasses.dataclass(frozen=True)
class PNorm(MirrorMap):
    """See `p_norm`."""

    p: ArrayLike

    @property
    def label(self) -> str:
        return "p_norm" if _checks.is_traced(self.p) else f"p_norm({self.p:.3g})"

    def _p(self, like: Tree) -> jax.Array:
        return jnp.asarray(self.p, _tree.float_dtype(like))

    def value(self, x: Tree) -> jax.Array:
        return _norm(_tree.widen(x), self._p(x)) ** 2 / 2

    def divergence(self, x: Tree, y: Tree) -> jax.Array:
        return self.value(x) + self.value(y) - _tree.dot(self.to_dual(y), _tree.widen(x))

    def to_dual(self, x: Tree) -> Tree:
        return _link(_tree.widen(x), self._p(x))

    def to_primal(self, theta: Tree, domain: Domain) -> Tree:
        theta, convex_set = _tree.widen(theta), as_convex_set(domain)
        if isinstance(convex_set, Custom):
            return retraced(lambda x: _by_coordinates(x, convex_set, self._p(x)), theta)
        return self._project(theta, convex_set)

    @jax.jit
    def _project(self, theta: Tree, domain: ConvexSet) -> Tree:
        p = self._p(theta)
        q = p / (p - 1)
        match domain:
            case Unconstrained():
                return _link(theta, q)
            case L1Ball():
                free, mass = _link(theta, q), domain.mass(theta)
                sizes = _with_mass(jax.tree.map(jnp.abs, theta), mass, q)
                return signed_unless(_tree.l1_norm(free) <= mass, free, sizes)
            case MassBounded():
                return _with_mass(theta, domain.mass(theta), q)
        return _by_coordinates(theta, domain, p)

    def uses_max_norm(self, domain: ConvexSet) -> bool:
        return isinstance(domain, MassBounded)

    def rate_scale(self, start: Tree, domain: ConvexSet, floor: jax.Array) -> jax.Array:
        # ρ = p − 1 in the p-norm. The powers of d change from the norms that a history keeps.
        p, size = self._p(start), _tree.size(start)
        scale = jnp.sqrt(jnp.minimum(p - 1, 1) / 2)
        if isinstance(domain, MassBounded):
            return (
                scale
                * jnp.maximum(domain.max_distance(start), domain.mass(start))
                * size ** (1 / p - 1)
            )
        return scale * domain.max_distance(start) * size ** (1 / p - 1 / 2)


def p_norm(p: ArrayLike) -> PNorm:
    """φ(x) = ½‖x‖ₚ².

    p = 2 is the quadratic. With p near 1 + 1/ln d it suits sparse optima as the entropy does, but
    allows negative coordinates. On a ball, a box or your own domain, a projection takes nested
    searches, and is far slower than on the others.

    Args:
        p: A number above 1. The usual bounds are for p up to 2.

    Examples:
        >>> theta = jnp.array([0.5, 0.25, 0.0])
        >>> print(regularizers.p_norm(1.5).to_primal(theta, domains.unconstrained()))
        [0.4807 0.1202 0.    ]

    Gentile (2003), The Robustness of the p-Norm Algorithms.
    """
    _checks.number("p", p, "a finite number above 1", lambda x: 1 + 1e-6 < x < np.inf)
    return PNorm(frozen(p))
