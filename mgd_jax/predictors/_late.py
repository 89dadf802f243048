"""Runs experts through a whole table of rows whose targets come late, as `_serving` would.

A row is served from a *snapshot* of the state, taken when only some of the earlier targets were
known. Here row 3 is served when one target is in:

    rows          0     1     2     3
    snapshots  s₀ ─► s₁ ─► s₂ ─► s₃ ─► s₄
                     └──────────────┘ serves

When its own target comes, each expert learns the row, and each master scores its experts on what
they served from s₁. An expert that follows the latest targets would look far better from s₃.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray
from mgd_jax.predictors._aggregate import Aggregate
from mgd_jax.predictors._base import AnyRow, Experts
from mgd_jax.predictors._losses import Target


class Rounds(NamedTuple):
    """Stacked rows, in the order in which their targets come.

    Attributes:
        served_from: The place of the snapshot that serves each, among those that `replay` returns.
    """

    rows: AnyRow
    targets: Target
    weights: jax.Array
    served_from: AnyArray


def stack(*stacks: Tree) -> Tree:
    """Several stacks as one."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *stacks)


def replay(experts: Experts, state: Tree, earlier: Tree, rounds: Rounds) -> tuple[Tree, Tree]:
    """Learns each row in turn, and returns a stack of snapshots and the last state.

    The stack has the `earlier` snapshots, then the one before each row, and that after the last.
    """
    if not isinstance(experts, Aggregate):

        def learn(state: Tree, one: Rounds) -> tuple[Tree, Tree]:
            learned = experts.update(one.rows, one.targets, state, one.weights)[1]
            return learned, experts.snapshot(state)

        state, before = jax.lax.scan(learn, state, rounds)
        return stack(earlier, before, _tree.take(experts.snapshot(state), None)), state

    def reweigh(master: Tree, one: Rounds) -> tuple[Tree, jax.Array]:
        return experts.score(master, one.rows, one.targets, one.weights), master.expert_weights

    # No expert depends on its master, so they all go first.
    each = zip(experts.experts, state.models, earlier.models, strict=True)
    snapshots, models = zip(*(replay(*one, rounds) for one in each), strict=True)
    served = jax.vmap(experts.advice)(_tree.take(snapshots, rounds.served_from), rounds.rows)
    master, before = jax.lax.scan(reweigh, state._replace(models=()), rounds._replace(rows=served))
    weights = stack(earlier.expert_weights, before, master.expert_weights[None])
    return earlier._replace(expert_weights=weights, models=snapshots), master._replace(
        models=models
    )
