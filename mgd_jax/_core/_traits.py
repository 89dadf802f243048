"""What `simulate` and the masters may ask of an optimizer. They all ask `traits_of`."""

import enum
import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import jax
import numpy as np
import optax

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import LearningRate


class Need(enum.Flag):
    """What an optimizer, or any part inside it, needs of its caller.

    Attributes:
        GRADIENT: The real gradient, though a part inside or beside it may learn from values.
        VALUES: The loss, as `value` or `value_fn`.
        OWN_VALUE: The loss at its own point.
        OWN_GRADIENT: The loss and the gradient at its own point, as a line search does.
        TWO_POINTS: `optax.LookaheadParams` as its params.
        WHOLE_STEPS: That nobody scale its steps, which it has projected.
    """

    NOTHING = 0
    GRADIENT = enum.auto()
    VALUES = enum.auto()
    OWN_VALUE = enum.auto()
    OWN_GRADIENT = enum.auto()
    TWO_POINTS = enum.auto()
    WHOLE_STEPS = enum.auto()


_NEEDS_OF_OPTAX = {
    optax.LookaheadState: Need.TWO_POINTS,
    optax.MaskedState: Need.GRADIENT,
    optax.PartitionState: Need.GRADIENT,
    optax.ScaleByBacktrackingLinesearchState: Need.OWN_GRADIENT,
    optax.ScaleByLBFGSState: Need.OWN_GRADIENT,
    optax.ScaleByZoomLinesearchState: Need.OWN_GRADIENT,
}


class _Domain(Protocol):
    """As much of a `ConvexSet` as this row of the layout may know."""

    def tangent(self, gradient: Tree) -> Tree: ...


class Traits(NamedTuple):
    """What is known of an optimizer.

    Attributes:
        label: A name for tables and plots.
        domain: The `ConvexSet` that its points stay in, if there is just one.
        constrained: Its points must stay in a domain.
        rule: The `ClosedForm` or `Iteration` behind an expert.
        needs: What it needs of its caller. Only its state tells.
    """

    label: str | None = None
    domain: _Domain | None = None
    constrained: bool = False
    rule: object = None
    needs: Need = Need.NOTHING

    @classmethod
    def of_master(cls, label: str | None, experts: Iterable["Traits"]) -> "Traits":
        """The traits of a master that plays points between those of these experts."""
        first, *others = experts
        is_shared = all(_is_same(first.domain, other.domain) for other in others)
        constrained = any(expert.constrained for expert in (first, *others))
        return cls(label, first.domain if is_shared else None, constrained)

    @property
    def ignores_gradient(self) -> bool:
        """Whether it learns from loss values alone."""
        return self.needs & (Need.VALUES | Need.GRADIENT) == Need.VALUES

    def tangent(self, gradient: Tree) -> Tree:
        """The part of a gradient that tells its points apart."""
        return gradient if self.domain is None else self.domain.tangent(gradient)

    def require_any_point(self) -> None:
        """Refuses an optimizer that cannot learn from feedback at a master's point."""
        if Need.OWN_VALUE in self.needs:
            raise TypeError(
                "experts holds zeroth_order with points=1, which needs the loss at its own point, "
                "and a master has it only at the point that it plays. Put the master inside "
                "zeroth_order."
            )
        if Need.OWN_GRADIENT in self.needs:
            raise TypeError(
                "experts holds a line search or L-BFGS, which needs the loss and the gradient at "
                "its own point, and a master has them only at the point that it plays. Run it "
                "alone, or pass a family of rates in place of the search."
            )


class Optimizer(optax.GradientTransformationExtraArgs):
    """An `(init, update)` pair that also tells its traits."""

    traits = Traits()

    def telling(self, traits: Traits) -> "Optimizer":
        """Sets the traits, and returns the optimizer."""
        self.traits = traits
        return self


def traits_of(optimizer: optax.GradientTransformation, state: optax.OptState = None) -> Traits:
    """What is known of any optimizer.

    An optax wrapper hides the optimizer inside it, but not its state. So the `needs` are read from
    `state`, in which a class of ours with special ones has a method `needs(inner)`.
    """
    needs = _needs(state)
    if isinstance(optimizer, Optimizer):
        return optimizer.traits._replace(needs=needs)
    return Traits(constrained=Need.WHOLE_STEPS in needs, needs=needs)


def _needs(state: optax.OptState, opened: object = None) -> Need:
    """Those of all parts of `state`. `opened` is the part that the caller is looking into."""

    def tells(node: object) -> bool:
        kind = type(node)
        is_known = kind in _NEEDS_OF_OPTAX or _is_master(node) or _says(node)
        return node is not opened and is_known

    def needs_of(part: optax.OptState) -> Need:
        inner = _needs(part, part)
        if _says(part):
            return part.needs(inner)
        if _is_master(part):  # It tracks its plain experts too, as if they were projected.
            return inner & ~Need.WHOLE_STEPS | Need.GRADIENT
        return inner | _NEEDS_OF_OPTAX[type(part)]

    parts = filter(tells, jax.tree.leaves(state, tells))
    return functools.reduce(operator.or_, map(needs_of, parts), Need.NOTHING)


def _says(node: object) -> bool:
    return isinstance(node, tuple) and callable(getattr(type(node), "needs", None))


def _is_master(node: object) -> bool:
    return hasattr(type(node), "expert_weights")


def _is_same(first: _Domain | None, second: _Domain | None) -> bool:
    """Whether two domains are known to be equal."""
    if first is second:
        return True
    if _checks.is_traced((first, second)) or _tree.structure(first) != _tree.structure(second):
        return False
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def describe(name: str, *parts: str, **numbers: LearningRate | None) -> str:
    """A label such as `ogd(learning_rate=0.1)`, without None or traced values."""

    def text(value: LearningRate) -> str:
        return "schedule" if callable(value) else f"{np.asarray(value, float):.3g}"

    known = {k: v for k, v in numbers.items() if v is not None and not _checks.is_traced(v)}
    inside = ", ".join([*parts, *(f"{k}={text(v)}" for k, v in known.items())])
    return f"{name}({inside})" if inside else name
