"""The linear algebra that Online Newton Step and full MetaGrad share.

Both keep Λ = I/σ² + Σuuᵀ as a `factor` F with FFᵀ = Λ⁻¹. A round then costs O(d²), and
rounding cannot make Λ⁻¹ indefinite, as it can under Sherman–Morrison.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _branching
from mgd_jax.domains._base import ConvexSet

MAX_PARAMETERS = 1_000


def dimension(params: Tree, who: str, remedy: str) -> int:
    """The number of parameters, if a matrix over them is affordable."""
    size = optax.tree.size(params)
    if size > MAX_PARAMETERS:
        raise ValueError(
            f"params has {size} parameters, but {who} keeps full matrices over them and "
            f"takes at most {MAX_PARAMETERS}. Use {remedy}."
        )
    return size


def flatten(tree: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """Like `ravel_pytree`. Under explicit sharding, every device gets the vector."""
    return ravel_pytree(_tree.replicated(tree))


def shard_like(tree: Tree, like: Tree) -> Tree:
    """Undoes the change of sharding that `flatten` made."""

    def split(leaf: jax.Array, twin: jax.Array) -> jax.Array:
        sharding = jax.typeof(twin).sharding
        return jax.sharding.reshard(leaf, sharding) if any(sharding.spec) else leaf

    return jax.tree.map(split, tree, like)


def rank_one_update(factor: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Adds uuᵀ to Λ. Returns the new factor, and Λ⁻¹u for the new Λ."""
    whitened = vector @ factor
    growth = 1 + whitened @ whitened
    solved = factor @ whitened / growth
    shrink = 1 / (1 + jax.lax.rsqrt(growth))
    return factor - shrink * jnp.outer(solved, whitened), solved


def project(
    domain: ConvexSet,
    x: jax.Array,
    factor: jax.Array,
    near: jax.Array,
    unravel: Callable[[jax.Array], Tree],
) -> jax.Array:
    """The projection of `x` in the norm of Λ, searched for from the point `near`."""
    if not domain.constrains or x.size == 0:
        return x

    def from_outside() -> jax.Array:
        root = jnp.linalg.inv(factor / jnp.max(jnp.abs(factor)))
        return domain.project_full(x, root.T @ root, unravel(near))

    outside = jnp.any(ravel_pytree(domain.project(unravel(x)))[0] != x)
    return _branching.cond(outside, from_outside, lambda: x)
