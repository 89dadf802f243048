"""MGD's experts in memory that does not grow with the number of closed forms."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import Scalars
from mgd_jax.experts._family import Family
from mgd_jax.experts._history import read
from mgd_jax.experts._rules import ClosedForm, Rule
from mgd_jax.experts._tracked import rule_of
from mgd_jax.masters.mgd._ensemble import Ensemble, EnsembleState, Member

_AT_ONCE = 2**15  # A family whose points have more coordinates in all is taken a member at a time.


class SolvedState(NamedTuple):
    """The scalars from which a closed form's point follows in one pass, with no search."""

    constants: Scalars
    multipliers: tuple[Scalars, ...]


def _fold(
    family: Family,
    function: Callable[..., tuple[Tree, Tree]],
    start: Tree,
    zero: Tree,
    *stacked: Tree,
) -> tuple[Tree, Tree]:
    """Over a family, sums the first result of `function(rule, *slices)` and stacks the second."""

    def call(expert: optax.GradientTransformation, *slices: Tree) -> tuple[Tree, Tree]:
        return function(rule_of(expert), *slices)

    dtype = _tree.float_dtype(start)
    if not family.values:
        return call(family[0], *stacked)
    if len(family) * _tree.size(start) <= _AT_ONCE:
        terms, results = family.map(call, dtype, *stacked)
        return jax.tree.map(lambda stack: jnp.sum(stack, axis=0), terms), results

    def add(total: Tree, member: tuple[Tree, ...]) -> tuple[Tree, Tree]:
        term, result = call(family.member(member[0], dtype), *member[1:])
        return optax.tree.add(total, term), result

    return jax.lax.scan(add, zero, (jnp.arange(len(family)), *stacked))


class LeanEnsemble(Ensemble):
    """Keeps no point of a closed form. It solves for one to play it, and rebuilds it for its loss.

    So a point that is not finite is left out of the average at once, but shows in the weights only
    with its loss, a step later.
    """

    def _begin_family(self, family: Family, start: Tree) -> Member:
        def begin(rule: ClosedForm) -> tuple[None, SolvedState]:
            constants, history = rule.prepare(start)[1], self.recorder.begin(start)
            shapes = jax.eval_shape(lambda: rule.solve(start, read(history), constants))
            return None, SolvedState(constants, optax.tree.zeros_like(shapes))

        if not isinstance(rule_of(family[0]), ClosedForm):
            return super()._begin_family(family, start)
        return _fold(family, begin, start, None)[1]

    def _measure(
        self,
        function: Callable[[Tree], jax.Array],
        family: Family,
        member: Member,
        state: EnsembleState,
    ) -> jax.Array:
        def measure(rule: ClosedForm, own: SolvedState) -> tuple[None, jax.Array]:
            history = read(state.history, rule.centered)
            history = history._replace(rounds=jnp.maximum(history.rounds, 1))
            return None, function(
                rule.evaluate(state.start, history, own.constants, *own.multipliers)
            )

        if not isinstance(member, SolvedState):
            return super()._measure(function, family, member, state)
        return jnp.atleast_1d(_fold(family, measure, state.start, None, member)[1])

    def _step_member(self, rule: Rule, member: Member, *args: Tree) -> Member:
        return (
            member if isinstance(member, SolvedState) else super()._step_member(rule, member, *args)
        )

    def finite(self, state: EnsembleState) -> jax.Array:
        parts = [
            jnp.ones(len(family), bool)
            if isinstance(member, SolvedState)
            else self._measure(_tree.is_finite, family, member, state)
            for family, member in zip(self.families, state.members, strict=True)
        ]
        return jnp.concatenate(parts)

    def play(
        self, weights: jax.Array, state: EnsembleState, last: Tree
    ) -> tuple[Tree, EnsembleState]:
        def weigh(
            rule: ClosedForm, own: SolvedState, weight: jax.Array
        ) -> tuple[Tree, SolvedState]:
            inputs = state.start, read(state.history, rule.centered), own.constants
            multipliers = rule.solve(*inputs, *own.multipliers)
            point = rule.evaluate(*inputs, *multipliers)
            weight = jnp.where(_tree.is_finite(point), weight, 0 * weight)
            term = jax.tree.map(lambda x: weight * jnp.where(weight == 0, 0, x), point)
            return (term, weight), own._replace(multipliers=multipliers)

        def part(family: Family, offset: int, member: Member) -> tuple[Tree, Member]:
            shares = weights[offset : offset + len(family)]
            if not isinstance(member, SolvedState):
                return (self._weighted(family, shares, member.point), jnp.sum(shares)), member
            zero = optax.tree.zeros_like((last, shares[0]))
            return _fold(family, weigh, last, zero, member, shares if family.values else shares[0])

        sums, members = zip(*map(part, self.families, self.offsets, state.members), strict=True)
        total, mass = functools.reduce(optax.tree.add, sums)
        point = jax.tree.map(lambda x, old: _tree.ratio(x, mass, old), total, last)
        return point, state._replace(members=members)
