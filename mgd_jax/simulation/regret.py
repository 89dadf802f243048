"""Regret against the best fixed point, or against a moving one."""

import jax
import jax.numpy as jnp

from mgd_jax import _tree
from mgd_jax._tree import Tree
from mgd_jax.problems import Problem
from mgd_jax.problems._problem import as_arrays
from mgd_jax.simulation._warning import warner
from mgd_jax.simulation.hindsight import REMEDY, find_comparator
from mgd_jax.simulation.simulate import Trace, check_problem

_warn = warner(
    "The final regret of {0:.6g} may be too low by as much as {1:.3g}, since best_in_hindsight "
    "could not make sure of the best point. " + REMEDY
)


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
    also under `jit` and `sweep`, if that point's loss is in doubt by over 1% of the last entry.

    Args:
        trace: What `simulate` returned. It may have leading axes from `vmap` or `sweep`,
            if all its runs played this problem.
        problem: What it played.

    Example:
        >>> problem = problems.regression([[1.0], [1.0]], [1.0, 1.0], domains.box())
        >>> print(mgd_jax.regret(mgd_jax.simulate(optax.sgd(0.25), problem), problem))
        [1.   1.25]
    """
    losses, comparator = _losses(trace, problem), find_comparator(problem)
    regrets, severity, least = _judge(losses, comparator.losses, comparator.error)
    _warn(severity, least, comparator.error)
    return regrets


def dynamic_regret(trace: Trace, problem: Problem, comparators: Tree) -> jax.Array:
    """The cumulative regret after each round, against a point for each round.

    Args:
        trace: As for `regret`.
        problem: What it played.
        comparators: A tree like the params with a leading round axis, such as the
            `optima` of `problems.drifting_regression`.

    Example:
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


def _excess(losses: jax.Array, reference: jax.Array) -> jax.Array:
    return jnp.cumsum(losses - jnp.broadcast_to(reference, losses.shape), axis=-1)


@jax.jit
def _judge(losses: jax.Array, reference: jax.Array, error: jax.Array) -> tuple[jax.Array, ...]:
    """The regrets, `error` as a multiple of what they can bear, and the one that bears least."""
    regrets = _excess(losses, reference)
    finals, sizes = regrets[..., -1].ravel(), jnp.sum(jnp.abs(losses), axis=-1).ravel()
    # A regret that is lost in the rounding of the losses themselves is plainly about 0.
    bearable = jnp.abs(finals) / 100 + 100 * jnp.finfo(losses.dtype).eps * sizes
    severities = jnp.nan_to_num(_tree.ratio(error, bearable, 2 * (error > 0)))
    return regrets, jnp.max(severities), finals[jnp.argmax(severities)]
