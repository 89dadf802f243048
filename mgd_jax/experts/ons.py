"""Online Newton Step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._schedules import rate_at, schedule_clock, tick
from mgd_jax._core._traits import describe
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import LearningRate
from mgd_jax._numerics._precision import precise
from mgd_jax.domains._base import Domain, first_point, require_bounded
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.experts import _full_matrix
from mgd_jax.experts._rules import Iteration, from_iteration


class ONSState(NamedTuple):
    """The state of `ons`. `factor` is a square root of A⁻¹, in the units of `tuning`."""

    point: Tree
    factor: jax.Array
    rounds: jax.Array | None
    largest_gradient: jax.Array
    diameter: jax.Array


def ons(
    domain: Domain, learning_rate: LearningRate | None = None, *, epsilon: ArrayLike | None = None
) -> optax.GradientTransformationExtraArgs:
    """Online Newton Step, for exp-concave losses and at most 1,000 parameters.

    A ← A + ggᵀ from A = εI, and x ← x − η·A⁻¹g, projected in the norm of A.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        domain: Where the points must lie. D is its diameter.
        learning_rate: η, which the textbook calls 1/γ: a number or a schedule.
        epsilon: ε. If only one of the two is given, η = D·√ε sets the other. With
            neither, each gradient is divided by the largest norm G so far, with the textbook's
            η = 2GD and ε = 4dG². That is d times the textbook's ε, whose first steps cross the
            domain on noise alone; the bound keeps its order. On the simplex, the norm is that of g
            without its mean.

    Examples:
        >>> expert = experts.ons(domains.l2_ball(), 1.0, epsilon=1.0)
        >>> params = jnp.zeros(2)
        >>> print(expert.update(jnp.array([1.0, 2.0]), expert.init(params), params)[0])
        [-0.1667 -0.3333]

    Hazan, Agarwal and Kale (2007), Logarithmic regret algorithms for online convex
    optimization.
    """
    convex_set = as_convex_set(domain)
    _checks.rate(learning_rate)
    _checks.positive("epsilon", epsilon, optional=True)
    if learning_rate is None or epsilon is None:
        remedy = "Pass both learning_rate and epsilon, or use a bounded domain."
        require_bounded(convex_set, "ons with a default", remedy)

    def begin(start: Tree) -> ONSState:
        remedy = "experts.agile_adagrad or metagrad(diagonal=True)"
        size, dtype = (_full_matrix.dimension(start, "ons", remedy), _tree.float_dtype(start))
        factor = jnp.eye(max(size, 1), dtype=dtype)
        if learning_rate is None and epsilon is None:
            factor /= len(factor) ** 0.5
        diameter = convex_set.diameter(start).astype(dtype)
        counters = schedule_clock(learning_rate), jnp.zeros((), dtype)
        return ONSState(first_point(convex_set, start), factor, *counters, diameter)

    def tuning(state: ONSState) -> tuple[ArrayLike, ArrayLike]:
        """The unit of the gradients, which is √ε if either is given, and η over that."""
        if learning_rate is None:
            unit = 2 * state.largest_gradient if epsilon is None else jnp.sqrt(epsilon)
            return unit, state.diameter
        rate = rate_at(learning_rate, state.rounds)
        if epsilon is None:
            return rate / state.diameter, state.diameter
        return jnp.sqrt(epsilon), rate / jnp.sqrt(epsilon)

    def step(gradient: Tree, state: ONSState) -> ONSState:
        point, unravel = _full_matrix.flatten(state.point)
        if not point.size:
            return state
        slope = _full_matrix.flatten(convex_set.tangent(gradient))[0]
        largest = jnp.maximum(state.largest_gradient, _tree.norm(slope))
        state = state._replace(largest_gradient=largest)
        unit, step_size = _tree.widen(tuning(state), point.dtype)
        factor, direction = _full_matrix.rank_one_update(state.factor, _tree.ratio(slope, unit))
        target = point - step_size * direction
        point = _full_matrix.project(convex_set, target, factor, point, unravel)
        return state._replace(
            point=_full_matrix.shard_like(unravel(point), state.point),
            factor=factor,
            rounds=tick(state.rounds),
        )

    exact = precise(step)
    rule = Iteration(begin, lambda gradient, state, /, **_: exact(gradient, state))
    label = describe("ons", learning_rate=learning_rate, epsilon=epsilon)
    return from_iteration(rule, convex_set.traits(label))
