"""The layer that takes the experts along when the caller has edited the params."""

import jax
import jax.numpy as jnp

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax.experts._rules import HasPoint, Iteration
from mgd_jax.masters.mgd._ensemble import Ensemble, EnsembleState
from mgd_jax.masters.mgd.algorithm_1 import MGDState, Rounds


def _follow(ensemble: Ensemble, state: MGDState, proposed: Tree, point: Tree) -> EnsembleState:
    """The experts, where the caller has edited `proposed` into `point`.

    They also close ranks there, or one that a clipped weight holds back would win by running ever
    further past the bound. They do so by the edit's size, so rounding has no effect.
    """
    experts, eps = state.experts, jnp.finfo(_tree.float_dtype(point)).eps

    def distance(_: Iteration, member: HasPoint) -> Tree:
        return jax.tree.map(lambda own, x: jnp.abs(own - x), member.point, proposed)

    spread = ensemble.mean(state.expert_weights, ensemble.each_member(distance, experts, point))

    def shift(own: jax.Array, new: jax.Array, old: jax.Array, spread: jax.Array) -> jax.Array:
        edit = jnp.abs(new - old)
        # A mean distance is at most twice the mean step, so 4 undoes a blocked step's spread.
        kept = jnp.maximum(1 - _tree.ratio(4 * edit, spread, 1), 0)
        moved = jnp.where(edit <= 4 * eps * (jnp.abs(old) + spread), own, new + kept * (own - old))
        return jnp.where(experts.started, moved, new)

    def move(rule: Iteration, member: HasPoint) -> HasPoint:
        assert rule.move
        return rule.move(member, jax.tree.map(shift, member.point, point, proposed, spread))

    return experts._replace(members=ensemble.each_member(move, experts, point))


def following_edits(rounds: Rounds, ensemble: Ensemble) -> Rounds:
    """Goes on from the params that are handed in. Every expert must be able to."""

    def learn(gradient: Tree, state: MGDState, point: Tree, **extra_args: object) -> MGDState:
        experts = _follow(ensemble, state, rounds.proposed(state, point), point)
        return rounds.learn(gradient, state._replace(experts=experts), point, **extra_args)

    return rounds._replace(learn=learn)
