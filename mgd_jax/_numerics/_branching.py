"""Control flow that stays cheap outside `jit` and under `vmap`.

Outside `jit`, `lax` would compile a branch or a loop at every call, so Python runs it. Under
`vmap`, `lax.cond` would run both sides every time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _checks, _programs
from mgd_jax._core._tree import Tree


def switch(index: jax.Array, branches: Sequence[Callable[[], Tree]]) -> Tree:
    """`lax.switch`, for an index that is in range."""
    return jax.lax.switch(index, branches) if _checks.is_traced(index) else branches[int(index)]()


def cond(flag: jax.Array, if_set: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """`lax.cond`."""
    if _checks.is_traced(flag):
        return jax.lax.cond(flag, if_set, otherwise)
    return if_set() if flag else otherwise()


def loop(start: int, stop: int | jax.Array, body: Callable[[Any, Tree], Tree], value: Tree) -> Tree:
    """`lax.fori_loop`."""
    if _checks.is_traced((stop, value)) or _programs.is_staging():
        return jax.lax.fori_loop(start, stop, body, value)
    for index in range(start, stop):
        value = body(index, value)
    return value


@jax.custom_batching.custom_vmap
def top_lane(score: jax.Array, *values: jax.Array) -> tuple[jax.Array, ...]:
    """Its arguments, or under `vmap` those of the lane with the highest score."""
    return score, *values


@top_lane.def_vmap
def _over_lanes(
    size: int, batched: list[bool], score: jax.Array, *values: jax.Array
) -> tuple[tuple[jax.Array, ...], tuple[bool, ...]]:
    lane = jnp.argmax(score) if batched[0] else 0
    picked = (x[lane] if varies else x for x, varies in zip(values, batched[1:], strict=True))
    return top_lane(jnp.max(score), *picked), (False,) * len(batched)


def in_any_lane(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether it is set in any lane."""
    return top_lane(flag)[0]


def _by_branch(
    change: _programs.Program, flag: jax.Array, constants: list[jax.Array], value: Tree
) -> Tree:
    return jax.lax.cond(flag, functools.partial(change, constants), lambda value: value, value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_loop(
    change: _programs.Program, flag: jax.Array, constants: list[jax.Array], value: Tree
) -> Tree:
    """XLA copies all of `value` through an idle branch, but not past a loop that does not run."""
    return jax.lax.while_loop(
        lambda c: c[0], lambda c: (~c[0], change(constants, c[1])), (flag, value)
    )[1]


@_by_loop.defjvp
def _differentiate(change: _programs.Program, primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    """A loop has no reverse mode."""
    return jax.jvp(functools.partial(_by_branch, change), primals, tangents)


def when(flag: jax.Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if `flag` is set, and else `value`. It costs only if some lane needs it."""
    if not _checks.is_traced(flag):
        return change(value) if flag else value
    program, constants = _programs.trace(
        lambda old: optax.tree.where(flag, change(old), old), value
    )
    return _by_loop(program, in_any_lane(flag), constants, value)
