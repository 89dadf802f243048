"""Roots of increasing functions of which nothing else is known, for many coordinates at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree

_Aux = TypeVar("_Aux")


class Evaluation(NamedTuple):
    """A function's value and slope, and the rounding error within which the value counts as 0.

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
    """About the midpoint in the order of the floats, so that a root of any size is reached soon."""
    tiny = jnp.finfo(low.dtype).tiny
    small, large = jnp.minimum(abs(low), abs(high)), jnp.maximum(abs(low), abs(high))
    geometric = jnp.sign(low + high) * jnp.sqrt(jnp.maximum(small, tiny)) * jnp.sqrt(large)
    middle = jnp.where(large > 4 * small, geometric, low + (high - low) / 2)
    return jnp.where((low < 0) & (high > 0), 0, middle)


def _narrow(search: _Search, evaluation: Evaluation) -> _Search:
    x, info = search.guess, jnp.finfo(search.guess.dtype)
    low = jnp.where(evaluation.value < 0, x, search.low)
    high = jnp.where(evaluation.value < 0, search.high, x)
    least = 2 * (info.eps * jnp.abs(x) + info.tiny)
    is_near = jnp.isfinite(evaluation.value) & (jnp.abs(evaluation.value) <= evaluation.noise)
    done = search.done | is_near | ~(high - low > 2 * least) | jnp.isnan(evaluation.value)

    # A step of at least a few units in the last place crosses the root, and closes the bracket.
    step = jnp.maximum(jnp.abs(evaluation.value / evaluation.slope), least)
    newton = x - jnp.sign(evaluation.value) * step
    accepted = (newton > low) & (newton < high) & (step <= search.earlier_step / 2)
    guess = jnp.where(accepted, newton, _middle(low, high))
    best = jnp.where(
        search.done | jnp.isinf(evaluation.value), search.best, x + 0 * evaluation.value
    )
    step = jnp.where(accepted, step, high - low)
    return _Search(jnp.where(done, x, guess), best, low, high, step, search.last_step, done)


def bracketed_newton(
    evaluate: Callable[[Tree, _Aux], tuple[Tree, _Aux]],
    start: Tree,
    low: Tree,
    high: Tree,
    aux: _Aux,
) -> tuple[Tree, _Aux]:
    """Each coordinate's root between `low` and `high`. It has no derivative.

    `evaluate(x, aux)` gives an `Evaluation` for each leaf, and auxiliary data that the next call
    may start from. The last `aux` is returned with the roots.
    """

    def begin(x: jax.Array, a: jax.Array, b: jax.Array) -> _Search:
        zeros = jnp.zeros_like(x)
        x, far = jnp.clip(x, a, b), zeros + jnp.inf
        return _Search(x, x, zeros + a, zeros + b, far, far, zeros != 0)

    def field(name: str, searches: Tree) -> Tree:
        return jax.tree.map(lambda _, search: getattr(search, name), start, searches)

    def advance(carry: tuple[Tree, _Aux, int]) -> tuple[Tree, _Aux, int]:
        searches, aux, steps = carry
        evaluations, aux = evaluate(field("guess", searches), aux)
        return (
            jax.tree.map(lambda _, s, r: _narrow(s, r), start, searches, evaluations),
            aux,
            steps + 1,
        )

    def is_open(carry: tuple[Tree, _Aux, int]) -> jax.Array:
        unfinished = jax.tree.map(jnp.logical_not, field("done", carry[0]))
        return (_tree.total(unfinished) > 0) & (
            carry[2] < 4 * jnp.finfo(_tree.float_dtype(start)).bits
        )

    searches, aux, _ = lax.while_loop(
        is_open, advance, (jax.tree.map(begin, start, low, high), aux, 0)
    )
    return field("best", searches), aux
