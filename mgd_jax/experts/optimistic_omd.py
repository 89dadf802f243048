"""Optimistic mirror descent, which steps ahead along a guess of the next gradient."""

from typing import Any, NamedTuple

import jax
import optax

from mgd_jax._core import _checks, _tree
from mgd_jax._core._traits import describe
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import LearningRate
from mgd_jax._numerics._square_sum import SquareSum
from mgd_jax.domains._base import Domain
from mgd_jax.experts._rules import Iteration, from_iteration
from mgd_jax.experts.mirror_descent import Agile
from mgd_jax.regularizers._base import Regularizer

_MIN_ERROR_SHARE = 2.0**-12


class OptimisticOMDState(NamedTuple):
    """The fields of `AgileOMDState`, and the hint that the point has already stepped along."""

    point: Tree
    dual_point: Tree
    rounds: jax.Array | None
    gradient_norms: SquareSum | None
    stride: jax.Array | None
    hint: Tree


def optimistic_omd(
    regularizer: Regularizer, domain: Domain, learning_rate: LearningRate | None = None
) -> optax.GradientTransformationExtraArgs:
    """Agile mirror descent whose regret grows only with the errors of its hints.

    x ← to_primal(∇φ(x) − η·(g − m + m′)), where m was the hint for this gradient and m′ is that for
    the next. m′ is g, unless you pass `update(..., hint=)`. It suits games and gradients that move
    slowly. On noisy ones, the last gradient is a worse hint than none.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        regularizer: The mirror map φ.
        domain: Where the points must lie.
        learning_rate: A number or a schedule. The default is that of `agile_omd`, with g − m for g
            and scaled to the diameter D. For the quadratic on a ball that is D/√(2·Σ‖g − m‖²).

    Examples:
        >>> expert = experts.optimistic_omd(regularizers.quadratic(), domains.box(), 0.1)
        >>> params = jnp.zeros(2)
        >>> print(expert.update(jnp.ones(2), expert.init(params), params, hint=jnp.arange(2.0))[0])
        [-0.1 -0.2]

    Rakhlin and Sridharan (2013), Online Learning with Predictable Sequences. The form with one
    projection is that of Joulani, György and Szepesvári (2017).
    """
    agile = Agile(regularizer, domain, learning_rate)

    def begin(start: Tree) -> OptimisticOMDState:
        state = agile.begin(start)
        if state.stride is not None:  # The bound needs the divergence from every later point too.
            widening = _tree.ratio(
                agile.domain.diameter(start), agile.domain.max_distance(state.point)
            )
            state = state._replace(stride=state.stride * widening)
        return OptimisticOMDState(*state, optax.tree.zeros_like(start))

    def step(
        gradient: Tree, state: Any, /, hint: Tree = None, **extra_args: object
    ) -> OptimisticOMDState:
        if hint is not None:
            _checks.shaped_like("hint", hint, gradient)
        hint = gradient if hint is None else _tree.cast_like(hint, gradient)
        gradient, hint = agile.effective_gradient(gradient), agile.effective_gradient(hint)
        error = optax.tree.sub(gradient, state.hint)
        nan_if_bad = _tree.nan_unless_finite(hint)  # A projection could hide it.
        direction = jax.tree.map(lambda e, m: e + m + nan_if_bad, error, hint)
        if learning_rate is None:
            # While no hint has erred the rate should be infinite, and with nothing counted it is 0.
            is_exact = (state.gradient_norms.largest == 0) & (_tree.max_norm(error) == 0)
            error = optax.tree.where(is_exact, optax.tree.scale(_MIN_ERROR_SHARE, hint), error)
        return OptimisticOMDState(*agile.move(state, direction, error), hint)

    label = describe("optimistic_omd", agile.phi.label, learning_rate=learning_rate)
    return from_iteration(Iteration(begin, step), agile.domain.traits(label))
