"""Turns a rule that picks the next point into an optax transformation."""

import inspect
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._traits import Optimizer, Traits
from mgd_jax._core._tree import Tree

_State = TypeVar("_State")


def optimizer(
    begin: Callable[[Tree], _State],
    advance: Callable[..., tuple[Tree, _State]],
    traits: Traits,
    *,
    proposed: Callable[[_State, Tree], Tree] | None = None,
    shows_nan: bool = False,
) -> Optimizer:
    """Wraps `begin(start)` and `advance(gradient, state, point, **extra_args)`.

    `advance` returns the next point and state. Both functions see trees of one dtype,
    float32 or wider.

    An optimizer that goes on from the params passes `proposed(state, point)`, which gives the
    point that it last led to. `point` then has the digits that half-precision params lost.
    `shows_nan` says that `advance` itself turns a non-finite gradient into a non-finite point.
    """

    def init(params: Tree) -> _State:
        _checks.floating("params", params)
        return _tree.fresh(begin(_tree.widen(params)))

    def update(
        updates: Tree, state: _State, params: Tree = None, **extra_args: object
    ) -> tuple[Tree, _State]:
        if params is None and jax.tree.leaves(updates):
            raise ValueError(
                f"{traits.label} needs params, but got None. It returns the next point minus "
                "the current one, so call update(grads, state, params)."
            )
        _checks.gradient_of(params, updates)
        point = _tree.widen(params)
        gradient = _tree.widen(updates, _tree.float_dtype(point))
        exact = point
        if proposed and not _tree.is_wide(params):
            exact = jax.tree.map(_unround, params, proposed(state, point))
        next_point, next_state = advance(gradient, state, exact, **extra_args)
        # A projection could hide a non-finite gradient, which the caller should see.
        taint = 0 if shows_nan else _tree.nan_unless_finite(gradient)
        steps = jax.tree.map(lambda new, old: new - old + taint, next_point, point)
        return jax.tree.map(_like_gradient, steps, updates), _tree.cast_like(next_state, state)

    return Optimizer(init, update).telling(traits)


def _unround(handed: ArrayLike, proposed: jax.Array) -> jax.Array:
    """`proposed` where `handed` differs from it only by rounding to a narrower dtype."""
    narrow, wide = jnp.finfo(jnp.result_type(handed)), jnp.asarray(handed, proposed.dtype)
    if narrow.dtype == proposed.dtype:
        return wide
    rounding = float(narrow.eps) * (jnp.abs(proposed) + float(narrow.tiny))
    return jnp.where(jnp.abs(wide - proposed) <= rounding, proposed, wide)


def _like_gradient(step: jax.Array, gradient: ArrayLike) -> jax.Array:
    dtype = jnp.result_type(gradient)
    return step.astype(dtype) if jnp.issubdtype(dtype, jnp.floating) else step


def as_transformation(
    name: str, value: optax.GradientTransformation
) -> optax.GradientTransformation:
    """Checks an optimizer, and unwraps `optax.MultiSteps` and its like."""
    called = getattr(value, "__name__", "optax.adam")
    _checks.methods(name, value, ("init", "update"), f"{called}(...) or optax.adam(1.0)")
    if isinstance(value, optax.GradientTransformation):
        return value
    kinds = [parameter.kind for parameter in inspect.signature(value.update).parameters.values()]
    if inspect.Parameter.VAR_KEYWORD in kinds:
        return optax.GradientTransformationExtraArgs(value.init, value.update)
    return optax.GradientTransformation(value.init, value.update)
