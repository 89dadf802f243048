"""Scalar root finding that stops on NaN and is differentiated implicitly."""

import functools
from collections.abc import Callable
from typing import NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax

from mgd_jax._core import _programs, _tree
from mgd_jax._core._tree import Tree

Step = Callable[[jax.Array], jax.Array]

#: What a derivative rule is given, as values and as tangents: a solution and a program's constants.
_Inputs: TypeAlias = tuple[Tree, list[jax.Array]]

_MAX_STEPS = 100


def without_derivatives(function: Callable[..., Tree], *args: Tree) -> Tree:
    """`function(*args)` as a constant, also in whatever the function reads from outside."""
    program, constants = _programs.trace(function, *args)
    return program(*lax.stop_gradient((constants, *args)))


# Inside a scan, JAX 0.10 inlines the `custom_jvp` calls that a rule makes, and with them drops the
# rules for the next derivative. So the rule below may not count on such a call alone.


def _refusing(error: str, solution: Tree, constants: list[jax.Array]) -> Tree:
    """`solution`, whose derivative in any of the `constants` raises an error."""

    def refuse(primals: _Inputs, tangents: _Inputs) -> NoReturn:
        raise NotImplementedError(error)

    guard = jax.custom_jvp(lambda one, constants: one)
    guard.defjvp(refuse)
    one = jnp.ones((), _tree.float_dtype(solution))
    factor = lax.custom_linear_solve(lambda x: guard(one, constants) * x, one, lambda _, b: b)
    return optax.tree.scale(factor, solution)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fixed_point(
    step: _programs.Program, error: str | None, solution: Tree, constants: list[jax.Array]
) -> Tree:
    return solution


@_fixed_point.defjvp
def _differentiate(
    step: _programs.Program, error: str | None, primals: _Inputs, tangents: _Inputs
) -> tuple[Tree, Tree]:
    def stepped(solution: Tree) -> tuple[Tree, Tree]:
        return jax.jvp(lambda constants: step(constants, solution), primals[1:], tangents[1:])

    # The next derivative differentiates this rule, and must see the solution move.
    if error:
        moving = _refusing(error, *primals)
    else:
        moving = jax.tree.map(
            _tree.graft, primals[0], stepped(_fixed_point(step, None, *primals))[0]
        )
    return moving, stepped(moving)[1]


def implicit(solution: Tree, step: Callable[[Tree], Tree], error: str | None = None) -> Tree:
    """Returns `solution` with the derivative of one more `step` taken from it.

    For a Newton step, the implicit function theorem makes the higher derivatives right too. For any
    other step, pass the `error` that a second derivative is to raise.
    """
    solution = lax.stop_gradient(solution)
    program, constants = _programs.trace(step, solution)
    return _fixed_point(program, error, solution, constants)


def monotone_newton(step: Step, start: jax.Array, tolerance: float = 0.0) -> jax.Array:
    """Repeats a Newton `step` that approaches its root from below.

    It stops once a step gains no more than `tolerance` times the value.
    """

    def rising(carry: Tree) -> jax.Array:
        before, now, steps = carry
        return (steps == 0) | ((now - before > tolerance * jnp.abs(now)) & (steps < _MAX_STEPS))

    def advance(carry: Tree) -> Tree:
        _, now, steps = carry
        return now, lax.stop_gradient(step(now)), steps + 1

    start = lax.stop_gradient(start)
    return implicit(lax.while_loop(rising, advance, (start, start, 0))[1], step)


def safeguarded_newton(
    step: Callable[[jax.Array], tuple[jax.Array, jax.Array]], start: jax.Array
) -> jax.Array:
    """Newton's method from below a root, bisecting when a step leaves the bracket.

    `step` returns the next guess, and whether more steps should follow that one.
    """

    def advance(carry: Tree) -> Tree:
        now, low, high, _, steps = carry
        guess, unfinished = lax.stop_gradient(step(now))
        low, high = jnp.where(guess > now, now, low), jnp.where(guess > now, high, now)
        strays = unfinished & ((guess <= low) | (guess >= high))
        guess = jnp.where(strays, (low + high) / 2, guess)
        return guess, low, high, unfinished & (guess != now), steps + 1

    start = lax.stop_gradient(start)
    first = (start, start, jnp.full_like(start, jnp.inf), True, 0)
    last = lax.while_loop(lambda c: c[3] & (c[4] < _MAX_STEPS), advance, first)
    return implicit(last[0], lambda now: step(now)[0])
