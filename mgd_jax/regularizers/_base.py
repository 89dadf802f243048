"""What users may assume of a regularizer, and what mirror descent assumes besides."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import Scalars
from mgd_jax.domains._base import ConvexSet, Domain
from mgd_jax.domains._custom import Custom


class Regularizer(Protocol):
    """A strictly convex function φ of a pytree. Any object with these methods is one."""

    def value(self, x: Tree) -> jax.Array:
        """φ(x)."""

    def divergence(self, x: Tree, y: Tree) -> jax.Array:
        """The Bregman divergence φ(x) − φ(y) − ⟨∇φ(y), x − y⟩."""

    def to_dual(self, x: Tree) -> Tree:
        """∇φ(x)."""

    def to_primal(self, theta: Tree, domain: Domain) -> Tree:
        """The point of `domain` that minimizes φ(x) − ⟨theta, x⟩."""


class MirrorMap(Regularizer, abc.ABC):
    """A `Regularizer` with what mirror descent needs to start, step and pick a rate."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """A name for tables and plots."""

    def check(self, domain: ConvexSet) -> None:
        """Raises an error if φ is infinite on the whole domain."""
        return

    def anchor(self, start: Tree, floor: jax.Array) -> Tree:
        """∇φ(start), with coordinates at which it is infinite moved to `floor`."""
        return self.to_dual(start)

    def rebuilt_anchor(
        self, start: Callable[[], Tree], floor: jax.Array, size: int, largest: jax.Array
    ) -> Tree:
        """`anchor(start())` for a caller who needs it every round, and knows d and the ℓ∞ norm."""
        return self.anchor(start(), floor)

    def locate(self, theta: Tree, domain: ConvexSet, guess: Scalars = None) -> Scalars:
        """The Lagrange multipliers of `to_primal`, if they take a search, which `guess` starts."""
        return None

    def place(self, theta: Tree, domain: ConvexSet, multipliers: Scalars) -> Tree:
        """`to_primal`, given what `locate` found."""
        return self.to_primal(theta, domain)

    def mirror(self, theta: Tree, domain: ConvexSet) -> tuple[Tree, Tree]:
        """`to_primal(theta)` and its dual point, or None if that is the point itself."""
        point = self.to_primal(theta, domain)
        return point, self.to_dual(point)

    def uses_max_norm(self, domain: ConvexSet) -> bool:
        """Whether gradients are measured in ℓ∞ rather than ℓ₂."""
        return False

    def rate_scale(self, start: Tree, domain: ConvexSet, floor: jax.Array) -> jax.Array:
        """√(ρD), with ρ the strong convexity and D about the largest divergence.

        It reads `start` through a few norms that no hyperparameter of φ enters, so a
        family of K experts pays for one pass over it and not K.
        """
        return domain.max_distance(start) / 2**0.5


@dataclasses.dataclass(frozen=True)
class _CustomMap(MirrorMap):
    """A user's regularizer. Its default rate is the quadratic one's."""

    regularizer: Regularizer

    @property
    def label(self) -> str:
        return type(self.regularizer).__name__

    def value(self, x: Tree) -> jax.Array:
        return self.regularizer.value(x)

    def divergence(self, x: Tree, y: Tree) -> jax.Array:
        return self.regularizer.divergence(x, y)

    def to_dual(self, x: Tree) -> Tree:
        return self.regularizer.to_dual(x)

    def to_primal(self, theta: Tree, domain: Domain) -> Tree:
        own = domain.domain if isinstance(domain, Custom) else domain
        return self.regularizer.to_primal(theta, own)

    def anchor(self, start: Tree, floor: jax.Array) -> Tree:
        inside = jax.tree.map(lambda x: x - jnp.where(x > 0, floor, -floor), start)
        return _finite_or(self.to_dual(start), self.to_dual(inside))

    def mirror(self, theta: Tree, domain: ConvexSet) -> tuple[Tree, Tree]:
        point = self.to_primal(theta, domain)
        return point, _finite_or(self.to_dual(point), theta)


def _finite_or(tree: Tree, fallback: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a), a, b), tree, fallback)


def as_mirror_map(regularizer: Regularizer) -> MirrorMap:
    """Checks a regularizer, and wraps it if it is a user's."""
    required = ("value", "divergence", "to_dual", "to_primal")
    _checks.methods("regularizer", regularizer, required, "regularizers.quadratic()")
    return regularizer if isinstance(regularizer, MirrorMap) else _CustomMap(regularizer)


def inner_floor(start: Tree, domain: ConvexSet) -> jax.Array:
    """How far inside to anchor a coordinate: a hundredth of an even share."""
    distance = domain.max_distance(start)
    return jnp.where(distance > 0, jnp.minimum(distance, 1), 1) / (100 * _tree.size(start))
