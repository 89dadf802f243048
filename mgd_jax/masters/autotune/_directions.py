"""All that `autotune` does to the leaves of the params.

A leaf stands at a + Σ ηΔ, with a term for each optimizer. Its direction Δ is how it would move if
the rate η rose. Its anchor a is never stored, so that an edit to the params cannot be undone.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree

Vectors = Sequence[jax.Array]
_Result = TypeVar("_Result")

# The share of Δ that a coordinate loses to an edit as large as the leaf's longest step.
_LOST_TO_AN_EDIT = 0.1


class Leaf(NamedTuple):
    """One leaf in one round. The last three fields have an entry for each optimizer.

    Attributes:
        gradient: g.
        point: The params that were handed in.
        proposed: Where the last update led.
        directions: Δ.
        steps: The update at rate 1.
        drifts: How that changes as the point moves along Δ, as under weight decay.
    """

    gradient: jax.Array
    point: jax.Array
    proposed: jax.Array
    directions: Vectors
    steps: Vectors
    drifts: Vectors


class Move(NamedTuple):
    """How to move, with a row for each leaf and a column for each optimizer, or one for all.

    Attributes:
        rates: The new rates.
        rises: How far they rose, or 0 for a leaf that is at rest.
        kept: The share of Δ to keep.
        taken: The share of the update to take.
    """

    rates: jax.Array
    rises: jax.Array
    kept: jax.Array
    taken: jax.Array


def by_leaf(gradient: Tree, point: Tree, proposed: Tree, *others: Sequence[Tree]) -> list[Leaf]:
    """Regroups the trees that make up the fields of `Leaf`."""
    shared = map(jax.tree.leaves, (gradient, point, proposed))
    own = (zip(*map(jax.tree.leaves, trees), strict=True) for trees in others)
    return [Leaf(*fields) for fields in zip(*shared, *own, strict=True)]


def _each(
    function: Callable[..., _Result], leaves: list[Leaf], *tables: jax.Array
) -> list[_Result]:
    """Calls `function(leaf, *rows)` for each leaf. The tables broadcast against each other."""
    packed = jnp.stack(jnp.broadcast_arrays(*tables), axis=1)
    # XLA would write a slice's offset into the kernel. This way, leaves of a shape share one.
    flat, places = packed.ravel(), np.arange(packed.size, dtype=np.uint32).reshape(packed.shape)

    @jax.jit
    def call(leaf: Leaf, flat: jax.Array, own: jax.Array) -> _Result:
        return function(leaf, *flat.at[own].get(mode="promise_in_bounds"))

    return [call(leaf, flat, own) for leaf, own in zip(leaves, places, strict=True)]


def _table(function: Callable[[Leaf], Vectors], leaves: list[Leaf]) -> jax.Array:
    """A row of scalars for each leaf. Leaves of a shape are traced once."""
    rows = map(jax.jit(function), leaves)
    return jnp.stack([scalar for row in rows for scalar in row]).reshape(len(leaves), -1)


def _combine(rates: jax.Array, vectors: Vectors) -> jax.Array:
    """Σ rate·vector, where the rate 0 of an optimizer that has failed hides its NaN."""
    if len(vectors) == 1:
        return rates[0] * vectors[0]
    terms = [jnp.where(rate == 0, 0, rate * v) for rate, v in zip(rates, vectors, strict=True)]
    return sum(terms[1:], terms[0])


def _dots(vector: jax.Array, others: Vectors) -> list[jax.Array]:
    return [_tree.dot(vector, other) for other in others]


def _absorb_edit(leaf: Leaf, rates: jax.Array, per_rate: jax.Array, toll: jax.Array) -> Vectors:
    """Each Δ, as the way that the leaf really went.

    An edited coordinate also loses some of its Δ, or a clipped weight would ask for a higher rate
    for ever. One that was replaced loses all of it.
    """
    edit = leaf.point - leaf.proposed
    replaced = jnp.abs(edit) > jnp.abs(_combine(rates, leaf.directions))
    kept = jnp.where(replaced, 0, jnp.maximum(1 - toll[0] * jnp.abs(edit), 0))
    return [kept * (delta + per_rate[0] * edit) for delta in leaf.directions]


def _overlaps(leaf: Leaf) -> Vectors:
    """⟨e, g⟩ for the edit e, and then each ⟨e, Δ⟩, each ⟨e, u⟩ and each ⟨u, u⟩."""
    overlaps = _dots(leaf.point - leaf.proposed, [leaf.gradient, *leaf.directions, *leaf.steps])
    return overlaps + [_tree.dot(step, step) for step in leaf.steps]


def _unblocked(
    slopes: jax.Array, leaves: list[Leaf], rates: jax.Array, longest: jax.Array
) -> jax.Array:
    """The slopes, less their part along the edit times the share of a step that it takes back.

    A projection takes back all of a step in that direction, and a scale of 0.9 a tenth. An edit
    as long as the whole step leaves no slope, or the rate would rise with nothing to check it.
    """
    # With the other sign, XLA would share this difference and so write it to memory.
    squares = _table(lambda leaf: [jnp.sum((leaf.proposed - leaf.point) ** 2)], leaves)
    edited = squares > (longest / 1000) ** 2  # Less is rounding.

    def with_edits() -> jax.Array:
        table = _table(_overlaps, leaves)
        pushes, (shared, opposed, lengths) = table[:, :1], jnp.split(table[:, 1:], 3, axis=1)
        total = functools.partial(jnp.sum, axis=1, where=rates != 0, keepdims=True)
        against = jnp.where(edited, jnp.maximum(squares, jnp.abs(total(rates * opposed))), 0)
        stalled = edited & (squares > 0.9 * total(rates**2 * lengths))
        return jnp.where(stalled, 0, 1) * (slopes - _tree.ratio(pushes, against) * shared)

    return jax.lax.cond(edited.any(), with_edits, lambda: slopes)


@jax.jit
def measure(leaves: list[Leaf], rates: jax.Array) -> tuple[list[Leaf], jax.Array, jax.Array]:
    """The leaves with any edit absorbed, their slopes ⟨g, Δ⟩, and their steps' ℓ∞ norms."""
    step_sizes = _table(lambda leaf: list(map(_tree.max_norm, leaf.steps)), leaves)
    rates = jnp.broadcast_to(rates, step_sizes.shape)
    longest = jnp.sum(rates * jnp.nan_to_num(step_sizes, posinf=0), axis=1, keepdims=True)
    toll = jnp.minimum(_tree.ratio(_LOST_TO_AN_EDIT, longest), jnp.finfo(rates.dtype).max)
    absorbed = _each(_absorb_edit, leaves, rates, 1 / rates.sum(axis=1, keepdims=True), toll)
    leaves = [leaf._replace(directions=own) for leaf, own in zip(leaves, absorbed, strict=True)]
    slopes = _table(lambda leaf: _dots(leaf.gradient, leaf.directions), leaves)
    return leaves, _unblocked(slopes, leaves, rates, longest), step_sizes


def _move(leaf: Leaf, *rows: jax.Array) -> tuple[jax.Array, Vectors]:
    rates, rises, kept, taken = rows
    point = leaf.point + (_combine(rises, leaf.directions) + _combine(rates * taken, leaf.steps))
    parts = zip(rates, kept, taken, leaf.directions, leaf.steps, leaf.drifts, strict=True)
    # A norm of the params has no derivative at 0.
    return point, [
        keep * delta + take * step + jnp.where(jnp.isfinite(drift), rate * drift, 0)
        for rate, keep, take, delta, step, drift in parts
    ]


@jax.jit
def move(leaves: list[Leaf], how: Move) -> list[tuple[jax.Array, Vectors]]:
    """Each leaf's next point and directions."""
    return _each(_move, leaves, *how)
