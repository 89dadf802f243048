"""Builds what experts need of a domain from the three methods that a user wrote."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from mgd_jax._core import _checks, _tree
from mgd_jax._core._fingerprint import retraced
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import Scalars
from mgd_jax.domains._base import ConvexSet, Domain

_MAX_STEPS = 5_000
_PROBES = 16


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Custom(ConvexSet):
    """A user's domain. Projections in other geometries iterate on its `project`.

    Never pass it to a jitted function, which would remember what the user's methods once did.
    """

    domain: Domain

    # The user's object need not be hashable.
    def __hash__(self) -> int:
        return id(self.domain)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Custom) and other.domain is self.domain

    def contains(self, x: Tree) -> jax.Array:
        return jnp.asarray(self.domain.contains(x))

    def linear_minimizer(self, gradient: Tree) -> Tree:
        return self.domain.linear_minimizer(gradient)

    def place(self, x: Tree, multipliers: Scalars) -> Tree:
        return _tree.cast_like(self.domain.project(x), x)

    def diameter(self, like: Tree) -> jax.Array:
        if hasattr(self.domain, "diameter"):
            return jnp.asarray(self.domain.diameter(like), _tree.float_dtype(like))

        def chord(key: jax.Array) -> jax.Array:
            direction = optax.tree.random_like(key, like)
            opposite = optax.tree.scale(-1, direction)
            ends = self.linear_minimizer(direction), self.linear_minimizer(opposite)
            return _tree.norm(optax.tree.sub(*ends))

        return jnp.max(jax.lax.map(chord, jax.random.split(jax.random.key(0), _PROBES)))

    def max_distance(self, x: Tree) -> jax.Array:
        return self.diameter(x)

    def extent(self, like: Tree) -> jax.Array:
        return _tree.max_norm(self.project(like)) + self.diameter(like) / 2

    def inradius(self, like: Tree) -> jax.Array:
        return self.diameter(like) / (2 * _tree.size(like) ** 0.5)  # A guess, right for a cube.

    def inset(self, x: Tree, margin: jax.Array) -> Tree:
        return self.project(x)  # Three methods do not tell where the inside is.

    def project_diagonal(self, x: Tree, metric: Tree) -> Tree:
        metric = self.solvable(metric)

        def proximal(anchor: Tree, weight: jax.Array) -> Tree:
            return jax.tree.map(lambda v, m, a: a + (v - a) * m / (m + weight), x, metric, anchor)

        return self.minimize(proximal, x)

    def project_full(self, x: jax.Array, metric: jax.Array, near: Tree) -> jax.Array:
        unravel = ravel_pytree(near)[1]
        values, vectors = jnp.linalg.eigh(metric)
        values = self.solvable(values)

        def proximal(anchor: Tree, weight: jax.Array) -> Tree:
            a = ravel_pytree(anchor)[0]
            return unravel(a + vectors @ ((x - a) @ vectors * values / (values + weight)))

        return ravel_pytree(self.minimize(proximal, unravel(x)))[0]

    def minimize(self, proximal: Callable[[Tree, jax.Array], Tree], guess: Tree) -> Tree:
        """Minimizes a convex f over the set, by ADMM with residual balancing.

        `proximal(anchor, weight)` is the minimizer of f + weight/2·‖· − anchor‖².
        """
        dtype = _tree.float_dtype(guess)
        tolerance = 4 * jnp.finfo(dtype).eps

        def advance(carry: Any) -> Any:
            point, scaled_dual, weight, _, steps = carry
            free = proximal(optax.tree.sub(point, scaled_dual), weight)
            moved = self.project(optax.tree.add(free, scaled_dual))
            residual = optax.tree.sub(free, moved)
            scaled_dual = optax.tree.add(scaled_dual, residual)
            primal_residual, dual_residual = (
                _tree.norm(residual),
                _tree.norm(optax.tree.sub(moved, point)),
            )
            unfinished = primal_residual + dual_residual > tolerance * (
                _tree.norm(moved) + _tree.norm(scaled_dual)
            )
            # ADMM converges once the weight stops changing.
            factor = jnp.where(
                primal_residual > 4 * dual_residual,
                2,
                jnp.where(dual_residual > 4 * primal_residual, 0.5, 1),
            )
            factor = jnp.where(steps < 200, factor, 1).astype(dtype)
            scaled_dual = optax.tree.scale(1 / factor, scaled_dual)
            return moved, scaled_dual, weight * factor, unfinished, steps + 1

        def search(point: Tree) -> Tree:
            first = (point, optax.tree.zeros_like(point), jnp.ones((), dtype), True, 0)
            return jax.lax.while_loop(lambda c: c[3] & (c[4] < _MAX_STEPS), advance, first)[0]

        return retraced(search, self.project(guess))


def as_convex_set(domain: Domain) -> ConvexSet:
    """Checks a domain, and wraps it if it is a user's."""
    required = ("project", "contains", "linear_minimizer")
    _checks.methods("domain", domain, required, "domains.l2_ball()")
    return domain if isinstance(domain, ConvexSet) else Custom(domain)
