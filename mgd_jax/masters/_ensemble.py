"""All of MGD's experts, kept and advanced a family at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax import _tree
from mgd_jax._tree import Tree
from mgd_jax.experts._family import Family, offsets
from mgd_jax.experts._history import Histories, History, Recorder, read
from mgd_jax.experts._rules import ClosedForm, Iteration, refuse_line_search, tracked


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
    history: History | Histories | None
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
        rules = [rule_of(family[0]) for family in families]
        self.follows_edits = all(getattr(rule, "move", None) for rule in rules)
        self.has_closed_forms = any(isinstance(rule, ClosedForm) for rule in rules)
        self.recorder = Recorder(rule.centered for rule in rules if isinstance(rule, ClosedForm))

    def _each_member(
        self, function: Callable[[Any, Any], Any], state: EnsembleState, like: Tree
    ) -> tuple[Any, ...]:
        """`function(rule, member's state)` for every expert, a family at a time."""
        return tuple(
            family.map(lambda e, own: function(rule_of(e), own), _tree.float_dtype(like), member)
            for family, member in zip(self.families, state.members, strict=True)
        )

    def _begin_family(self, family: Family, start: Tree) -> Any:
        def begin(expert: optax.GradientTransformation) -> Any:
            rule = rule_of(expert)
            if isinstance(rule, ClosedForm):
                return EvaluatedState(*rule.prepare(start))
            return rule.begin(start)

        return family.map(begin, _tree.float_dtype(start))

    def begin(self, start: Tree) -> EnsembleState:
        """Puts every expert at its first point."""
        members = tuple(self._begin_family(family, start) for family in self.families)
        if self.size > 1:
            refuse_line_search(members)
        if self.has_closed_forms:
            return EnsembleState(members, start, self.recorder.begin(start), jnp.array(False))
        return EnsembleState(members, None, None, jnp.array(False))

    def _step_member(
        self, rule: Any, member: Any, gradient: Tree, state: EnsembleState, extra_args: Any
    ) -> Any:
        if isinstance(rule, ClosedForm):
            history = read(state.history, rule.centered)
            return member._replace(point=rule.evaluate(state.start, history, member.constants))
        return rule.step(gradient, member, **extra_args)

    def step(self, gradient: Tree, state: EnsembleState, **extra_args: Any) -> EnsembleState:
        """Passes the gradient to every expert."""
        if state.history is not None:
            state = state._replace(history=self.recorder.extend(state.history, gradient))
        members = self._each_member(
            lambda rule, own: self._step_member(rule, own, gradient, state, extra_args),
            state,
            gradient,
        )
        return state._replace(members=members, started=jnp.array(True))

    def _measure(
        self,
        function: Callable[[Tree], jax.Array],
        family: Family,
        member: Any,
        state: EnsembleState,
    ) -> jax.Array:
        if not family.values:
            return function(member.point)[None]
        return jax.vmap(function, axis_size=len(family))(member.point)

    def _each_point(self, function: Callable[[Tree], jax.Array], state: EnsembleState) -> jax.Array:
        pairs = zip(self.families, state.members, strict=True)
        return jnp.concatenate([self._measure(function, *pair, state) for pair in pairs])

    def losses(self, gradient: Tree, state: EnsembleState, played: Tree) -> jax.Array:
        """⟨g, xⁱ − x⟩ for each expert. Subtracting x first avoids cancellation."""
        losses = self._each_point(lambda x: _tree.dot(gradient, optax.tree.sub(x, played)), state)
        # All experts share the first round's point, even if they then project it. A
        # scale-free meta-learner would take rounding in that projection for evidence.
        return jnp.where(state.started, losses, 0)

    def distances(self, old: EnsembleState, new: EnsembleState) -> jax.Array:
        """How far each expert has moved."""
        pairs = zip(old.members, new.members, strict=True)
        moves = tuple(b._replace(point=optax.tree.sub(b.point, a.point)) for a, b in pairs)
        return self._each_point(_tree.norm, new._replace(members=moves))

    def finite(self, state: EnsembleState) -> jax.Array:
        """Whether each expert's point is finite."""
        return self._each_point(_tree.is_finite, state)

    def average(self, weights: jax.Array, state: EnsembleState) -> Tree:
        """Σ pᵢxⁱ, to which an expert of weight 0 adds nothing even if it is NaN."""
        return self._mean(weights, [member.point for member in state.members])

    def play(
        self, weights: jax.Array, state: EnsembleState, last: Tree
    ) -> tuple[Tree, EnsembleState]:
        """The point to play after `last`, which is the `average`, and the state to keep."""
        return self.average(weights, state), state

    def _weighted(self, family: Family, weights: jax.Array, stack: Tree) -> Tree:
        stack = stack if family.values else jax.tree.map(lambda leaf: leaf[None], stack)
        return _tree.weighted_sum(weights, stack)

    def _mean(self, weights: jax.Array, stacks: Sequence[Tree]) -> Tree:
        shares = jnp.split(weights, self.offsets[1:-1])
        return functools.reduce(optax.tree.add, map(self._weighted, self.families, shares, stacks))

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

        def distance(_: Any, member: Any) -> Tree:
            return jax.tree.map(lambda own, x: jnp.abs(own - x), member.point, proposed)

        spread = self._mean(weights, self._each_member(distance, state, point))

        def shift(own: jax.Array, new: jax.Array, old: jax.Array, spread: jax.Array) -> jax.Array:
            edit = jnp.abs(new - old)
            # A mean distance is at most twice the mean step, so 4 undoes a blocked step's spread.
            kept = jnp.maximum(1 - _tree.ratio(4 * edit, spread, 1), 0)
            rounding = 4 * jnp.finfo(dtype).eps * (jnp.abs(old) + spread)
            moved = jnp.where(edit <= rounding, own, new + kept * (own - old))
            return jnp.where(state.started, moved, new)

        def move(rule: Any, member: Any) -> Any:
            return rule.move(member, jax.tree.map(shift, member.point, point, proposed, spread))

        return state._replace(members=self._each_member(move, state, point))
