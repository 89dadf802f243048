"""All that `autotune` does to the leaves of the params.

A leaf x stands at a + Σ ηΔ, with a term for each optimizer. Its direction Δ is how it would move
if the rate η rose. The displacement x − a from the anchor is read from the params, so it holds
whatever a chain, a clip or a user did. With one optimizer that gives Δ, which is then not stored.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree

Vectors = Sequence[jax.Array]
_Result = TypeVar("_Result")
# A leaf with no displacement, being new or having lost its steps to rounding, gets its slope
# from this share of the update. So a slope of 0 means that the leaf is at rest.
_PERTURBATION = 1e-3


class Leaf(NamedTuple):
    """One leaf in one round.

    Attributes:
        gradient: g.
        point: x.
        anchor: a, or None with `exact=True`.
        directions: Each optimizer's Δ as it was stored, if it was.
        steps: Each optimizer's update u at rate 1.
    """

    gradient: jax.Array
    point: jax.Array
    anchor: jax.Array | None
    directions: Vectors
    steps: Vectors


class Statistics(NamedTuple):
    """What the rates are learned from, with a row for each leaf and a column for each optimizer.

    Attributes:
        slopes: ⟨g, Δ⟩, the derivative of the loss in the rate: the hypergradient.
        step_squares: ‖u‖².
        point_squares: ‖x‖², in one column.
        counts: The number of coordinates, in one column.
    """

    slopes: jax.Array
    step_squares: jax.Array
    point_squares: jax.Array
    counts: jax.Array

    @property
    def steps(self) -> jax.Array:
        """The root mean square of u."""
        return _tree.root(self.step_squares / self.counts)

    @property
    def sizes(self) -> jax.Array:
        """The root mean square of x."""
        return _tree.root(self.point_squares / self.counts)

    @property
    def norm(self) -> jax.Array:
        """The norm of all the params."""
        return _tree.root(self.point_squares.sum(keepdims=True))


class Move(NamedTuple):
    """How to move. Each field broadcasts to a row for each leaf and a column for each optimizer.

    Attributes:
        rates: η, the rates at which the leaf reached its point.
        rate_changes: η′ − η, which multiplies Δ. It is 0 for a leaf that is at rest.
        step_sizes: What to multiply the update u by.
        clip_factors: The share of u that is left after clipping, and that Δ gains.
    """

    rates: jax.Array
    rate_changes: jax.Array
    step_sizes: jax.Array
    clip_factors: jax.Array


def by_leaf(
    gradient: Tree, point: Tree, anchor: Tree, directions: Sequence[Tree], steps: Sequence[Tree]
) -> list[Leaf]:
    """Regroups the trees that make up the fields of `Leaf`."""
    points = jax.tree.leaves(point)
    anchors = jax.tree.leaves(anchor) or [None] * len(points)
    columns = list(map(jax.tree.leaves, (*directions, *steps)))
    return [
        Leaf(g, x, a, own[: len(directions)], own[len(directions) :])
        for g, x, a, *own in zip(jax.tree.leaves(gradient), points, anchors, *columns, strict=True)
    ]


def _each(
    function: Callable[..., _Result], leaves: list[Leaf], *tables: jax.Array
) -> list[_Result]:
    """Calls `function(leaf, *rows)` for each leaf. Leaves of a shape are traced once."""
    shape = len(leaves), len(leaves[0].steps)
    packed = jnp.stack([jnp.broadcast_to(table, shape) for table in tables], axis=1)
    # XLA would write a slice's offset into the kernel. This way, leaves of a shape share one.
    flat, places = packed.ravel(), np.arange(packed.size, dtype=np.uint32).reshape(packed.shape)

    @jax.jit
    def call(leaf: Leaf, flat: jax.Array, own: jax.Array) -> _Result:
        return function(leaf, *flat.at[own].get(mode="promise_in_bounds"))

    return [call(leaf, flat, own) for leaf, own in zip(leaves, places, strict=True)]


def _table(rows: Sequence[Vectors]) -> jax.Array:
    return jnp.stack([scalar for row in rows for scalar in row]).reshape(len(rows), -1)


def combine(rates: jax.Array, vectors: Vectors) -> jax.Array:
    """Σ rate·vector, where the rate 0 of an optimizer that has failed hides its NaN."""
    if len(vectors) == 1:
        return rates[0] * vectors[0]
    terms = [jnp.where(rate == 0, 0, rate * v) for rate, v in zip(rates, vectors, strict=True)]
    return sum(terms[1:], terms[0])


def _move_anchor(leaf: Leaf, anchor_rates: jax.Array) -> Leaf:
    if leaf.anchor is None:
        return leaf
    return leaf._replace(
        anchor=leaf.anchor + anchor_rates[0] * (leaf.point - leaf.anchor),
        directions=[(1 - anchor_rates[0]) * delta for delta in leaf.directions],
    )


@jax.jit
def move_anchors(leaves: list[Leaf], anchor_rates: jax.Array) -> list[Leaf]:
    """The leaves, with each anchor moved towards its point: a ← a + anchor_rate·(x − a)."""
    return _each(_move_anchor, leaves, anchor_rates)


def _directions(leaf: Leaf, rates: jax.Array) -> Vectors:
    """Each optimizer's Δ, plus (x − a − Σ ηΔ)/Ση, so that they explain the displacement."""
    if leaf.anchor is None:
        return leaf.directions
    displacement, per_rate = leaf.point - leaf.anchor, 1 / rates.sum()
    if not leaf.directions:
        return [per_rate * displacement]
    residual = per_rate * (displacement - combine(rates, leaf.directions))
    return [delta + residual for delta in leaf.directions]


def _products(leaf: Leaf, rates: jax.Array) -> Vectors:
    squares = [_tree.dot(step, step) for step in leaf.steps]
    if leaf.anchor is None:  # Its slopes are exact, so a step of decay alone counts as none.
        step_slopes = (_tree.dot(leaf.gradient, step) for step in leaf.steps)
        squares = [
            square * (slope != 0) for square, slope in zip(squares, step_slopes, strict=True)
        ]
        slopes = [_tree.dot(leaf.gradient, delta) for delta in leaf.directions]
    elif leaf.directions:
        pairs = zip(_directions(leaf, rates), leaf.steps, strict=True)
        slopes = [_tree.dot(leaf.gradient, delta + _PERTURBATION * step) for delta, step in pairs]
    else:  # With `_directions`, XLA would share x − a with `_move`, and so write it to memory.
        negated = leaf.anchor - leaf.point - _PERTURBATION * rates[0] * leaf.steps[0]
        slopes = [-_tree.dot(leaf.gradient, negated) / rates[0]]
    return [*slopes, *squares, _tree.dot(leaf.point, leaf.point)]


@jax.jit
def measure(leaves: list[Leaf], rates: jax.Array) -> Statistics:
    """The leaves' inner products."""
    table = _table(_each(_products, leaves, rates))
    counts = jnp.array([[max(leaf.point.size, 1)] for leaf in leaves], table.dtype)
    slopes, step_squares = jnp.split(table[:, :-1], 2, axis=1)
    return Statistics(slopes, step_squares, table[:, -1:], counts)


def largest_steps(leaves: list[Leaf]) -> jax.Array:
    """The largest coordinate of each update."""
    return _table([list(map(_tree.max_norm, leaf.steps)) for leaf in leaves])


def _move(leaf: Leaf, *rows: jax.Array) -> tuple[jax.Array, Vectors]:
    row = Move(*rows)
    directions = _directions(leaf, row.rates)
    point = leaf.point + (
        combine(row.rate_changes, directions) + combine(row.step_sizes, leaf.steps)
    )
    parts = zip(directions, row.clip_factors, leaf.steps, strict=True) if leaf.directions else ()
    return point, [delta + factor * step for delta, factor, step in parts]


@jax.jit
def move(leaves: list[Leaf], scalars: Move) -> list[tuple[jax.Array, Vectors]]:
    """Each leaf's next point and stored directions."""
    return _each(_move, leaves, *scalars)
