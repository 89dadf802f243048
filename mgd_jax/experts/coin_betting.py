"""Coin betting, which needs no domain and no distance to the optimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._traits import Traits, describe
from mgd_jax._core._tree import Tree
from mgd_jax._numerics._square_sum import SquareSum, clip_growth
from mgd_jax.experts._rules import Iteration, from_iteration

_MOST_GROWTH = 2  # Of the unit in a round. One outlier would otherwise wipe out θ.


class CoinBettingState(NamedTuple):
    """The state of `coin_betting`.

    Attributes:
        downhill: θ = −Σg, the sum of the negative gradients, in units of G or of the largest ‖g‖.
        divisor: The point is start + wealth·θ/divisor.
        gradient_norms: Σ‖g‖², or None if G is given.
    """

    point: Tree
    start: Tree
    downhill: Tree
    wealth: jax.Array
    divisor: jax.Array
    gradient_norms: SquareSum | None


def coin_betting(gradient_bound: ArrayLike | None = None) -> optax.GradientTransformationExtraArgs:
    """Bets a share of its wealth on the direction θ = −Σg, with no learning rate.

    x = x₁ + W·θ/(2 + Σ‖g‖² + ‖θ‖) and W ← W − ⟨g, x − x₁⟩ from W = 1, with g in units of the
    largest ‖g‖ so far, and clipped to twice the largest before it. Wealth grows exponentially while
    the optimum is far, so a distance costs only its logarithm in rounds. It stops at about 1e15 in
    float32, so the point stays finite, unless the params are float16.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        gradient_bound: G. With it, g is in units of G and the rule is the KT bettor's,
            x = x₁ + W·θ/t. A longer gradient is clipped to that length, or it could lose all
            wealth.

    Examples:
        >>> expert, params = experts.coin_betting(1.0), jnp.zeros(2)
        >>> print(expert.update(jnp.array([0.6, -0.8]), expert.init(params), params)[0])
        [-0.3  0.4]

    Orabona and Pál (2016), Coin Betting and Parameter-Free Online Learning.
    """
    _checks.positive("gradient_bound", gradient_bound, optional=True)

    def begin(start: Tree) -> CoinBettingState:
        one = jnp.ones((), _tree.float_dtype(start))
        norms = SquareSum.zeros(one.dtype) if gradient_bound is None else None
        return CoinBettingState(start, start, optax.tree.zeros_like(start), one, one, norms)

    def step(gradient: Tree, state: Any, /, **extra_args: object) -> CoinBettingState:
        size, norms = _tree.norm(gradient), state.gradient_norms
        # From θ and not from the point, in which a far start would round the bet away.
        bet = optax.tree.scale(1 / state.divisor, state.downhill)
        wealth, theta = state.wealth, state.downhill
        if gradient_bound is None:
            old = norms.largest
            norms = norms.add(clip_growth(size, old, _MOST_GROWTH))
            shrink, unit = _tree.ratio(old, norms.largest), norms.largest
            theta = optax.tree.scale(shrink, theta)
            # A wider unit alone must not lengthen the bet.
            rescaled = 2 + shrink**2 * state.gradient_norms.multiple + _tree.norm(theta)
            wealth *= jnp.minimum(_tree.ratio(rescaled, shrink * state.divisor, 1), 1)
        else:
            unit = jnp.asarray(gradient_bound, size.dtype)
        coin = jax.tree.map(lambda g: -_tree.ratio(g, jnp.maximum(size, unit)), gradient)

        wealth *= 1 + _tree.dot(coin, bet)
        most = float(jnp.finfo(wealth.dtype).max) ** 0.4
        wealth, theta = jnp.clip(wealth, 1 / most, most), optax.tree.add(theta, coin)
        divisor = state.divisor + 1 if norms is None else 2 + norms.multiple + _tree.norm(theta)
        point = optax.tree.add_scale(state.start, wealth / divisor, theta)
        return CoinBettingState(point, state.start, theta, wealth, divisor, norms)

    label = describe("coin_betting", gradient_bound=gradient_bound)
    return from_iteration(Iteration(begin, step), Traits(label))
