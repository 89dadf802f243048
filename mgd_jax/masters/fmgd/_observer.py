"""The losses that FMGD sees in a round: the played arm's, and those of any that it observes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _branching
from mgd_jax.experts._history import History, read
from mgd_jax.masters.fmgd._arms import Arms, ClosedFormInputs
from mgd_jax.meta import BanditLearner
from mgd_jax.meta._base import BuiltIn


class Observation(NamedTuple):
    """The observed arms, the played one first, their losses, and the loss of the mean point."""

    arms: jax.Array
    losses: jax.Array
    baseline: jax.Array


class Observer:
    """Scores `count` arms a round."""

    def __init__(self, arms: Arms, learner: BanditLearner, count: int) -> None:
        wanted = f"a whole number from 1 to the number of experts, {arms.size}"
        _checks.number("num_observed", count, wanted, lambda m: m in range(1, arms.size + 1))
        self._arms, self._count = arms, count
        self._is_relative = isinstance(learner, BuiltIn) and learner.relative

    def __call__(
        self,
        key: jax.Array,
        gradient: Tree,
        point: Tree,
        arm: jax.Array,
        mean: Tree,
        inputs: ClosedFormInputs,
    ) -> Observation:
        if not self._is_relative:
            scores = self._losses(key, gradient, None, point, arm, inputs)
            return Observation(*scores, _tree.dot(gradient, mean))
        # Measured from the mean point, the losses keep more precision.
        scores = self._losses(key, self._arms.traits.tangent(gradient), mean, point, arm, inputs)
        return Observation(*scores, jnp.zeros((), _tree.float_dtype(gradient)))

    def _losses(
        self,
        key: jax.Array,
        gradient: Tree,
        origin: Tree,
        point: Tree,
        arm: jax.Array,
        inputs: ClosedFormInputs,
    ) -> tuple[jax.Array, jax.Array]:
        """The observed arms, and their ⟨g, x − origin⟩."""

        def loss_at(x: Tree) -> jax.Array:
            return _tree.dot(gradient, x if origin is None else optax.tree.sub(x, origin))

        def loss_of(other: jax.Array) -> jax.Array:
            own = loss_at(self._arms.evaluate(other, inputs))
            return jnp.where(
                read(inputs.history).rounds == 0, loss, own
            )  # All share the first point.

        loss = loss_at(point)
        return _draw_others(key, arm, loss, loss_of, self._count, self._arms.size)


def next_mean(mean: Tree, point: Tree, history: History) -> Tree:
    """The mean of the points played, once `history` has the gradient at `point`."""
    return optax.tree.add_scale(mean, 1 / history.rounds, optax.tree.sub(point, mean))


def _draw_others(
    key: jax.Array,
    played: jax.Array,
    loss: jax.Array,
    loss_of: Callable[[jax.Array], jax.Array],
    count: int,
    size: int,
) -> tuple[jax.Array, jax.Array]:
    """The played arm and `count` − 1 others drawn uniformly, and their losses.

    A traced `count` cannot set a shape, so the arms are then padded with `size`.
    """
    traced = _checks.is_traced(count)
    slots = size if traced else int(count)
    if slots == 1:
        return played[None], loss[None]

    def swap(order: jax.Array, first: jax.Array | int, second: jax.Array) -> jax.Array:
        return order.at[first].set(order[second]).at[second].set(order[first])

    def observe_one(
        slot: jax.Array, carry: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        order, losses = carry  # A Fisher–Yates shuffle that stops early.
        pick = jax.random.randint(jax.random.fold_in(key, slot), (), slot, size, jnp.int32)
        order = swap(order, slot, pick)
        return order, losses.at[slot].set(loss_of(order[slot]))

    first = swap(jnp.arange(size, dtype=jnp.int32), 0, played), jnp.full(slots, loss)
    last = jnp.asarray(count, int) if traced else slots
    order, losses = _branching.loop(1, last, observe_one, first)
    return jnp.where(jnp.arange(slots) < last, order[:slots], size), losses
