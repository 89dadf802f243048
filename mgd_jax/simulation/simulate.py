"""One optimizer on one problem, as one scan."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._compiling._cache import compiled_for
from mgd_jax._core import _checks, _tree
from mgd_jax._core._optimizer import as_transformation
from mgd_jax._core._traits import Need, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax.problems import Problem
from mgd_jax.simulation._progress import RoundCounter

_Carry: TypeAlias = tuple[Tree, optax.OptState]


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


def check_problem(problem: object) -> None:
    """Requires a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}. Pass a problems.Problem, such as "
            "problems.regression(features, targets, domain)."
        )


def _begin(optimizer: optax.GradientTransformation, start: Tree) -> _Carry:
    start = _tree.cast_like(start, start)
    state = optimizer.init(start)
    wants_two = Need.TWO_POINTS in traits_of(optimizer, state).needs
    if wants_two and not isinstance(start, optax.LookaheadParams):
        raise TypeError(
            "optimizer holds optax.lookahead, which keeps two copies of the params. Pass "
            "experts.projected(optimizer, domains.unconstrained()), which plays the fast one."
        )
    return start, state


def _run(
    optimizer: optax.GradientTransformation,
    record: Callable[[Tree, optax.OptState], Tree] | None,
    progress: bool,
    problem: Problem,
    first: _Carry,
) -> Trace:
    update = optax.with_extra_args_support(optimizer).update
    ignores_gradient = traits_of(optimizer, first[1]).ignores_gradient
    counter = RoundCounter(problem.rounds) if progress else None

    def play(carry: _Carry, round_: Tree) -> tuple[_Carry, tuple[jax.Array, Tree]]:
        (params, state), (example, index) = carry, round_

        def loss_at(point: Tree) -> jax.Array:
            return problem.loss(point, example)

        if ignores_gradient:  # The loss may have none.
            loss, gradient = loss_at(params), optax.tree.zeros_like(params)
        else:
            loss, gradient = jax.value_and_grad(loss_at)(params)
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

    Examples:
        >>> problem = problems.regression([[1.0], [1.0]], [1.0, 1.0], domains.box())
        >>> trace = mgd_jax.simulate(optax.sgd(0.25), problem)
        >>> print(trace.losses, trace.params)
        [1.   0.25] [0.75]
    """
    optimizer = as_transformation("optimizer", optimizer)
    check_problem(problem)
    if record is not None and not callable(record):
        raise TypeError(f"record is {record!r}. Pass a function record(params, state).")
    # They are apart so that a first chunk shares the later ones' compile.
    begin, run = (
        compiled_for(_begin, optimizer),
        compiled_for(_run, optimizer, record, bool(progress)),
    )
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


def _checked_resume(resume: object, problem: Problem) -> _Carry:
    if not isinstance(resume, Trace):
        raise TypeError(f"resume is a {type(resume).__name__}. Pass an earlier trace.")
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (resume.params, problem.start)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"resume has params of shapes {shapes[0]}, but the problem has {shapes[1]}. "
            "Give every chunk the same features and, in classification, the same classes."
        )
    return resume.params, resume.state
