"""Lets a master act once in a block of rounds, on the sum of their gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax import _branching, _tree
from mgd_jax._compiling import Compiled
from mgd_jax._optimizer import Optimizer, Traits, optimizer
from mgd_jax._tree import Tree

_GROWTH = 10  # A block is at most a tenth as long as the run before it.


class BlockState(NamedTuple):
    """The state of a master that runs in blocks. `remaining` counts the block's rounds to come."""

    master_state: Any
    point: Tree
    gradient_sum: Tree
    rounds: jax.Array
    remaining: jax.Array


def in_blocks(
    begin: Callable[[Tree], Any],
    advance: Callable[..., tuple[Tree, Any]],
    label: str,
    traits: Traits,
    longest: Any,
    *,
    follows_edits: bool,
) -> Optimizer:
    """As `_optimizer.optimizer`, but it holds each point for a block of up to `longest` rounds."""

    def begin_blocks(start: Tree) -> BlockState:
        zeros = optax.tree.zeros_like(start)
        return BlockState(begin(start), start, zeros, jnp.int32(0), jnp.int32(1))

    def play(gradient: Tree, state: BlockState, point: Tree, **extra_args: Any) -> BlockState:
        def end_block(state: BlockState) -> BlockState:
            moved, inner = advance(
                state.gradient_sum, state.master_state, state.point, **extra_args
            )
            length = jnp.clip(state.rounds // _GROWTH, 1, longest)
            zeros = optax.tree.zeros_like(moved)
            return _tree.cast_like(BlockState(inner, moved, zeros, state.rounds, length), state)

        state = BlockState(
            state.master_state,
            point if follows_edits else state.point,
            optax.tree.add(state.gradient_sum, gradient),
            optax.safe_increment(state.rounds),
            state.remaining - 1,
        )
        return _branching.when(state.remaining <= 0, end_block, state)

    # Outside jit, each call would otherwise compile the branch anew. Stock parts read no extras.
    stock = Compiled(play, is_stock=True) if traits.stock else None

    def advance_blocks(
        gradient: Tree, state: BlockState, point: Tree, **extra_args: Any
    ) -> tuple[Tree, BlockState]:
        compiled = stock or Compiled(functools.partial(play, **extra_args))
        state = compiled(gradient, state, point)
        return state.point, state

    proposed = (lambda state, _: state.point) if follows_edits else None
    return optimizer(begin_blocks, advance_blocks, label, traits, proposed=proposed)
