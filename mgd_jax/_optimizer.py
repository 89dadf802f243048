"""Turns a rule that picks the next point into an optax transformation."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax import _checks, _tree
from mgd_jax._compiling import Compiled
from mgd_jax._tree import Tree
from mgd_jax._types import LearningRate


class Traits(NamedTuple):
    """What is known of an optimizer. Of one from another library, nothing is.

    Attributes:
        constrained: Its points must stay in a domain.
        stock: It runs no code of a user's; see `_compiling`.
        domain: The `ConvexSet` that its points stay in, if there is just one.
    """

    constrained: bool = False
    stock: bool = False
    domain: Any = None

    @classmethod
    def of_mixture(cls, parts: Iterable["Traits"], stock: bool = True) -> "Traits":
        """The traits of a master over these experts, whose own parts may be `stock`."""
        constrained, all_stock, (domain, *others) = zip(*parts, strict=True)
        domain = domain if all(_is_same(domain, other) for other in others) else None
        return cls(any(constrained), stock and all(all_stock), domain)

    def tangent(self, gradient: Tree) -> Tree:
        """The part of a gradient that tells its points apart."""
        return gradient if self.domain is None else self.domain.tangent(gradient)


def _is_same(first: Any, second: Any) -> bool:
    """Whether two domains are known to be equal."""
    if first is second:
        return True
    if _checks.is_traced((first, second)) or _tree.structure(first) != _tree.structure(second):
        return False
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


class Optimizer(optax.GradientTransformationExtraArgs):
    """An `(init, update)` pair that also tells a master what it is.

    Attributes:
        label: A name for tables and plots.
        rule: The `ClosedForm` or `Iteration` behind an expert.
        traits: What else is known of it.
        simulation: Its compiled simulation, kept here so that the two are freed together.
    """

    label: str | None = None
    rule: Any = None
    traits: Traits = Traits()
    simulation: tuple[Compiled, ...] = ()


def traits_of(transformation: optax.GradientTransformation) -> Traits:
    """What is known of any optimizer."""
    return transformation.traits if isinstance(transformation, Optimizer) else Traits()


def optimizer(
    begin: Callable[[Tree], Any],
    advance: Callable[..., tuple[Tree, Any]],
    label: str,
    traits: Traits,
    *,
    rule: Any = None,
    proposed: Callable[[Any, Tree], Tree] | None = None,
    shows_nan: bool = False,
) -> Optimizer:
    """Wraps `begin(start)` and `advance(gradient, state, point, **extra_args)`.

    `advance` returns the next point and state. Both functions see trees of one dtype,
    float32 or wider.

    An optimizer that goes on from the params passes `proposed(state, point)`, which gives the
    point that it last led to. `point` then has the digits that half-precision params lost.
    `shows_nan` says that `advance` itself turns a non-finite gradient into a non-finite point.
    """

    def init(params: Tree) -> Any:
        _checks.floating("params", params)
        return _tree.fresh(begin(_tree.widen(params)))

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Any]:
        if params is None and jax.tree.leaves(updates):
            raise ValueError(
                f"{label} needs params, but got None. It returns the next point minus "
                "the current one, so call update(grads, state, params)."
            )
        _checks.gradient_of(params, updates)
        point = _tree.widen(params)
        gradient = _tree.widen(updates, _tree.float_dtype(point))
        exact = jax.tree.map(_unround, params, proposed(state, point)) if proposed else point
        next_point, next_state = advance(gradient, state, exact, **extra_args)
        # A projection could hide a non-finite gradient, which the caller should see.
        taint = 0 if shows_nan else _tree.nan_unless_finite(gradient)
        steps = jax.tree.map(lambda new, old: new - old + taint, next_point, point)
        return jax.tree.map(_like_gradient, steps, updates), _tree.cast_like(next_state, state)

    made = Optimizer(init, update)
    made.label, made.rule, made.traits = label, rule, traits
    return made


def _unround(handed: ArrayLike, proposed: jax.Array) -> jax.Array:
    """`proposed` where `handed` differs from it only by rounding to a narrower dtype."""
    narrow, wide = jnp.finfo(jnp.result_type(handed)), jnp.asarray(handed, proposed.dtype)
    if narrow.dtype == proposed.dtype:
        return wide
    rounding = float(narrow.eps) * (jnp.abs(proposed) + float(narrow.tiny))
    return jnp.where(jnp.abs(wide - proposed) <= rounding, proposed, wide)


def _like_gradient(step: jax.Array, gradient: Any) -> jax.Array:
    dtype = jnp.result_type(gradient)
    return step.astype(dtype) if jnp.issubdtype(dtype, jnp.floating) else step


def schedule_clock(learning_rate: LearningRate | None) -> jax.Array | None:
    """A round counter at 0, or None if there is no schedule to read it."""
    return jnp.zeros((), jnp.int32) if callable(learning_rate) else None


def tick(clock: jax.Array | None) -> jax.Array | None:
    """A `schedule_clock` one round later."""
    return jax.tree.map(optax.safe_increment, clock)


def rate_at(learning_rate: LearningRate, index: Any) -> jax.Array:
    """The value of a constant or a schedule for the update numbered `index`, from 0."""
    return jnp.asarray(learning_rate(index) if callable(learning_rate) else learning_rate)


def describe(name: str, *parts: Any, **numbers: Any) -> str:
    """A label such as `ogd(learning_rate=0.1)`, without None or traced values."""

    def text(value: Any) -> str:
        return "schedule" if callable(value) else f"{float(value):.3g}"

    known = {k: v for k, v in numbers.items() if not (v is None or _checks.is_traced(v))}
    inside = ", ".join([*parts, *(f"{k}={text(v)}" for k, v in known.items())])
    return f"{name}({inside})" if inside else name
