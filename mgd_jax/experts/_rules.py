"""The two forms of an expert: the paper's closed form Υ and its iteration Ψ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax

from mgd_jax import _checks
from mgd_jax._optimizer import Optimizer, optimizer
from mgd_jax._tree import Tree
from mgd_jax.domains._base import ConvexSet
from mgd_jax.domains._box import Unconstrained
from mgd_jax.experts._history import History, empty_history, extend


class ClosedForm(NamedTuple):
    """A point as a function of the start and the history.

    Attributes:
        prepare: Maps the start to the first point and a few scalars, the constants.
        evaluate: Maps the start, the history and the constants to the next point.
    """

    prepare: Callable[[Tree], tuple[Tree, Any]]
    evaluate: Callable[[Tree, History, Any], Tree]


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


def from_closed_form(rule: ClosedForm, label: str, domain: ConvexSet) -> Optimizer:
    """The optimizer that keeps a history and evaluates `rule` on it."""

    def begin(start: Tree) -> ClosedFormState:
        return ClosedFormState(start, empty_history(start), rule.prepare(start)[1])

    def advance(
        gradient: Tree, state: ClosedFormState, point: Tree, **extra_args: Any
    ) -> tuple[Tree, ClosedFormState]:
        history = extend(state.history, gradient)
        point = rule.evaluate(state.start, history, state.constants)
        return point, state._replace(history=history)

    return optimizer(begin, advance, label, rule, constrained=not isinstance(domain, Unconstrained))


def from_iteration(rule: Iteration, label: str, domain: ConvexSet) -> Optimizer:
    """The optimizer that steps `rule` and plays the point in its state."""

    def advance(gradient: Tree, state: Any, point: Tree, **extra_args: Any) -> tuple[Tree, Any]:
        if rule.move:
            state = rule.move(state, point)
        state = rule.step(gradient, state, **extra_args)
        return state.point, state

    proposed = (lambda state, _: state.point) if rule.move else None
    constrained = not isinstance(domain, Unconstrained)
    return optimizer(rule.begin, advance, label, rule, constrained=constrained, proposed=proposed)


def tracked(
    transformation: optax.GradientTransformation,
    project: Callable[[Tree], Tree] = lambda point: point,
) -> Iteration:
    """Any optax optimizer as an iteration that follows its own point."""
    transformation = optax.with_extra_args_support(transformation)

    def begin(start: Tree) -> TrackedState:
        point = project(start)
        return TrackedState(point, transformation.init(point))

    def step(gradient: Tree, state: TrackedState, **extra_args: Any) -> TrackedState:
        updates, inner = transformation.update(
            gradient, state.optimizer_state, state.point, **extra_args
        )
        return TrackedState(project(optax.apply_updates(state.point, updates)), inner)

    return Iteration(begin, step, lambda state, point: state._replace(point=project(point)))


def as_transformation(name: str, value: Any) -> optax.GradientTransformation:
    """Checks an optimizer, and unwraps `optax.MultiSteps` and its like."""
    called = getattr(value, "__name__", "optax.adam")
    _checks.methods(name, value, ("init", "update"), f"{called}(...) or optax.adam(1.0)")
    if isinstance(value, optax.GradientTransformation):
        return value
    if hasattr(value, "gradient_transformation"):
        return optax.GradientTransformationExtraArgs(value.init, value.update)
    return optax.GradientTransformation(value.init, value.update)
