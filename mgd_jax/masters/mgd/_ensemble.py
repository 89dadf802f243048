"""All of MGD's experts, kept and advanced a family at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._traits import Traits, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import ExtraArgs, Scalars
from mgd_jax.experts._family import Family, offsets
from mgd_jax.experts._history import Record, Recorder, read
from mgd_jax.experts._rules import ClosedForm, Iteration, Rule
from mgd_jax.experts._tracked import rule_of


class EvaluatedState(NamedTuple):
    """The point of a closed-form expert, whose history is shared."""

    point: Tree
    constants: Scalars


#: The state of one expert, or with a leading axis that of a family.
Member: TypeAlias = optax.OptState


class EnsembleState(NamedTuple):
    """A state for each family, with a leading axis unless it is a lone expert.

    `start` and `history` are None when no expert has a closed form. But if the experts follow
    edits, `start` is where the last step began. `started` is false until the first gradient.
    """

    members: tuple[Member, ...]
    start: Tree
    history: Record | None
    started: jax.Array


class Ensemble:
    """K experts seen as one stack of points."""

    def __init__(self, families: list[Family]) -> None:
        self.families = families
        self.offsets = offsets(families)
        self.size = self.offsets[-1]
        self.traits = Traits.of_master("mgd", (family.traits for family in families))
        rules = [rule_of(family[0]) for family in families]
        self.follows_edits = all(isinstance(rule, Iteration) and rule.move for rule in rules)
        self.has_closed_forms = any(isinstance(rule, ClosedForm) for rule in rules)
        self.recorder = Recorder(rule.centered for rule in rules if isinstance(rule, ClosedForm))

    def each_member(
        self, function: Callable[..., Tree], state: EnsembleState, like: Tree
    ) -> tuple[Tree, ...]:
        """`function(rule, member's state)` for every expert, a family at a time."""
        return tuple(
            family.map(lambda e, own: function(rule_of(e), own), _tree.float_dtype(like), member)
            for family, member in zip(self.families, state.members, strict=True)
        )

    def _begin_family(self, family: Family, start: Tree) -> Member:
        def begin(expert: optax.GradientTransformation) -> Member:
            rule = rule_of(expert)
            if isinstance(rule, ClosedForm):
                return EvaluatedState(*rule.prepare(start))
            return rule.begin(start)

        return family.map(begin, _tree.float_dtype(start))

    def begin(self, start: Tree) -> EnsembleState:
        """Puts every expert at its first point."""
        members = tuple(self._begin_family(family, start) for family in self.families)
        if self.size > 1:
            for family, member in zip(self.families, members, strict=True):
                traits_of(family[0], member).require_any_point()
        if self.has_closed_forms:
            return EnsembleState(members, start, self.recorder.begin(start), jnp.array(False))
        return EnsembleState(members, start if self.follows_edits else None, None, jnp.array(False))

    def _step_member(
        self,
        rule: Rule,
        member: Member,
        gradient: Tree,
        state: EnsembleState,
        extra_args: ExtraArgs,
    ) -> Member:
        if isinstance(rule, ClosedForm):
            history = read(state.history, rule.centered)
            return member._replace(point=rule.evaluate(state.start, history, member.constants))
        return rule.step(gradient, member, **extra_args)

    def step(self, gradient: Tree, state: EnsembleState, /, **extra_args: object) -> EnsembleState:
        """Passes the gradient to every expert."""
        if state.history is not None:
            state = state._replace(history=self.recorder.extend(state.history, gradient))
        members = self.each_member(
            lambda rule, own: self._step_member(rule, own, gradient, state, extra_args),
            state,
            gradient,
        )
        return state._replace(members=members, started=jnp.array(True))

    def _measure(
        self,
        function: Callable[[Tree], jax.Array],
        family: Family,
        member: Member,
        state: EnsembleState,
    ) -> jax.Array:
        if not family.values:
            return function(member.point)[None]
        return jax.vmap(function, axis_size=len(family))(member.point)

    def each_point(self, function: Callable[[Tree], jax.Array], state: EnsembleState) -> jax.Array:
        """`function(point)` for every expert, as one vector."""
        pairs = zip(self.families, state.members, strict=True)
        return jnp.concatenate([self._measure(function, *pair, state) for pair in pairs])

    def losses(self, gradient: Tree, state: EnsembleState, played: Tree) -> jax.Array:
        """⟨g, xⁱ − x⟩ for each expert. Subtracting x first avoids cancellation."""
        tangent = self.traits.tangent(gradient)
        losses = self.each_point(lambda x: _tree.dot(tangent, optax.tree.sub(x, played)), state)
        # All experts share the first round's point, even if they then project it. A
        # scale-free meta-learner would take rounding in that projection for evidence.
        return jnp.where(state.started, losses, 0)

    def distances(self, old: EnsembleState, new: EnsembleState) -> jax.Array:
        """How far each expert has moved."""
        pairs = zip(old.members, new.members, strict=True)
        moves = tuple(b._replace(point=optax.tree.sub(b.point, a.point)) for a, b in pairs)
        return self.each_point(_tree.norm, new._replace(members=moves))

    def finite(self, state: EnsembleState) -> jax.Array:
        """Whether each expert's point is finite."""
        return self.each_point(_tree.is_finite, state)

    def average(self, weights: jax.Array, state: EnsembleState) -> Tree:
        """Σ pᵢxⁱ, to which an expert of weight 0 adds nothing even if it is NaN."""
        return self.mean(weights, [member.point for member in state.members])

    def play(
        self, weights: jax.Array, state: EnsembleState, last: Tree
    ) -> tuple[Tree, EnsembleState]:
        """The point to play after `last`, which is the `average`, and the state to keep."""
        return self.average(weights, state), state

    def _weighted(self, family: Family, weights: jax.Array, stack: Tree) -> Tree:
        stack = stack if family.values else jax.tree.map(lambda leaf: leaf[None], stack)
        return _tree.weighted_sum(weights, stack)

    def mean(self, weights: jax.Array, stacks: Sequence[Tree]) -> Tree:
        """The weighted sum of a tree for each expert, stacked by family."""
        shares = jnp.split(weights, self.offsets[1:-1])
        return functools.reduce(optax.tree.add, map(self._weighted, self.families, shares, stacks))
