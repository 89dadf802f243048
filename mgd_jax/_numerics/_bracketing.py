"""Roots of increasing functions of which nothing else is known, for many coordinates at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree

_Notes = TypeVar("_Notes")


class Reading(NamedTuple):
    """A function's value and slope, and how near to 0 the value can be told from it.

    The value is infinite outside the function's domain, with the sign of that side.
    """

    value: jax.Array
    slope: jax.Array
    noise: jax.Array


class _Search(NamedTuple):
    guess: jax.Array
    best: jax.Array
    low: jax.Array
    high: jax.Array
    last_step: jax.Array
    earlier_step: jax.Array
    done: jax.Array


def _middle(low: jax.Array, high: jax.Array) -> jax.Array:
    """About half way in the order of the floats, so that a root of any size is reached soon."""
    tiny = jnp.finfo(low.dtype).tiny
    small, large = jnp.minimum(abs(low), abs(high)), jnp.maximum(abs(low), abs(high))
    geometric = jnp.sign(low + high) * jnp.sqrt(jnp.maximum(small, tiny)) * jnp.sqrt(large)
    middle = jnp.where(large > 4 * small, geometric, low + (high - low) / 2)
    return jnp.where((low < 0) & (high > 0), 0, middle)


def _narrow(search: _Search, reading: Reading) -> _Search:
    x, info = search.guess, jnp.finfo(search.guess.dtype)
    low = jnp.where(reading.value < 0, x, search.low)
    high = jnp.where(reading.value < 0, search.high, x)
    least = 2 * (info.eps * jnp.abs(x) + info.tiny)
    is_near = jnp.isfinite(reading.value) & (jnp.abs(reading.value) <= reading.noise)
    done = search.done | is_near | ~(high - low > 2 * least) | jnp.isnan(reading.value)

    # A step of at least a few units in the last place crosses the root, and closes the bracket.
    step = jnp.maximum(jnp.abs(reading.value / reading.slope), least)
    newton = x - jnp.sign(reading.value) * step
    trusted = (newton > low) & (newton < high) & (step <= search.earlier_step / 2)
    guess = jnp.where(trusted, newton, _middle(low, high))
    best = jnp.where(search.done | jnp.isinf(reading.value), search.best, x + 0 * reading.value)
    step = jnp.where(trusted, step, high - low)
    return _Search(jnp.where(done, x, guess), best, low, high, step, search.last_step, done)


def bracketed_newton(
    read: Callable[[Tree, _Notes], tuple[Tree, _Notes]],
    start: Tree,
    low: Tree,
    high: Tree,
    notes: _Notes,
) -> tuple[Tree, _Notes]:
    """Each coordinate's root between `low` and `high`. It has no derivative.

    `read(x, notes)` gives a `Reading` for each leaf, and notes that the next call may start from.
    The last notes are returned with the roots.
    """

    def begin(x: jax.Array, a: jax.Array, b: jax.Array) -> _Search:
        zeros = jnp.zeros_like(x)
        x, far = jnp.clip(x, a, b), zeros + jnp.inf
        return _Search(x, x, zeros + a, zeros + b, far, far, zeros != 0)

    def field(name: str, searches: Tree) -> Tree:
        return jax.tree.map(lambda _, search: getattr(search, name), start, searches)

    def advance(carry: tuple[Tree, _Notes, int]) -> tuple[Tree, _Notes, int]:
        searches, notes, steps = carry
        readings, notes = read(field("guess", searches), notes)
        return (
            jax.tree.map(lambda _, s, r: _narrow(s, r), start, searches, readings),
            notes,
            steps + 1,
        )

    def is_open(carry: tuple[Tree, _Notes, int]) -> jax.Array:
        unfinished = jax.tree.map(jnp.logical_not, field("done", carry[0]))
        return (_tree.total(unfinished) > 0) & (
            carry[2] < 4 * jnp.finfo(_tree.float_dtype(start)).bits
        )

    searches, notes, _ = lax.while_loop(
        is_open, advance, (jax.tree.map(begin, start, low, high), notes, 0)
    )
    return field("best", searches), notes
