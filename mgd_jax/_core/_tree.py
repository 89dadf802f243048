"""A pytree seen as one long vector, without flattening it.

The longer reductions are jitted, so that each is traced once and is one operation outside `jit`.
"""

import dataclasses
import functools
import numbers
from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

Tree: TypeAlias = optax.Params
"""Any pytree of arrays, such as a point or a gradient."""
_Class = TypeVar("_Class")

_FUSED_BELOW = 256


class Structure(Protocol):
    """A `PyTreeDef`, whose own annotation hides its methods from mypy."""

    num_leaves: int

    def unflatten(self, leaves: Iterable[object]) -> Tree: ...
    def flatten_up_to(self, tree: Tree) -> list[Tree]: ...
    def children(self) -> list["Structure"]: ...
    def node_data(self) -> tuple[type, object] | None: ...


def pytree(cls: type[_Class]) -> type[_Class]:
    """Registers a dataclass whose fields are all children.

    Under `jax.tree_util.register_dataclass`, two classes with as many fields have equal
    structures, so `jit` can run a box's program on a ball. Here the class is part of it.
    """
    kind: Any = cls
    names = [field.name for field in dataclasses.fields(kind)]
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda node: ([(jax.tree_util.GetAttrKey(n), getattr(node, n)) for n in names], kind),
        lambda _, children: kind(*children),
    )
    return cls


def float_dtype(tree: Tree) -> jnp.dtype:
    """The dtype to compute in: the tree's widest, weakly typed or not, and at least float32."""
    return jnp.result_type(jnp.float32, *map(jnp.result_type, jax.tree.leaves(tree)))


def widen(tree: Tree, dtype: jnp.dtype | None = None) -> Tree:
    """Casts every leaf to `dtype`, by default the tree's `float_dtype`."""
    dtype = float_dtype(tree) if dtype is None else dtype
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def is_wide(tree: Tree) -> bool:
    """Whether `widen` would leave every leaf's dtype as it is."""
    return {jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)} <= {float_dtype(tree)}


def cast_like(tree: Tree, like: Tree) -> Tree:
    """Gives each leaf the dtype of its twin. Unlike optax's, it accepts keys."""

    def cast(leaf: ArrayLike, twin: ArrayLike) -> jax.Array:
        return jnp.asarray(leaf, jnp.asarray(twin).dtype)

    return jax.tree.map(cast, tree, like)


def fresh(tree: Tree) -> Tree:
    """Copies each leaf, so it can be donated, and drops weak types, which recompile."""
    return jax.tree.map(jnp.copy, cast_like(tree, tree))


def frozen(tree: Tree) -> Tree:
    """A copy of `tree` that a later change to the caller's arrays, lists or dicts cannot reach."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array | numbers.Number) else np.array(leaf), tree
    )


def replicated(tree: Tree) -> Tree:
    """Under explicit sharding, gives every device the whole of each leaf."""

    def whole(leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding
        if not any(sharding.spec):
            return leaf
        return jax.sharding.reshard(leaf, sharding.update(spec=jax.P()))

    return jax.tree.map(whole, tree)


def structure(tree: Tree) -> Structure:
    """`jax.tree.structure`, with its methods in sight."""
    return jax.tree.structure(tree)


def take(stack: Tree, index: object) -> Tree:
    """Each leaf, indexed along its first axis. None adds such an axis."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def size(tree: Tree) -> int:
    """The number of coordinates, or 1 for an empty tree, so that it can divide."""
    return max(optax.tree.size(tree), 1)


def total(tree: Tree) -> jax.Array:
    """The sum of all coordinates."""
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.add, sums) if sums else jnp.float32(0)


def graft(value: jax.Array | int, other: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `other`, by plain arithmetic."""
    return value + jnp.where(jnp.isfinite(other), other - jax.lax.stop_gradient(other), 0)


@jax.custom_jvp
def _max(leaf: jax.Array) -> jax.Array:
    return jnp.max(leaf)


@_max.defjvp
def _slope_of_max(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """JAX's rule looks for equal entries, and divides by 0 where XLA has rounded a copy apart."""
    (leaf,), (tangent,) = primals, tangents
    top = jax.lax.stop_gradient(jnp.max(leaf))
    ties = (leaf >= top - 8 * jnp.finfo(top.dtype).eps * jnp.abs(top)) | (leaf == top)
    share = ratio(1, jnp.sum(ties, dtype=top.dtype))
    # The value is written so that it has a derivative of its own, for the next order.
    nudge = jnp.where(ties, graft(0, leaf), 0)
    return top + share * jnp.sum(nudge), share * jnp.sum(jnp.where(ties, tangent, 0))


@jax.jit
def largest(tree: Tree) -> jax.Array:
    """The largest coordinate, or 0 for an empty tree."""
    tops = [_max(leaf) for leaf in jax.tree.leaves(tree) if jnp.size(leaf)]
    return functools.reduce(jnp.maximum, tops) if tops else jnp.float32(0)


def smallest(tree: Tree) -> jax.Array:
    """The smallest coordinate, or 0 for an empty tree."""
    return -largest(jax.tree.map(jnp.negative, tree))


def _fuses(length: int) -> bool:
    """On a CPU, a short sum of products fuses with its neighbours; a long one wants a dot."""
    return length < _FUSED_BELOW


def dot(first: Tree, second: Tree) -> jax.Array:
    """The inner product."""

    def terms(a: jax.Array, b: jax.Array) -> jax.Array:
        return a * b if _fuses(jnp.size(a)) else optax.tree.vdot(a, b)

    return total(jax.tree.map(terms, first, second))


def weighted_sum(weights: jax.Array, stack: Tree) -> Tree:
    """Σ wᵢxᵢ along each leaf's first axis. A row of weight 0 adds nothing, even if it is NaN."""

    def combine(rows: jax.Array) -> jax.Array:
        column = weights.reshape((-1,) + (1,) * (rows.ndim - 1))
        rows = jnp.where(column == 0, 0, rows)
        if len(rows) == 1 or _fuses(8 * rows.size // len(rows)):
            return jnp.sum(column * rows, axis=0)
        return jnp.tensordot(weights, rows, 1, precision="highest")

    return jax.tree.map(combine, stack)


@jax.jit
def centered(tree: Tree) -> Tree:
    """The tree less its part along (1, …, 1). Equal coordinates give exactly 0."""
    top = jax.lax.stop_gradient(largest(tree))
    lowered = jax.tree.map(lambda leaf: leaf - top, tree)
    mean = total(lowered) / size(tree)
    return jax.tree.map(lambda leaf: leaf - mean, lowered)


@jax.jit
def max_norm(tree: Tree) -> jax.Array:
    """The ℓ∞ norm."""
    return largest(jax.tree.map(jnp.abs, tree))


def l1_norm(tree: Tree) -> jax.Array:
    """The ℓ₁ norm."""
    return total(jax.tree.map(jnp.abs, tree))


@jax.jit
def norm(tree: Tree) -> jax.Array:
    """The ℓ₂ norm. No square overflows or underflows."""
    unit = jax.lax.stop_gradient(max_norm(tree))
    tiny = jnp.finfo(unit.dtype).tiny
    unit = jnp.where(unit == 0, 1, jnp.clip(unit, tiny, 1 / tiny))  # 1/unit must not be subnormal.
    # The clip changes no value, but stops XLA from squaring a constant tree before it is scaled.
    squares = jax.tree.map(lambda leaf: jnp.clip(leaf / unit, -8, 8) ** 2, tree)
    return unit * root(total(squares))


def nan_unless_finite(tree: Tree) -> jax.Array:
    """0 if the coordinates have a finite sum, and NaN otherwise."""
    leaves = jax.lax.stop_gradient(jax.tree.leaves(tree))
    if len(leaves) > 8:
        # XLA copies a chain of sums into every leaf's kernel, which takes quadratic time.
        return jnp.sum(0 * jnp.stack(list(map(jnp.sum, leaves))))
    return 0 * total(leaves)


def is_finite(tree: Tree) -> jax.Array:
    """Whether the coordinates have a finite sum, which takes only one pass to see."""
    return nan_unless_finite(tree) == 0


def ratio(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0) -> jax.Array:
    """Divides, and gives `otherwise` and a finite derivative for a divisor of 0."""
    zero = jnp.equal(denominator, 0)
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def root(value: ArrayLike) -> jax.Array:
    """The square root, with a finite derivative at 0."""
    zero = jnp.equal(value, 0)
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))
