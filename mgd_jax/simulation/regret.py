"""Regret against the best fixed point, the best on each window, or a moving one."""

import dataclasses

import jax
import jax.numpy as jnp

from mgd_jax._compiling._cache import Compiled
from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics._precision import precise
from mgd_jax.problems import Problem
from mgd_jax.problems._problem import as_arrays
from mgd_jax.simulation._warning import warner
from mgd_jax.simulation.hindsight import REMEDY, find_comparator
from mgd_jax.simulation.simulate import Trace, check_problem

_WARNING = (
    " regret of {0:.6g} may be too low by as much as {1:.3g}, since best_in_hindsight could not "
    "make sure of the best point. " + REMEDY
)
_warn, _warn_of_window = warner("The final" + _WARNING), warner("A window's" + _WARNING)


def _losses(trace: Trace, problem: Problem) -> jax.Array:
    check_problem(problem)
    if not isinstance(trace, Trace):
        raise TypeError(f"trace is a {type(trace).__name__}. Pass what simulate returned.")
    if trace.losses.shape[-1:] != (problem.rounds,):
        raise ValueError(
            f"trace has losses of shape {trace.losses.shape}, but the problem has "
            f"{problem.rounds} rounds. Pass the problem that the trace was played on."
        )
    return trace.losses.astype(jnp.promote_types(trace.losses.dtype, jnp.float32))


def regret(trace: Trace, problem: Problem) -> jax.Array:
    """The cumulative regret after each round, against `best_in_hindsight`.

    That one point is the best for the whole run, so early entries can be negative. It warns,
    also under `jit` and `sweep`, if that point's loss is uncertain by over 1% of the last entry.

    Args:
        trace: What `simulate` returned. It may have leading axes from `vmap` or `sweep`,
            if all its runs played this problem.
        problem: What it played.

    Examples:
        >>> problem = problems.regression([[1.0], [1.0]], [1.0, 1.0], domains.box())
        >>> print(mgd_jax.regret(mgd_jax.simulate(optax.sgd(0.25), problem), problem))
        [1.   1.25]
    """
    losses, comparator = _losses(trace, problem), find_comparator(problem)
    regrets, severity, least = _regrets_and_severity(losses, comparator.losses, comparator.error)
    _warn(severity, least, comparator.error)
    return regrets


def dynamic_regret(trace: Trace, problem: Problem, comparators: Tree) -> jax.Array:
    """The cumulative regret after each round, against a point for each round.

    Args:
        trace: As for `regret`.
        problem: What it played.
        comparators: A tree like the params with a leading round axis, such as the
            `optima` of `problems.drifting_regression`.

    Examples:
        >>> problem = problems.regression([[1.0], [1.0]], [1.0, -1.0], domains.box())
        >>> trace = mgd_jax.simulate(optax.sgd(0.25), problem)
        >>> print(mgd_jax.dynamic_regret(trace, problem, [[1.0], [-1.0]]))
        [1.   3.25]
    """
    losses, comparators = _losses(trace, problem), as_arrays("comparators", comparators)
    shapes = jax.tree.map(jnp.shape, comparators)
    wanted = jax.tree.map(lambda leaf: (problem.rounds, *leaf.shape), problem.start)
    if shapes != wanted:
        raise ValueError(
            f"comparators has shapes {shapes}. Pass one point for each round, with shapes {wanted}."
        )
    with jax.default_matmul_precision("highest"):
        return _excess(losses, jax.vmap(problem.loss)(comparators, problem.data))


def interval_regret(trace: Trace, problem: Problem, length: int) -> jax.Array:
    """The regret on each window of `length` rounds, against that window's own best point.

    The windows lie end to end from the first round, and rounds after the last whole one are left
    out. It warns as `regret` does, if any entry is uncertain by over 1% of the largest.

    Args:
        trace: As for `regret`.
        problem: What it played.
        length: How many rounds a window has.

    Examples:
        >>> problem = problems.regression([[1.0]] * 4, [1.0, 1.0, -1.0, -1.0], domains.box())
        >>> trace = mgd_jax.simulate(optax.sgd(0.5), problem)
        >>> print(mgd_jax.interval_regret(trace, problem, 2))
        [1. 4.]
    """
    losses, length = _losses(trace, problem), _checks.count("length", length)
    count = problem.rounds // length
    if count == 0:
        raise ValueError(
            f"length is {length}, but the problem has only {problem.rounds} rounds. Pass a "
            "shorter one."
        )
    windows = jax.tree.map(
        lambda leaf: leaf[: count * length].reshape(count, length, *leaf.shape[1:]), problem.data
    )
    reference, errors = _best_losses(problem, windows)
    losses = losses[..., : count * length].reshape(*losses.shape[:-1], count, length)
    regrets = _excess(losses, reference)[..., -1]
    worst = jnp.max(jnp.abs(regrets), axis=-1)
    severity = _severity(worst, jnp.max(jnp.sum(jnp.abs(losses), axis=-1), axis=-1), errors.max())
    _warn_of_window(jnp.max(severity), jnp.min(worst), errors.max())
    return regrets


@Compiled
@precise
def _best_losses(problem: Problem, windows: Tree) -> tuple[jax.Array, jax.Array]:
    def solve(data: Tree) -> tuple[jax.Array, jax.Array]:
        found = find_comparator(dataclasses.replace(problem, data=data, optima=None))
        return found.losses, found.error

    return jax.lax.map(solve, windows)


def _excess(losses: jax.Array, reference: jax.Array) -> jax.Array:
    return jnp.cumsum(losses - jnp.broadcast_to(reference, losses.shape), axis=-1)


def _severity(regrets: jax.Array, sizes: jax.Array, error: jax.Array) -> jax.Array:
    """`error` as a multiple of each regret's tolerance, given the total size of its losses."""
    # A regret that is lost in the rounding of the losses themselves is plainly about 0.
    tolerance = jnp.abs(regrets) / 100 + 100 * jnp.finfo(regrets.dtype).eps * sizes
    return jnp.nan_to_num(_tree.ratio(error, tolerance, 2 * (error > 0)))


@jax.jit
def _regrets_and_severity(
    losses: jax.Array, reference: jax.Array, error: jax.Array
) -> tuple[jax.Array, ...]:
    """The regrets, the largest `_severity` of a final regret, and that final regret."""
    regrets = _excess(losses, reference)
    finals, sizes = regrets[..., -1].ravel(), jnp.sum(jnp.abs(losses), axis=-1).ravel()
    severities = _severity(finals, sizes, error)
    return regrets, jnp.max(severities), finals[jnp.argmax(severities)]
