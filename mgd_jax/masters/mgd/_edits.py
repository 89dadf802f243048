"""The layer that takes the experts along when the caller has edited the params."""

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax.experts._rules import HasPoint, Iteration
from mgd_jax.masters.mgd._ensemble import Ensemble, EnsembleState
from mgd_jax.masters.mgd.algorithm_1 import MGDState, Rounds


def _norm(tree: Tree) -> jax.Array:
    """The ℓ₂ norm, from the leaves' norms. XLA would copy a chain of sums into every kernel."""
    return _tree.norm(jnp.array([_tree.norm(leaf) for leaf in jax.tree.leaves(tree)]))


def _is_scaled(last: Tree, proposed: Tree, point: Tree) -> jax.Array:
    """Whether point − last is a positive multiple of the step proposed − last, up to rounding."""
    last, proposed, point = jax.lax.stop_gradient((last, proposed, point))
    step, displacement = optax.tree.sub(proposed, last), optax.tree.sub(point, last)
    scale = _tree.ratio(_norm(displacement), _norm(step))
    rounding = 2 * jnp.finfo(scale.dtype).eps * (1 + scale) * _norm(point)
    error = _norm(optax.tree.add_scale(displacement, -scale, step))
    return (scale > 0) & (error <= 1e-3 * _norm(displacement) + rounding)


def _follow(ensemble: Ensemble, state: MGDState, proposed: Tree, point: Tree) -> EnsembleState:
    """The experts, where the caller has edited `proposed` into `point`.

    They also contract towards it, or one that a clipped weight holds back would win by running ever
    further past the bound. They do so by the edit's size, so rounding has no effect. A step that
    was only scaled holds nobody back, since every expert's would have been scaled alike.
    """
    experts, eps = state.experts, jnp.finfo(_tree.float_dtype(point)).eps

    def distance(_: Iteration, member: HasPoint) -> Tree:
        return jax.tree.map(lambda own, x: jnp.abs(own - x), member.point, proposed)

    spread = ensemble.mean(state.expert_weights, ensemble.each_member(distance, experts, point))

    is_blocked = True if experts.start is None else ~_is_scaled(experts.start, proposed, point)

    def shift(own: jax.Array, new: jax.Array, old: jax.Array, spread: jax.Array) -> jax.Array:
        edit = jnp.abs(new - old)
        # A mean distance is at most twice the mean step, so 4 undoes a blocked step's spread.
        kept = jnp.maximum(1 - _tree.ratio(4 * edit, spread, 1), 0)
        kept = jnp.where(is_blocked, kept, 1)
        moved = jnp.where(edit <= 4 * eps * (jnp.abs(old) + spread), own, new + kept * (own - old))
        return jnp.where(experts.started, moved, new)

    def move(rule: Iteration, member: HasPoint) -> HasPoint:
        assert rule.move
        return rule.move(member, jax.tree.map(shift, member.point, point, proposed, spread))

    last = None if experts.start is None else point  # A pickle of format 2 has no place for it.
    return experts._replace(members=ensemble.each_member(move, experts, point), start=last)


def following_edits(rounds: Rounds, ensemble: Ensemble) -> Rounds:
    """Goes on from the params that are handed in. Every expert must be able to."""

    def learn(gradient: Tree, state: MGDState, point: Tree, /, **extra_args: object) -> MGDState:
        experts = _follow(ensemble, state, rounds.proposed(state, point), point)
        return rounds.learn(gradient, state._replace(experts=experts), point, **extra_args)

    return rounds._replace(learn=learn)
