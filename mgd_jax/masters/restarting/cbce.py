"""CBCE: coin betting for changing environments."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _tree
from mgd_jax.masters.restarting._ring import Bettor, Slots, Sums, default_prior, ring

_MARGIN = 2  # By default, a restarted copy bets only once Σr is so many standard deviations.
_LEAST_FRACTION = 1e-4  # Or when no copy bets, the first tiny bet would take all the weight.


def _fraction(sums: Sums, slots: Slots, is_textbook: bool) -> jax.Array:
    """The betting fraction: the share of its wealth that a slot bets on itself."""
    if is_textbook:
        return sums.gain / (slots.age + 1)
    regret = sums.gain - jnp.where(slots.first_round > 1, _MARGIN * _tree.root(sums.variance), 0)
    return regret / (1 + sums.variance + jnp.abs(sums.gain))


def _textbook_prior(slots: Slots) -> jax.Array:
    """1/(t²·(1 + ⌊log₂t⌋)), in units of the largest."""
    return (jnp.min(slots.first_round) / slots.first_round) ** 2 / jnp.frexp(slots.first_round)[1]


def _bettor(is_textbook: bool) -> Bettor:
    def log_bet(sums: Sums, slots: Slots) -> jax.Array:
        fraction = _fraction(sums, slots, is_textbook)
        if not is_textbook:
            return jnp.log(jnp.maximum(fraction, 0) + _LEAST_FRACTION) + sums.log_wealth
        log_amount = jnp.log(jnp.where(fraction > 0, fraction, 1)) + sums.log_wealth
        return jnp.where(fraction > 0, log_amount, -jnp.inf)

    def learn(sums: Sums, slots: Slots, regrets: jax.Array) -> Sums:
        fraction = _fraction(sums, slots, is_textbook)
        if is_textbook:
            regrets = jnp.where(fraction > 0, regrets, jnp.maximum(regrets, 0))
        else:
            fraction = jnp.maximum(fraction, 0)
        log_wealth = sums.log_wealth + jnp.log1p(fraction * regrets)
        return Sums(sums.gain + regrets, sums.variance + regrets**2, log_wealth)

    return Bettor(log_bet, learn, _textbook_prior if is_textbook else default_prior)


def cbce(
    expert: optax.GradientTransformation,
    *,
    shortest: int | None = None,
    loss_bound: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Follows an optimum that jumps, with copies of `expert` that restart at every time scale.

    A copy for each power of two restarts that often, and all step on one gradient a round. Each
    bets a share of its wealth on its regret r = ⟨g, x − xᵏ⟩, and has the weight prior·max(bet, 0).

    By default, a copy restarts from the point in play, and one more never restarts. Its share is
    Σr/(1 + Σr² + |Σr|), with r in units of the largest so far, and its prior is √length. A
    restarted copy takes 2·√Σr² off the first sum, so that it does not bet on noise.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        expert: Any optax optimizer, a master too. Up to 32 copies of its state are kept. Its steps
            should shrink as it runs, as those of our default rates do: a restart changes nothing
            at a constant rate. For those, pass `mgd` a family of them and `meta.fixed_share()`.
        shortest: The fewest rounds between a copy's restarts, rounded up to a power of two. The
            default is 32, or 1 with a `loss_bound`.
        loss_bound: F, with |r| ≤ 2F; G·D/2 will do. It gives the textbook algorithm: restarts from
            the first point, the KT share Σr/(age + 1), and the prior 1/(t²·(1 + ⌊log₂t⌋)).

    Examples:
        >>> ball = domains.l2_ball()
        >>> problem = problems.drifting_regression(0, ball, 2000, 5, noise=0.1, stages=10)
        >>> plain, master = experts.ogd(ball), mgd_jax.cbce(experts.ogd(ball))
        >>> totals = [mgd_jax.simulate(each, problem).losses.sum() for each in (plain, master)]
        >>> print(totals[1] < totals[0] / 2)
        True

    Jun, Orabona, Wright and Willett (2017), Improved Strongly Adaptive Online Learning using Coin
    Betting.
    """
    return ring("cbce", expert, _bettor(loss_bound is not None), shortest, loss_bound)
