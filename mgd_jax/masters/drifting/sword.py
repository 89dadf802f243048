"""Sword++, for a moving optimum and gradients that change slowly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._optimizer import optimizer
from mgd_jax._core._tree import Tree
from mgd_jax._numerics._square_sum import SquareSum
from mgd_jax.domains._base import ConvexSet, Domain, first_point
from mgd_jax.experts.mirror_descent import descend
from mgd_jax.masters.drifting import _grids
from mgd_jax.meta._base import excess_losses, instant_regrets, log_count, weigh


class SwordState(NamedTuple):
    """The state of `sword`.

    Attributes:
        anchors: Each expert's point without the hint, with a leading axis.
        points: Each expert's point now in play, which has taken a step along the hint.
        hint: The last gradient.
        charges: Each expert's movement cost, 2L·‖its last move‖².
        lags: Each expert's excess loss: its total less the leader's.
        surprises: The squared errors of the hints, Σ‖g − hint‖².
        spread: The total variance of the experts' losses around their hints, under the weights.
    """

    expert_weights: jax.Array
    anchors: Tree
    points: Tree
    hint: Tree
    charges: jax.Array
    lags: jax.Array
    surprises: SquareSum
    spread: SquareSum


class Tuning(NamedTuple):
    """A round's rates. An expert of prior 0 only pads the arrays."""

    prior: jax.Array
    rates: jax.Array
    temperature: jax.Array


def _textbook_grid(
    diameter: jax.Array, rounds: int, gradient_bound: ArrayLike, largest: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """Rates that double, and which of them it takes to reach the `largest`."""
    least = diameter / (gradient_bound * (8.0 * rounds) ** 0.5)
    rates = least * 2.0 ** np.arange(_grids.MOST_EXPERTS)
    return rates, rates < jnp.maximum(2 * largest, 1.5 * least)


def _steps(domain: ConvexSet, origins: Tree, rates: jax.Array, direction: Tree) -> Tree:
    return jax.vmap(lambda x, rate: domain.project(descend(x, rate, direction)))(origins, rates)


def _without_outliers(gradient: Tree, state: SwordState) -> tuple[Tree, SwordState]:
    """Clips an outlier in g − hint, or forgets a first gradient that was an outlier."""
    known = state.hint, state.surprises
    was_outlier = _grids.was_outlier(state.surprises, gradient)
    hint, hint_errors = optax.tree.where(was_outlier, optax.tree.zeros_like(known), known)
    gradient = optax.tree.add(hint, _grids.clipped(optax.tree.sub(gradient, hint), hint_errors))
    return gradient, state._replace(hint=hint, surprises=hint_errors)


def sword(
    domain: Domain,
    rounds: int,
    gradient_bound: ArrayLike | None = None,
    smoothness: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Optimistic gradient descent at a grid of rates, under optimistic Hedge.

    Expert i keeps y ← project(y − ηᵢg) and plays x = project(y − ηᵢm), where the hint m is the
    last gradient. Its loss is ⟨g, x⟩ + 2L·‖its last move‖², and the weights are
    softmax(−ε·(the total loss + the next one as m predicts it)). With noisy gradients, the hint
    does not help: take `cbce`.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        domain: A bounded domain, of diameter D.
        rounds: The horizon T.
        gradient_bound: G ≥ ‖g‖. With it there are 17 experts, and those in use have the rates
            2^(i−1)·D/(G·√(8T)) up to 1/(8L), and ε = √(ln N/(D²·Σ‖g − m‖²)). Without it, the grid
            is `ader`'s with Σ‖g − m‖² for Σ‖g‖², and ε follows the variance of the losses.
        smoothness: L, by which the gradient changes at most per unit of distance. It caps the rates
            at 1/(8L) and ε at 1/(8D²L). Without it, moves are free and the grid with G ends at D/G.

    Examples:
        >>> problem = problems.regression([[1.0]] * 100, [0.5] * 100, domains.box())
        >>> print(mgd_jax.simulate(mgd_jax.sword(problem.domain, 100), problem).params.round(2))
        [0.5]

    Zhao, Zhang, Zhang and Zhou (2024), Adaptivity and Non-stationarity: Problem-dependent Dynamic
    Regret for Online Convex Optimization.
    """
    convex_set = _grids.checked("sword", domain, rounds, gradient_bound)
    _checks.positive("smoothness", smoothness, optional=True)

    def tune(like: Tree, hint_errors: SquareSum, variance: SquareSum) -> Tuning:
        diameter = _grids.diameter(convex_set, like)
        dtype, cap = diameter.dtype, jnp.inf if smoothness is None else 1 / (8 * smoothness)
        if gradient_bound is None:
            index, needed = _grids.indices(rounds)
            rates = hint_errors.rate(diameter * _grids.rate_scales(index, needed))
            prior, scale = jnp.asarray(_grids.prior(index, needed), dtype), variance.root()
        else:
            largest = diameter / gradient_bound if smoothness is None else cap
            rates, is_used = _textbook_grid(diameter, rounds, gradient_bound, largest)
            prior, scale = is_used.astype(dtype), diameter * hint_errors.root()
        temperature = jnp.maximum(scale / jnp.sqrt(log_count(prior)), diameter * (diameter / cap))
        return Tuning(prior / jnp.sum(prior), jnp.minimum(rates, cap).astype(dtype), temperature)

    def begin(start: Tree) -> SwordState:
        hint, sums = optax.tree.zeros_like(start), SquareSum.zeros(_tree.float_dtype(start))
        prior = tune(start, sums, sums).prior
        first, zeros = first_point(convex_set, start), jnp.zeros_like(prior)
        points = jax.vmap(lambda _: first)(prior)
        return SwordState(prior, points, points, hint, zeros, zeros, sums, sums)

    def advance(
        gradient: Tree, state: SwordState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, SwordState]:
        weights, gradient = state.expert_weights, convex_set.tangent(gradient)
        if gradient_bound is None:
            gradient, state = _without_outliers(gradient, state)

        def each(function: Callable[[Tree], jax.Array], stack: Tree) -> jax.Array:
            return jax.vmap(function, axis_size=len(weights))(stack)

        def losses(direction: Tree, points: Tree) -> jax.Array:
            """⟨direction, xⁱ − x¹⟩, so that equal points have exactly equal losses."""
            offsets = jax.tree.map(lambda stack: stack - stack[:1], points)
            return each(lambda offset: _tree.dot(direction, offset), offsets)

        hint_error = optax.tree.sub(gradient, state.hint)
        errors = instant_regrets(losses(hint_error, state.points), weights)
        hint_errors = state.surprises.add(_tree.norm(hint_error))
        variance = state.spread.add(_tree.norm(_tree.root(weights) * errors))
        prior, rates, temperature = tune(gradient, hint_errors, variance)
        alive = jnp.ones(len(weights), bool)
        excess = state.lags + losses(gradient, state.points) + state.charges
        excess = excess_losses(excess, prior, alive)

        anchors = _steps(convex_set, state.anchors, rates, gradient)
        points = _steps(convex_set, anchors, rates, gradient)
        move_costs = state.charges
        if smoothness is not None:
            move_costs = (
                2 * smoothness * each(_tree.norm, optax.tree.sub(points, state.points)) ** 2
            )
        # With no variance yet there is no scale to weigh the hint on, and the prior stands.
        scores = -_tree.ratio(excess + losses(gradient, points) + move_costs, temperature)
        weights = weigh(prior, scores, alive)
        state = SwordState(
            weights, anchors, points, gradient, move_costs, excess, hint_errors, variance
        )
        return _tree.weighted_sum(weights, points), state

    return optimizer(begin, advance, convex_set.traits("sword"))
