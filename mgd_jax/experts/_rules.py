"""The two forms of an expert: the paper's closed form Υ and its iteration Ψ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from mgd_jax import _checks
from mgd_jax._optimizer import Optimizer, Traits, optimizer
from mgd_jax._tree import Tree
from mgd_jax.experts._history import History, Recorder


class ClosedForm(NamedTuple):
    """A point as a function of the start and the history.

    Attributes:
        prepare: Maps the start to the first point and a few scalars, the constants.
        evaluate: Maps the start, the history and the constants to the next point.
        centered: Whether the history must be of gradients without their part along (1, …, 1).
            It is None if the point is the same either way.
        solve: Maps what `evaluate` takes to a tuple of scalars, given which that is quick. It
            takes an earlier tuple too, as a guess.
    """

    prepare: Callable[[Tree], tuple[Tree, Any]]
    evaluate: Callable[..., Tree]
    centered: bool | None = False
    solve: Callable[..., tuple[Any, ...]] = lambda *_: ()


class Iteration(NamedTuple):
    """A state with a field `point`, which a master reads where it lies.

    Attributes:
        begin: Maps the start to the first state.
        step: Maps a gradient, a state and any extra arguments to the next state.
        move: Maps a state and a point to the state that goes on from that point. It is None
            if the expert ignores edits to the params.
    """

    begin: Callable[[Tree], Any]
    step: Callable[..., Any]
    move: Callable[[Any, Tree], Any] | None = None


class ClosedFormState(NamedTuple):
    """The state of a closed-form expert that runs alone."""

    start: Tree
    history: History
    constants: Any


class TrackedState(NamedTuple):
    """The state of an optax optimizer, beside the point that it has led to."""

    point: Tree
    optimizer_state: optax.OptState


class TrackedLookaheadState(NamedTuple):
    """The same for `optax.lookahead`, whose fast params are the point."""

    point: Tree
    slow_point: Tree
    optimizer_state: optax.OptState


class Query(NamedTuple):
    """How a point that is played for its loss alone differs from its optimizer's own.

    `baseline` is the usual loss, or None if the loss is taken as it is.
    """

    offset: Tree
    baseline: jax.Array | None


def holds(state: optax.OptState, kinds: Any, *, beyond: Any = ()) -> bool:
    """Whether a state has a part of one of these `kinds`, other than inside those `beyond`."""
    parts = jax.tree.leaves(state, lambda node: isinstance(node, (kinds, beyond)))
    return any(isinstance(part, kinds) for part in parts)


def is_lookahead(state: optax.OptState) -> bool:
    """Whether the optimizer with this state wants `optax.LookaheadParams`."""
    return holds(state, optax.LookaheadState, beyond=TrackedLookaheadState)


def refuse_line_search(state: optax.OptState) -> None:
    """Raises an error if the state is of a method that needs feedback at its own point."""
    if holds(state, Query):
        raise TypeError(
            "experts holds zeroth_order with points=1, which needs the loss at its own point, and "
            "a master has it only at the point that it plays. Put the master inside zeroth_order."
        )
    searches = optax.ScaleByBacktrackingLinesearchState, optax.ScaleByZoomLinesearchState
    if holds(state, (*searches, optax.ScaleByLBFGSState)):
        raise TypeError(
            "experts holds a line search or L-BFGS, which needs the loss and the gradient at "
            "its own point, and a master has them only at the point that it plays. Run it alone, "
            "or pass a family of rates in place of the search."
        )


def from_closed_form(rule: ClosedForm, label: str, traits: Traits) -> Optimizer:
    """The optimizer that keeps a history and evaluates `rule` on it."""
    recorder: Any = Recorder([rule.centered])

    def begin(start: Tree) -> ClosedFormState:
        return ClosedFormState(start, recorder.begin(start), rule.prepare(start)[1])

    def advance(
        gradient: Tree, state: ClosedFormState, point: Tree, **extra_args: Any
    ) -> tuple[Tree, ClosedFormState]:
        history = recorder.extend(state.history, gradient)
        point = rule.evaluate(state.start, history, state.constants)
        return point, state._replace(history=history)

    return optimizer(begin, advance, label, traits, rule=rule)


def from_iteration(rule: Iteration, label: str, traits: Traits) -> Optimizer:
    """The optimizer that steps `rule` and plays the point in its state."""

    def advance(gradient: Tree, state: Any, point: Tree, **extra_args: Any) -> tuple[Tree, Any]:
        if rule.move:
            state = rule.move(state, point)
        state = rule.step(gradient, state, **extra_args)
        return state.point, state

    proposed = (lambda state, _: state.point) if rule.move else None
    return optimizer(rule.begin, advance, label, traits, rule=rule, proposed=proposed)


def tracked(
    transformation: optax.GradientTransformation,
    project: Callable[[Tree], Tree] = lambda point: point,
) -> Iteration:
    """Any optax optimizer as an iteration that follows its own point."""
    transformation = optax.with_extra_args_support(transformation)

    def begin(start: Tree) -> TrackedState | TrackedLookaheadState:
        point = project(start)
        inner = transformation.init(point)
        if is_lookahead(inner):
            return TrackedLookaheadState(point, point, inner)
        return TrackedState(point, inner)

    def step(gradient: Tree, state: Any, **extra_args: Any) -> TrackedState | TrackedLookaheadState:
        paired = isinstance(state, TrackedLookaheadState)
        params = optax.LookaheadParams(state.point, state.slow_point) if paired else state.point
        updates, inner = transformation.update(
            gradient, state.optimizer_state, params, **extra_args
        )
        params = optax.apply_updates(params, updates)
        if paired:
            return TrackedLookaheadState(project(params.fast), project(params.slow), inner)
        return TrackedState(project(params), inner)

    def move(state: Any, point: Tree) -> TrackedState | TrackedLookaheadState:
        point = project(point)
        if isinstance(state, TrackedLookaheadState):
            edit = optax.tree.sub(point, state.point)
            state = state._replace(slow_point=optax.tree.add(state.slow_point, edit))
        return state._replace(point=point)

    return Iteration(begin, step, move)


def as_transformation(name: str, value: Any) -> optax.GradientTransformation:
    """Checks an optimizer, and unwraps `optax.MultiSteps` and its like."""
    called = getattr(value, "__name__", "optax.adam")
    _checks.methods(name, value, ("init", "update"), f"{called}(...) or optax.adam(1.0)")
    if isinstance(value, optax.GradientTransformation):
        return value
    if hasattr(value, "gradient_transformation"):
        return optax.GradientTransformationExtraArgs(value.init, value.update)
    return optax.GradientTransformation(value.init, value.update)
