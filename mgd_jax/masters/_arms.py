"""FMGD's experts, of which only the chosen ones are evaluated."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from mgd_jax import _checks, _tree
from mgd_jax._compiling import Compiled
from mgd_jax._tree import Tree
from mgd_jax.experts._family import Experts, Family, families, labels, offsets
from mgd_jax.experts._history import Recorder, read
from mgd_jax.experts._rules import ClosedForm


class Arms:
    """K closed forms behind one index."""

    def __init__(self, experts: Experts, num_observed: Any) -> None:
        self.families = families(experts)
        self.offsets = offsets(self.families)
        self.size = self.offsets[-1]
        wanted = f"a whole number from 1 to the number of experts, {self.size}"
        _checks.number("num_observed", num_observed, wanted, lambda m: m in range(1, self.size + 1))
        self.num_observed = num_observed
        # Outside jit, each call would otherwise compile the switch anew.
        stock = all(family.traits.stock for family in self.families)
        self.evaluate, self.observe = (
            Compiled(self._evaluate, stock),
            Compiled(self._observe, stock),
        )
        for offset, family in zip(self.offsets, self.families, strict=False):
            if not isinstance(getattr(family[0], "rule", None), ClosedForm):
                raise TypeError(
                    f"experts holds {labels(experts)[offset]}, which has no closed form, "
                    "and fmgd needs one. Use experts.lazy_omd, experts.lazy_adagrad or "
                    "experts.closed_form, or use mgd."
                )
        self.recorder = Recorder(family[0].rule.centered for family in self.families)

    def prepare(self, start: Tree) -> tuple[Any, ...]:
        """Each expert's few constants."""

        def constants(start: Tree) -> tuple[Any, ...]:
            dtype = _tree.float_dtype(start)
            return tuple(
                family.map(lambda expert: expert.rule.prepare(start)[1], dtype)
                for family in self.families
            )

        return Compiled(constants)(start)  # So that the K first points are never made.

    def _evaluate(self, arm: jax.Array, start: Tree, history: Any, constants: Any) -> Tree:
        """One expert's point. A switch picks its family, and an index picks it there."""

        def branch(family: Family, offset: int, own: Any) -> Any:
            def evaluate() -> Tree:
                index = jnp.clip(arm - offset, 0, len(family) - 1)
                picked = jax.tree.map(lambda c: c[index], own) if family.values else own
                rule = family.member(index, _tree.float_dtype(start)).rule
                return rule.evaluate(start, read(history, rule.centered), picked)

            return evaluate

        branches = list(map(branch, self.families, self.offsets, constants))
        return lax.switch(jnp.sum(arm >= np.array(self.offsets[1:-1], np.int32)), branches)

    def _observe(
        self, key: jax.Array, gradient: Tree, origin: Tree, point: Tree, arm: jax.Array, *past: Any
    ) -> tuple[jax.Array, jax.Array]:
        """The observed arms, the played one first, and their losses. `past` is as in `evaluate`."""

        def loss_at(x: Tree) -> jax.Array:
            return _tree.dot(gradient, x if origin is None else optax.tree.sub(x, origin))

        def loss_of(other: jax.Array) -> jax.Array:
            own = loss_at(self.evaluate(other, *past))
            return jnp.where(read(past[1]).rounds == 0, loss, own)  # All share the first point.

        loss = loss_at(point)
        return _draw_others(key, arm, loss, loss_of, self.num_observed, self.size)

    def survivors(self, alive: jax.Array, arms: jax.Array, finite: jax.Array) -> jax.Array:
        """`alive` without those of `arms` that were not `finite`."""
        failed = jnp.atleast_1d(jnp.where(finite, self.size, arms))
        return alive & jnp.all(failed[:, None] != jnp.arange(self.size)[None], axis=0)


def _draw_others(
    key: jax.Array, played: jax.Array, loss: jax.Array, loss_of: Any, count: Any, size: int
) -> tuple[jax.Array, jax.Array]:
    """The played arm and `count` − 1 others drawn uniformly, and their losses.

    A traced `count` cannot set a shape, so the arms are then padded with `size`.
    """
    traced = _checks.is_traced(count)
    slots = size if traced else int(count)
    if slots == 1:
        return played[None], loss[None]

    def swap(order: jax.Array, first: Any, second: jax.Array) -> jax.Array:
        return order.at[first].set(order[second]).at[second].set(order[first])

    def observe_one(slot: jax.Array, carry: Any) -> Any:
        order, losses = carry  # A Fisher–Yates shuffle that stops early.
        pick = jax.random.randint(jax.random.fold_in(key, slot), (), slot, size, jnp.int32)
        order = swap(order, slot, pick)
        return order, losses.at[slot].set(loss_of(order[slot]))

    first = swap(jnp.arange(size, dtype=jnp.int32), 0, played), jnp.full(slots, loss)
    last = jnp.asarray(count, int) if traced else slots
    order, losses = lax.fori_loop(1, last, observe_one, first)
    return jnp.where(jnp.arange(slots) < last, order[:slots], size), losses
