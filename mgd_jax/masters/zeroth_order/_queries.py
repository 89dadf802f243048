"""Where to ask for the loss: how far from the point, and in which direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax.domains._base import ConvexSet
from mgd_jax.domains._box import Box, too_far


def _split_like(flat: jax.Array, like: Tree) -> Tree:
    """A vector as a tree, whatever the leaves' shapes. The zeros bring each leaf's sharding."""
    leaves = jax.tree.leaves(like)
    ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
    parts = zip(leaves, jnp.split(flat, ends), strict=False)
    return _tree.structure(like).unflatten(
        jnp.zeros_like(leaf) + part.reshape(leaf.shape) for leaf, part in parts
    )


def _normal(key: jax.Array, like: Tree) -> Tree:
    return _split_like(jax.random.normal(key, (_tree.size(like),), _tree.float_dtype(like)), like)


def _direction(key: jax.Array, like: Tree, domain: ConvexSet) -> Tree:
    """A uniform unit vector in the plane of the domain."""
    direction = domain.tangent(_normal(key, like))
    return optax.tree.scale(_tree.ratio(1, _tree.norm(direction)), direction)


def _ranks(lengths: Tree) -> Tree:
    """How many factors of 4 each length is above the least that is not 0."""
    top = jnp.finfo(_tree.float_dtype(lengths)).max
    logs = jax.tree.map(lambda x: jnp.log2(jnp.where((x > 0) & (x < top), x, top)), lengths)
    logs = jax.lax.stop_gradient(logs)
    least = _tree.smallest(logs)
    return jax.tree.map(lambda log: jnp.floor((log - least) / 2 + 1e-3), logs)


class Sphere(NamedTuple):
    """Queries at a distance of `radius`, in any direction."""

    domain: ConvexSet
    radius: jax.Array

    def inset(self, center: Tree) -> Tree:
        """The nearest point around which every query lies in the domain."""
        return self.domain.inset(center, self.radius)

    def draw(self, key: jax.Array, like: Tree) -> Tree:
        """The offset from the center to a query."""
        return optax.tree.scale(self.radius, _direction(key, like, self.domain))


class Corners(NamedTuple):
    """Queries at the corners of a small box, with a radius for each side.

    Corners are √d times as far as a sphere that fits as well, so noise matters that much less.
    """

    domain: Box
    radii: Tree

    def inset(self, center: Tree) -> Tree:
        return self.domain.inset(center, self.radii)

    def draw(self, key: jax.Array, like: Tree) -> Tree:
        """Random signs on one group of similar sides, since a larger radius would mask the rest."""
        radii, normal = jax.lax.stop_gradient(self.radii), _normal(key, like)
        ranks = optax.tree.add_scale(_ranks(radii), 2048, _ranks(self.domain.widths(like)))
        priorities = jax.tree.map(lambda r, z: jnp.where(r > 0, jnp.abs(z), -1), radii, normal)
        top = _tree.largest(priorities)
        chosen = _tree.largest(
            jax.tree.map(
                lambda priority, rank: jnp.where(priority >= top, rank, -1), priorities, ranks
            )
        )
        moving = jax.tree.map(lambda r, rank: (r > 0) & (rank == chosen), radii, ranks)
        step = _tree.smallest(
            jax.tree.map(lambda r, moves: jnp.where(moves, r, jnp.inf), self.radii, moving)
        )
        return jax.tree.map(lambda z, on: jnp.where(on, jnp.sign(z) * step, 0), normal, moving)


def max_radius(domain: ConvexSet, like: Tree) -> float:
    """How far queries can reach, over the radius of the largest ball in the domain."""
    return _tree.size(like) ** 0.5 if isinstance(domain, Box) else 1.0


def _half_widths(box: Box, center: Tree) -> Tree:
    """Half of each side, or less where a long side may be only a generous bound.

    That shows in a coordinate that is near 0 or near an end, for the side's length.
    """
    least = box.inradius(center)

    def half_width(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        half, x = (high - low) / 2, jax.lax.stop_gradient(x)
        near = jnp.minimum(jnp.abs(x), jnp.minimum(x - low, high - x))
        own = jnp.minimum(jnp.maximum(near, jnp.maximum(least, 1e-4 * half)), half)
        return jnp.where(half < too_far(x.dtype) / 2, own, jnp.inf)

    return jax.tree.map(half_width, center, *box.sides(center))


def around(domain: ConvexSet, center: Tree, relative_radius: jax.Array) -> Sphere | Corners:
    """Queries at this multiple of the domain's inradius, or of 1, beyond the point's rounding."""
    eps = jnp.finfo(_tree.float_dtype(center)).eps

    def radius(relative_radius: jax.Array, half_width: jax.Array, size: jax.Array) -> jax.Array:
        resolved = jnp.minimum(64 * eps * jax.lax.stop_gradient(size), half_width / 2)
        return jnp.maximum(
            relative_radius * jnp.where(half_width < too_far(half_width.dtype) / 2, half_width, 1),
            resolved,
        )

    if not isinstance(domain, Box):
        return Sphere(domain, radius(relative_radius, domain.inradius(center), _tree.norm(center)))
    half_widths = _half_widths(domain, center)
    relative_radius /= max_radius(domain, center)
    return Corners(
        domain, jax.tree.map(lambda r, x: radius(relative_radius, r, abs(x)), half_widths, center)
    )
