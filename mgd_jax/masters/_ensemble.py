"""All of MGD's experts, kept and advanced a family at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax import _tree
from mgd_jax._tree import Tree
from mgd_jax.experts._family import Family, offsets
from mgd_jax.experts._history import History, empty_history, extend
from mgd_jax.experts._rules import ClosedForm, Iteration, tracked


class EvaluatedState(NamedTuple):
    """The point of a closed-form expert, whose history is shared."""

    point: Tree
    constants: Any


class EnsembleState(NamedTuple):
    """A state for each family, with a leading axis unless it is a lone expert.

    `start` and `history` are None when no expert has a closed form. `started` is false
    until the first gradient.
    """

    members: tuple[Any, ...]
    start: Tree
    history: History | None
    started: jax.Array


def rule_of(expert: optax.GradientTransformation) -> ClosedForm | Iteration:
    """The form in which a master runs an expert."""
    return getattr(expert, "rule", None) or tracked(expert)


class Ensemble:
    """K experts seen as one stack of points."""

    def __init__(self, families: list[Family]) -> None:
        self.families = families
        self.offsets = offsets(families)
        self.size = self.offsets[-1]
        self.follows_edits = all(getattr(rule_of(family[0]), "move", None) for family in families)

    def begin(self, start: Tree) -> EnsembleState:
        """Puts every expert at its first point."""

        def begin(expert: optax.GradientTransformation) -> Any:
            rule = rule_of(expert)
            if isinstance(rule, ClosedForm):
                return EvaluatedState(*rule.prepare(start))
            return rule.begin(start)

        dtype = _tree.float_dtype(start)
        members = tuple(family.map(begin, dtype) for family in self.families)
        if any(isinstance(member, EvaluatedState) for member in members):
            return EnsembleState(members, start, empty_history(start), jnp.array(False))
        return EnsembleState(members, None, None, jnp.array(False))

    def step(self, gradient: Tree, state: EnsembleState, **extra_args: Any) -> EnsembleState:
        """Passes the gradient to every expert."""
        history: Any = state.history and extend(state.history, gradient)

        def step(expert: optax.GradientTransformation, member: Any) -> Any:
            rule = rule_of(expert)
            if isinstance(rule, ClosedForm):
                point = rule.evaluate(state.start, history, member.constants)
                return member._replace(point=point)
            return rule.step(gradient, member, **extra_args)

        dtype = _tree.float_dtype(gradient)
        pairs = zip(self.families, state.members, strict=True)
        members = tuple(family.map(step, dtype, member) for family, member in pairs)
        return EnsembleState(members, state.start, history, jnp.array(True))

    def _each_point(self, function: Callable[[Tree], jax.Array], state: EnsembleState) -> jax.Array:
        parts = [
            jax.vmap(function, axis_size=len(family))(member.point)
            if family.values
            else function(member.point)[None]
            for family, member in zip(self.families, state.members, strict=True)
        ]
        return jnp.concatenate(parts)

    def losses(self, gradient: Tree, state: EnsembleState, played: Tree) -> jax.Array:
        """⟨g, xⁱ − x⟩ for each expert. Subtracting x first avoids cancellation."""
        losses = self._each_point(lambda x: _tree.dot(gradient, optax.tree.sub(x, played)), state)
        # All experts share the first round's point, even if they then project it. A
        # scale-free meta-learner would take rounding in that projection for evidence.
        return jnp.where(state.started, losses, 0)

    def finite(self, state: EnsembleState) -> jax.Array:
        """Whether each expert's point is finite."""
        return self._each_point(_tree.is_finite, state)

    def average(self, weights: jax.Array, state: EnsembleState) -> Tree:
        """Σ pᵢxⁱ, to which an expert of weight 0 adds nothing even if it is NaN."""
        return self._mean(weights, [member.point for member in state.members])

    def _mean(self, weights: jax.Array, stacks: list[Tree]) -> Tree:
        def part(index: int) -> Tree:
            share = weights[self.offsets[index] : self.offsets[index + 1]]

            def weigh(points: jax.Array) -> jax.Array:
                if not self.families[index].values:
                    return share[0] * jnp.where(share[0] == 0, 0, points)
                column = share.reshape((-1,) + (1,) * (points.ndim - 1))
                points = jnp.where(column == 0, 0, points)
                if points.size // len(points) < _tree.FUSED_BELOW // 8:
                    return jnp.sum(column * points, axis=0)
                return jnp.tensordot(share, points, 1, precision="highest")

            return jax.tree.map(weigh, stacks[index])

        return functools.reduce(optax.tree.add, map(part, range(len(self.families))))

    def nearest(self, point: Tree, state: EnsembleState, among: jax.Array) -> jax.Array:
        """The index of the expert that is nearest to `point`, of those marked in `among`."""
        distances = self._each_point(lambda x: _tree.l1_norm(optax.tree.sub(x, point)), state)
        return jnp.argmin(jnp.where(among, distances, jnp.inf))

    def follow(
        self, point: Tree, proposed: Tree, weights: jax.Array, state: EnsembleState
    ) -> EnsembleState:
        """Takes the experts along, where the caller has edited `proposed` into `point`.

        They also close ranks there, or one that a clipped weight holds back would win by running
        ever further past the bound. They do so by the edit's size, so rounding has no effect.
        """
        dtype = _tree.float_dtype(point)

        def each(function: Callable[[Any, Any], Any]) -> list[Any]:
            pairs = zip(self.families, state.members, strict=True)
            return [family.map(function, dtype, member) for family, member in pairs]

        def distance(_: Any, member: Any) -> Tree:
            return jax.tree.map(lambda own, x: jnp.abs(own - x), member.point, proposed)

        spread = self._mean(weights, each(distance))

        def shift(own: jax.Array, new: jax.Array, old: jax.Array, spread: jax.Array) -> jax.Array:
            edit = jnp.abs(new - old)
            # A mean distance is at most twice the mean step, so 4 undoes a blocked step's spread.
            kept = jnp.maximum(1 - _tree.ratio(4 * edit, spread, 1), 0)
            rounding = 4 * jnp.finfo(dtype).eps * (jnp.abs(old) + spread)
            moved = jnp.where(edit <= rounding, own, new + kept * (own - old))
            return jnp.where(state.started, moved, new)

        def move(expert: optax.GradientTransformation, member: Any) -> Any:
            rule: Any = rule_of(expert)
            return rule.move(member, jax.tree.map(shift, member.point, point, proposed, spread))

        return state._replace(members=tuple(each(move)))
