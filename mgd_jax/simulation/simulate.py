"""One optimizer on one problem, as one scan."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax import _checks, _tree
from mgd_jax._compiling import Compiled
from mgd_jax._optimizer import traits_of
from mgd_jax._tree import Tree
from mgd_jax.experts._rules import as_transformation, is_lookahead
from mgd_jax.masters.zeroth_order import ZerothOrderState
from mgd_jax.problems import Problem
from mgd_jax.problems._problem import is_stock_problem
from mgd_jax.simulation._progress import RoundCounter


class Trace(NamedTuple):
    """What `simulate` returns.

    Attributes:
        losses: Each round's loss, taken before that round's update.
        params: The point after the last update.
        state: The optimizer's state after the last update.
        records: What `record` returned, with a leading round axis, or None.
    """

    losses: jax.Array
    params: Tree
    state: optax.OptState
    records: Tree


def check_problem(problem: Any) -> None:
    """Requires a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}. Pass a problems.Problem, such as "
            "problems.regression(features, targets, domain)."
        )


def _begin(optimizer: optax.GradientTransformation, start: Tree) -> tuple[Tree, optax.OptState]:
    start = _tree.cast_like(start, start)
    state = optimizer.init(start)
    if is_lookahead(state) and not isinstance(start, optax.LookaheadParams):
        raise TypeError(
            "optimizer holds optax.lookahead, which keeps two copies of the params. Pass "
            "experts.projected(optimizer, domains.unconstrained()), which plays the fast one."
        )
    return start, state


def _needs_no_gradient(state: optax.OptState) -> bool:
    """Whether it is `zeroth_order`'s, with no master around it and no other optimizer beside it."""

    def is_telling(node: Any) -> bool:
        kinds = ZerothOrderState, optax.MaskedState, optax.PartitionState
        return isinstance(node, kinds) or hasattr(type(node), "expert_weights")

    found = [node for node in jax.tree.leaves(state, is_telling) if is_telling(node)]
    return bool(found) and all(isinstance(node, ZerothOrderState) for node in found)


def _feedback(loss_at: Callable[[Tree], jax.Array], params: Tree, state: Any) -> tuple[Any, Tree]:
    """The loss and its gradient, or zeros for one that nobody reads."""
    if _needs_no_gradient(state):
        return loss_at(params), optax.tree.zeros_like(params)
    return jax.value_and_grad(loss_at)(params)


def _run(
    optimizer: optax.GradientTransformation,
    record: Any,
    progress: bool,
    problem: Problem,
    first: tuple[Tree, optax.OptState],
) -> Trace:
    update = optax.with_extra_args_support(optimizer).update
    counter = RoundCounter(problem.rounds) if progress else None

    def play(carry: Any, round_: Any) -> Any:
        (params, state), (example, index) = carry, round_

        def loss_at(point: Tree) -> jax.Array:
            return problem.loss(point, example)

        loss, gradient = _feedback(loss_at, params, state)
        recorded = record(params, state) if record is not None else None
        updates, state = update(
            gradient, state, params, value=loss, grad=gradient, value_fn=loss_at
        )
        if counter:
            counter.tick(index)
        return (optax.apply_updates(params, updates), state), (loss, recorded)

    indices = jnp.arange(problem.rounds) if progress else None
    (params, state), (losses, records) = jax.lax.scan(play, first, (problem.data, indices))
    return Trace(losses, params, state, records)


def _compiled(
    optimizer: optax.GradientTransformation, problem: Problem, record: Any, progress: bool
) -> tuple[Compiled, ...]:
    """`_begin` and `_run`. They are apart so that a first chunk shares the later ones' compile."""
    steps = (
        functools.partial(_begin, optimizer),
        functools.partial(_run, optimizer, record, progress),
    )
    if (
        progress
        or record is not None
        or not (traits_of(optimizer).stock and is_stock_problem(problem))
    ):
        return tuple(Compiled(step) for step in steps)
    if not optimizer.simulation:
        optimizer.simulation = tuple(Compiled(step, is_stock=True) for step in steps)
    return optimizer.simulation


def simulate(
    optimizer: optax.GradientTransformation,
    problem: Problem,
    *,
    record: Callable[[Tree, optax.OptState], Tree] | None = None,
    resume: Trace | None = None,
    progress: bool = False,
) -> Trace:
    """Plays an optimizer through a problem. It works under `jit`, `vmap` and `grad`.

    Each call computes what your functions mean now, and compiles only if the program is new.
    Outside `jit` it warns if a loss is not finite, and still returns the trace.

    Args:
        optimizer: Any optax optimizer. It is also passed `value`, `grad` and `value_fn`.
        problem: What to play.
        record: `record(params, state)`, called with the point that each round plays and
            the state that chose it. The results are stacked in `trace.records`.
        resume: An earlier trace, whose params and state replace the start. The new
            trace holds only the new rounds, so a stream can be longer than memory.
        progress: Whether to show a bar. It needs the `progress` extra.

    Example:
        >>> problem = problems.regression([[1.0], [1.0]], [1.0, 1.0], domains.box())
        >>> trace = mgd_jax.simulate(optax.sgd(0.25), problem)
        >>> print(trace.losses, trace.params)
        [1.   0.25] [0.75]
    """
    optimizer = as_transformation("optimizer", optimizer)
    check_problem(problem)
    if record is not None and not callable(record):
        raise TypeError(f"record is {record!r}. Pass a function record(params, state).")
    begin, run = _compiled(optimizer, problem, record, bool(progress))
    trace = run(
        problem, begin(problem.start) if resume is None else _checked_resume(resume, problem)
    )
    if not _checks.is_traced(trace.losses):
        bad = np.flatnonzero(~np.isfinite(np.asarray(trace.losses)))
        if bad.size:
            warnings.warn(
                f"The loss was not finite in round {bad[0]} (counted from 0). Check that "
                "row of the data, or use a smaller learning rate or a bounded domain.",
                RuntimeWarning,
                stacklevel=2,
            )
    return trace


def _checked_resume(resume: Any, problem: Problem) -> tuple[Tree, optax.OptState]:
    if not isinstance(resume, Trace):
        raise TypeError(f"resume is a {type(resume).__name__}. Pass an earlier trace.")
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (resume.params, problem.start)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"resume has params of shapes {shapes[0]}, but the problem has {shapes[1]}. "
            "Give every chunk the same features and, in classification, the same classes."
        )
    return resume.params, resume.state
