"""Negative entropy, under which mirror descent is exponentiated gradient."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import kl_div, xlogy

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree, pytree
from mgd_jax.domains._ball import L2Ball
from mgd_jax.domains._base import ConvexSet, Domain
from mgd_jax.domains._box import Box
from mgd_jax.domains._custom import Custom, as_convex_set
from mgd_jax.domains._simplex import L1Ball, MassBounded
from mgd_jax.regularizers._separable import Separable


@pytree
@dataclasses.dataclass(frozen=True)
class NegativeEntropy(Separable):
    """See `negative_entropy`."""

    @property
    def label(self) -> str:
        return "negative_entropy"

    def slope(self, x: jax.Array) -> jax.Array:
        edge = x <= 0
        return jnp.where(edge, -jnp.inf, 1 + jnp.log(jnp.where(edge, 1, x)))

    def inverse(self, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = jnp.exp(dual - 1)
        return x, x

    def scalar_divergence(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return kl_div(x, y)

    def overestimate(self, theta: jax.Array, weight: jax.Array) -> jax.Array:
        log_weight = jnp.log(weight)
        steep = 1 + jnp.log(jnp.maximum(theta - 1 + log_weight, 1)) - log_weight
        return jnp.minimum(theta, steep)

    def value(self, x: Tree) -> jax.Array:
        terms = jax.tree.map(lambda v: jnp.where(v < 0, jnp.inf, xlogy(v, v)), _tree.widen(x))
        return _tree.total(terms)

    def check(self, domain: ConvexSet) -> None:
        if _checks.is_traced(domain):
            return
        empty = False
        if isinstance(domain, Box):
            empty = any(np.any(np.less(s, 0)) for s in jax.tree.leaves(domain.upper))
        elif isinstance(domain, L2Ball):
            below = [np.minimum(c, 0) for c in jax.tree.leaves(domain.center)]
            empty = bool(sum(np.sum(c**2) for c in below) >= np.square(domain.radius))
        if empty:
            raise ValueError(
                f"negative_entropy needs points with no negative coordinate, and "
                f"{domain} has none. Use hypentropy or quadratic on this domain."
            )

    def anchor(self, start: Tree, floor: jax.Array) -> Tree:
        return self.to_dual(jax.tree.map(lambda x: jnp.where(x > 0, x, floor), start))

    def to_primal(self, theta: Tree, domain: Domain) -> Tree:
        convex_set = as_convex_set(domain)
        self.check(convex_set)
        return self.mirror(_tree.widen(theta), convex_set)[0]

    def mirror(self, theta: Tree, domain: ConvexSet) -> tuple[Tree, Tree]:
        if not isinstance(domain, Custom):
            return self._mirror(theta, domain)
        point = jax.tree.map(jax.nn.relu, self.on_custom(theta, domain))
        return point, jax.tree.map(lambda x, t: jnp.where(x > 0, self.slope(x), t), point, theta)

    @jax.jit
    def _mirror(self, theta: Tree, domain: ConvexSet) -> tuple[Tree, Tree]:
        # The dual point never comes from the point, whose coordinates may underflow.
        match domain:
            case MassBounded():
                return self._within_mass(theta, domain)
            case L2Ball():
                lowest = jnp.finfo(_tree.float_dtype(theta)).min / 2
                finite = jax.tree.map(lambda t: jnp.maximum(t, lowest), theta)
                dual = self.dual_on_ball(finite, domain, self.weight_on_ball(finite, domain))
                # `check` cannot tell how many coordinates a scalar center stands for.
                below = jax.tree.map(
                    lambda t, c: jnp.minimum(c, 0 * t), finite, domain.center_for(theta)
                )
                reachable = domain.center is None or _tree.norm(below) < domain.radius
                # After the exponential, since XLA's may turn a constant NaN into a number.
                both = self.from_dual(dual), dual
                return jax.tree.map(lambda leaf: jnp.where(reachable, leaf, jnp.nan), both)
            case _:
                assert isinstance(domain, Box)
                sides = domain.sides(theta)
                dual = jax.tree.map(jnp.clip, theta, *map(self.to_dual, sides))
                return self.on_box(theta, *sides), dual

    def _within_mass(self, theta: Tree, domain: MassBounded) -> tuple[Tree, Tree]:
        top = lax.stop_gradient(_tree.largest(theta))
        shares = jax.tree.map(lambda t: jnp.exp(t - top), theta)
        peak = domain.mass(theta) / _tree.total(shares)
        if isinstance(domain, L1Ball):
            peak_dual = jnp.minimum(self.slope(peak), top)
            peak = self.inverse(peak_dual)[0]
        else:
            peak_dual = self.slope(peak)
        point = jax.tree.map(lambda share: peak * share, shares)
        return point, jax.tree.map(lambda t: t - top + peak_dual, theta)

    def rate_scale(self, start: Tree, domain: ConvexSet, floor: jax.Array) -> jax.Array:
        anchored = jax.tree.map(lambda x: jnp.where(x > 0, x, floor), start)
        least, extent = _tree.smallest(anchored), domain.extent(start)
        if isinstance(domain, MassBounded):
            largest = self.scalar_divergence(extent, least) - least + _tree.total(anchored)
        else:
            size = _tree.size(start)
            largest = size * self.scalar_divergence(
                least + domain.max_distance(start) / size**0.5, least
            )
        return _tree.root(_tree.ratio(jnp.maximum(largest, 0), extent))


def negative_entropy() -> NegativeEntropy:
    """φ(x) = Σ x·log x, on the part of a domain with no negative coordinate.

    Examples:
        >>> theta = jnp.log(jnp.array([1.0, 3.0]))
        >>> print(regularizers.negative_entropy().to_primal(theta, domains.simplex()))
        [0.25 0.75]
    """
    return NegativeEntropy()
