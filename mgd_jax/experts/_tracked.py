"""Any optax optimizer as an expert, by keeping track of the point that it has led to."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import optax

from mgd_jax._core._traits import Need, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax.experts._rules import ClosedForm, Iteration, Rule


class TrackedState(NamedTuple):
    """The state of an optax optimizer, beside the point that it has led to."""

    point: Tree
    optimizer_state: optax.OptState

    def needs(self, inner: Need) -> Need:
        """Outside a master, it is the state of `projected`."""
        return inner | Need.WHOLE_STEPS


class TrackedLookaheadState(NamedTuple):
    """The state of `optax.lookahead`, with its slow params. Its fast params are the point."""

    point: Tree
    slow_point: Tree
    optimizer_state: optax.OptState

    def needs(self, inner: Need) -> Need:
        """It keeps the second point itself."""
        return inner & ~Need.TWO_POINTS


_State: TypeAlias = TrackedState | TrackedLookaheadState


def tracked(
    transformation: optax.GradientTransformation,
    project: Callable[[Tree], Tree] = lambda point: point,
) -> Iteration[_State]:
    """The iteration that follows an optimizer's own point."""
    transformation = optax.with_extra_args_support(transformation)

    def begin(start: Tree) -> _State:
        point = project(start)
        inner = transformation.init(point)
        if Need.TWO_POINTS in traits_of(transformation, inner).needs:
            return TrackedLookaheadState(point, point, inner)
        return TrackedState(point, inner)

    def step(gradient: Tree, state: _State, /, **extra_args: object) -> _State:
        params = state.point
        if isinstance(state, TrackedLookaheadState):
            params = optax.LookaheadParams(state.point, state.slow_point)
        updates, inner = transformation.update(
            gradient, state.optimizer_state, params, **extra_args
        )
        params = optax.apply_updates(params, updates)
        if isinstance(state, TrackedLookaheadState):
            return TrackedLookaheadState(project(params.fast), project(params.slow), inner)
        return TrackedState(project(params), inner)

    def move(state: _State, point: Tree) -> _State:
        point = project(point)
        if isinstance(state, TrackedLookaheadState):
            edit = optax.tree.sub(point, state.point)
            state = state._replace(slow_point=optax.tree.add(state.slow_point, edit))
        return state._replace(point=point)

    return Iteration(begin, step, move)


def rule_of(expert: optax.GradientTransformation) -> Rule:
    """The form in which a master runs an expert."""
    rule = traits_of(expert).rule
    return rule if isinstance(rule, ClosedForm | Iteration) else tracked(expert)
