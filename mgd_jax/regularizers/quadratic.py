"""The quadratic regularizer, under which mirror descent is gradient descent."""

import dataclasses

import jax
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree, pytree
from mgd_jax._core._types import Scalars
from mgd_jax.domains._base import ConvexSet, Domain
from mgd_jax.regularizers._base import MirrorMap


@pytree
@dataclasses.dataclass(frozen=True)
class Quadratic(MirrorMap):
    """See `quadratic`."""

    @property
    def label(self) -> str:
        return "quadratic"

    def value(self, x: Tree) -> jax.Array:
        x = _tree.widen(x)
        return _tree.dot(x, x) / 2

    def divergence(self, x: Tree, y: Tree) -> jax.Array:
        return self.value(optax.tree.sub(_tree.widen(x), _tree.widen(y)))

    def to_dual(self, x: Tree) -> Tree:
        return _tree.widen(x)

    def to_primal(self, theta: Tree, domain: Domain) -> Tree:
        return domain.project(theta)

    def locate(self, theta: Tree, domain: ConvexSet, guess: Scalars = None) -> Scalars:
        return domain.locate(theta)

    def place(self, theta: Tree, domain: ConvexSet, multipliers: Scalars) -> Tree:
        return domain.place(theta, multipliers)

    def mirror(self, theta: Tree, domain: ConvexSet) -> tuple[Tree, Tree]:
        return domain.project(theta), None


def quadratic() -> Quadratic:
    """φ(x) = ½‖x‖², whose Bregman projection is the Euclidean one.

    Examples:
        >>> theta = jnp.array([3.0, 4.0])
        >>> print(regularizers.quadratic().to_primal(theta, domains.l2_ball()))
        [0.6 0.8]
    """
    return Quadratic()
