"""The layer that lets MGD act once in a block of rounds, on the sum of their gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _tree
from mgd_jax._core._optimizer import optimizer
from mgd_jax._core._traits import Optimizer
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _branching
from mgd_jax.masters.mgd._ensemble import Ensemble
from mgd_jax.masters.mgd.algorithm_1 import MGDState, Rounds

_GROWTH = 10  # A block is at most a tenth as long as the run before it.


class BlockState(NamedTuple):
    """The state of a master that runs in blocks. `remaining` counts the block's rounds to come."""

    master_state: MGDState
    point: Tree
    gradient_sum: Tree
    rounds: jax.Array
    remaining: jax.Array


def in_blocks(rounds: Rounds, ensemble: Ensemble, longest: ArrayLike) -> Optimizer:
    """The optimizer that holds each point for a block of up to `longest` rounds."""

    def begin(start: Tree) -> BlockState:
        zeros = optax.tree.zeros_like(start)
        return BlockState(rounds.begin(start), start, zeros, jnp.int32(0), jnp.int32(1))

    def advance(
        gradient: Tree, state: BlockState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, BlockState]:
        def end_block(state: BlockState) -> BlockState:
            moved, inner = rounds.advance(
                state.gradient_sum, state.master_state, state.point, **extra_args
            )
            length = jnp.clip(state.rounds // _GROWTH, 1, longest)
            zeros = optax.tree.zeros_like(moved)
            return _tree.cast_like(BlockState(inner, moved, zeros, state.rounds, length), state)

        state = BlockState(
            state.master_state,
            point if ensemble.follows_edits else state.point,
            optax.tree.add(state.gradient_sum, gradient),
            optax.safe_increment(state.rounds),
            state.remaining - 1,
        )
        state = _branching.when(state.remaining <= 0, end_block, state)
        return state.point, state

    proposed = (lambda state, _: state.point) if ensemble.follows_edits else None
    return optimizer(begin, advance, ensemble.traits, proposed=proposed)
