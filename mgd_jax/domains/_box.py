"""Boxes, and the whole space as a box with no sides."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.tree_util import KeyPath

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree, frozen, pytree
from mgd_jax._core._types import Scalars
from mgd_jax.domains import _active_set
from mgd_jax.domains._base import ConvexSet, broadcast_to_leaves, check_numbers, relative_tolerance


def too_far(dtype: np.dtype) -> float:
    """From here on a side is as good as open, since no rate can be sized by its square."""
    return float(jnp.finfo(dtype).max) ** 0.5 / 2


@pytree
@dataclasses.dataclass(frozen=True)
class Box(ConvexSet):
    """See `box`."""

    lower: Tree
    upper: Tree

    def sides(self, like: Tree) -> tuple[Tree, Tree]:
        """The lower and upper bounds, with an entry for each leaf of `like`."""
        return broadcast_to_leaves("lower", self.lower, like), broadcast_to_leaves(
            "upper", self.upper, like
        )

    def widths(self, like: Tree) -> Tree:
        """The length of each coordinate's interval, shaped as `like`."""
        like = _tree.widen(like)
        lower, upper = self.sides(like)
        return optax.tree.add(optax.tree.zeros_like(like), optax.tree.sub(upper, lower))

    @property
    def bounded(self) -> bool:
        sides, far = jax.tree.leaves((self.lower, self.upper)), too_far(jnp.result_type(float))
        return all(
            _checks.is_traced(s) or (np.abs(np.asarray(s, float)) < far).all() for s in sides
        )

    def contains(self, x: Tree) -> jax.Array:
        tolerance, x = relative_tolerance(x), _tree.widen(x)

        def outside(v: jax.Array, nearest: jax.Array) -> jax.Array:
            return ~(jnp.abs(v - nearest) <= tolerance * jnp.abs(nearest))

        return _tree.total(jax.tree.map(outside, x, self.project(x))) == 0

    def linear_minimizer(self, gradient: Tree) -> Tree:
        far = jax.tree.map(lambda g: jnp.where(g == 0, 0, -g * jnp.inf), _tree.widen(gradient))
        return self.project(far)

    def diameter(self, like: Tree) -> jax.Array:
        return _tree.norm(self.widths(like)) if self.bounded else jnp.asarray(jnp.inf)

    def max_distance(self, x: Tree) -> jax.Array:
        far = jax.tree.map(lambda v, a, b: jnp.maximum(v - a, b - v), x, *self.sides(x))
        return _tree.norm(far) if self.bounded else jnp.asarray(jnp.inf)

    def extent(self, like: Tree) -> jax.Array:
        return _tree.max_norm(self.sides(like))

    def inradius(self, like: Tree) -> jax.Array:
        widths = jax.tree.map(lambda width: jnp.where(width > 0, width, jnp.inf), self.widths(like))
        return _tree.smallest(widths) / 2

    def inset(self, x: Tree, margin: Tree) -> Tree:
        """Clips `x` to `margin` inside each side. The margin may be one for each coordinate."""

        def clip(v: jax.Array, low: jax.Array, high: jax.Array, gap: jax.Array) -> jax.Array:
            return jnp.where(low == high, low, jnp.clip(v, low + gap, high - gap))

        return jax.tree.map(clip, x, *self.sides(x), broadcast_to_leaves("margin", margin, x))

    def place(self, x: Tree, multipliers: Scalars) -> Tree:
        return jax.tree.map(jnp.clip, x, *self.sides(x))

    def project_diagonal(self, x: Tree, metric: Tree) -> Tree:
        return self.project(x)

    @jax.jit
    def project_full(self, x: jax.Array, metric: jax.Array, near: Tree) -> jax.Array:
        origin = optax.tree.zeros_like(near)
        lower, upper = (ravel_pytree(optax.tree.add(origin, side))[0] for side in self.sides(near))
        return _active_set.minimize(metric, x, ravel_pytree(near)[0], lower, upper)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unconstrained(Box):
    """See `unconstrained`."""

    lower: Tree = dataclasses.field(default=-np.inf, repr=False)
    upper: Tree = dataclasses.field(default=np.inf, repr=False)
    constrains = False

    def place(self, x: Tree, multipliers: Scalars) -> Tree:
        return x


def _crossed(lower: Tree, upper: Tree) -> bool:
    """Whether any interval is empty. Bounds apply to whatever lies below their path."""

    def exceeds(low: np.ndarray, high: np.ndarray, low_path: KeyPath, high_path: KeyPath) -> bool:
        shared = min(len(low_path), len(high_path))
        if low_path[:shared] != high_path[:shared]:
            return False
        # A list of numbers may face an array, which the rest of its path indexes.
        for step in high_path[shared:]:
            low = low[step.idx] if np.ndim(low) and hasattr(step, "idx") else low
        for step in low_path[shared:]:
            high = high[step.idx] if np.ndim(high) and hasattr(step, "idx") else high
        return bool(np.any(np.greater(low, high)))

    return any(
        exceeds(low, high, low_path, high_path)
        for low_path, low in jax.tree.leaves_with_path(lower)
        for high_path, high in jax.tree.leaves_with_path(upper)
    )


def box(lower: Tree = -1.0, upper: Tree = 1.0) -> Box:
    """The points with every coordinate between `lower` and `upper`.

    Args:
        lower: A number or a tree shaped like the params. It may be −∞.
        upper: A number or a tree shaped like the params. It may be +∞. In float32, a side beyond
            ±9e18 counts as open wherever the size of the domain matters.

    Examples:
        >>> print(domains.box(0.0, 1.0).project({"w": jnp.array([-1.0, 0.5])})["w"])
        [0.  0.5]
    """
    check_numbers("lower", lower, infinite=True)
    check_numbers("upper", upper, infinite=True)
    if not _checks.is_traced((lower, upper)) and _crossed(lower, upper):
        raise ValueError(
            f"The box is empty, since lower ({lower}) exceeds upper ({upper}). Swap "
            "them, or pass lower <= upper in every coordinate."
        )
    return Box(*frozen((lower, upper)))


def unconstrained() -> Unconstrained:
    """The whole space. It has no diameter, so experts on it need a learning rate.

    Examples:
        >>> print(domains.unconstrained().contains(jnp.array([1e9])))
        True
    """
    return Unconstrained()
