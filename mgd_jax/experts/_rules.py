"""The two forms of an expert: the paper's closed form Υ and its iteration Ψ."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from mgd_jax._core._optimizer import optimizer
from mgd_jax._core._traits import Optimizer, Traits
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import Scalars
from mgd_jax.experts._history import History, Recorder, read


class HasPoint(Protocol):
    """A state whose point a master reads where it lies."""

    @property
    def point(self) -> Tree: ...


_State = TypeVar("_State", bound=HasPoint)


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

    prepare: Callable[[Tree], tuple[Tree, Scalars]]
    evaluate: Callable[..., Tree]
    centered: bool | None = False
    solve: Callable[..., tuple[Scalars, ...]] = lambda *_: ()


class Iteration(NamedTuple, Generic[_State]):
    """A state that holds its point, and the step from one state to the next.

    Attributes:
        begin: Maps the start to the first state.
        step: Maps a gradient, a state and any extra arguments to the next state.
        move: Maps a state and a point to the state that goes on from that point. It is None
            if the expert ignores edits to the params.
    """

    begin: Callable[[Tree], _State]
    step: Callable[..., _State]
    move: Callable[[_State, Tree], _State] | None = None


Rule: TypeAlias = ClosedForm | Iteration


class ClosedFormState(NamedTuple):
    """The state of a closed-form expert that runs alone."""

    start: Tree
    history: History
    constants: Scalars


def from_closed_form(rule: ClosedForm, traits: Traits) -> Optimizer:
    """The optimizer that keeps a history and evaluates `rule` on it."""
    recorder = Recorder([rule.centered])

    def begin(start: Tree) -> ClosedFormState:
        return ClosedFormState(start, read(recorder.begin(start)), rule.prepare(start)[1])

    def advance(
        gradient: Tree, state: ClosedFormState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, ClosedFormState]:
        history = read(recorder.extend(state.history, gradient))
        point = rule.evaluate(state.start, history, state.constants)
        return point, state._replace(history=history)

    return optimizer(begin, advance, traits._replace(rule=rule))


def from_iteration(rule: Iteration[_State], traits: Traits) -> Optimizer:
    """The optimizer that steps `rule` and plays the point in its state."""

    def advance(
        gradient: Tree, state: _State, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, _State]:
        if rule.move:
            state = rule.move(state, point)
        state = rule.step(gradient, state, **extra_args)
        return state.point, state

    proposed = (lambda state, _: state.point) if rule.move else None
    return optimizer(rule.begin, advance, traits._replace(rule=rule), proposed=proposed)
