"""GBPA with the Tsallis entropy, and EXP3 as its limit."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._schedules import rate_at
from mgd_jax._core._types import LearningRate
from mgd_jax._numerics import _solvers
from mgd_jax._numerics._square_sum import SquareSum
from mgd_jax.meta._bandit import Feedback, bandit
from mgd_jax.meta._base import BanditLearner, excess_losses, weigh

_CORRECTION_CAP = 10


class GBPAState(NamedTuple):
    """The state of `gbpa`. `penalty` sums the squares that set the default rate."""

    weights: jax.Array
    prior: jax.Array
    loss_estimates: jax.Array
    penalty: SquareSum
    rounds: jax.Array


def _order(alpha: ArrayLike, dtype: jnp.dtype) -> jax.Array:
    """1 − α, kept off 0, where the formulas here are 0/0 and their limit is EXP3."""
    return jnp.maximum(1 - jnp.asarray(alpha, dtype), jnp.finfo(dtype).eps ** 1.5)


def tsallis_weights(
    scores: jax.Array, prior: jax.Array, alpha: ArrayLike, alive: jax.Array
) -> jax.Array:
    """p = ((1 − α)/α·(scores + λ) + π^(α − 1))^(−1/(1 − α)), with λ such that Σp = 1.

    A uniform prior π only shifts λ.
    """
    known = None if _checks.is_traced(alpha) else alpha
    if known == 1:
        return weigh(prior, -scores, alive)
    return _normalized(scores, prior, alpha, alive, half=bool(known == 0.5))


@functools.partial(jax.jit, static_argnames="half")
def _normalized(
    scores: jax.Array, prior: jax.Array, alpha: ArrayLike, alive: jax.Array, half: bool
) -> jax.Array:
    order, running = _order(alpha, prior.dtype), alive & (prior > 0)
    base = jnp.where(running, prior, 1)
    prior_offset = (jax.lax.rsqrt(base) if half else jnp.expm1(-order * jnp.log(base))) / order
    excess = excess_losses(scores / jnp.asarray(alpha, prior.dtype) + prior_offset, prior, alive)
    excess = jnp.where(running, jnp.minimum(excess, jnp.finfo(prior.dtype).max), 0)

    def weights_at(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
        rise = order * (excess + shift)
        weights = (1 + rise) ** -2 if half else jnp.exp(-jnp.log1p(rise) / order)
        return jnp.where(running, weights, 0), 1 + rise

    def newton(shift: jax.Array) -> jax.Array:
        """A step on (Σp)^(α − 1) = 1, which is concave and nearly linear."""
        weights, base = weights_at(shift)
        mass = jnp.sum(weights)
        return shift + mass * jnp.expm1(order * jnp.log(mass)) / order / jnp.sum(weights / base)

    tolerance = float(jnp.finfo(prior.dtype).eps) ** 0.5
    weights = weights_at(_solvers.monotone_newton(newton, jnp.zeros_like(order), tolerance))[0]
    return weights / jnp.sum(weights)


def gbpa(
    alpha: ArrayLike = 0.5,
    learning_rate: LearningRate | None = None,
    loss_bound: ArrayLike | None = None,
) -> BanditLearner:
    """The gradient-based prediction algorithm, the default meta-learner of FMGD.

    p = ((1 − α)/α·(ηL̂ + λ))^(−1/(1 − α)), with λ such that Σp = 1. L̂ adds up each
    observed loss divided by the probability that it was observed.

    Args:
        alpha: The order of the Tsallis entropy, in (0, 1]. At 1 this is EXP3.
        learning_rate: η, a number or a schedule. Given only a `loss_bound`, it is 1/√t
            for α = ½ and √(ln K/(Kt)) for EXP3. With neither, it is fitted to the
            losses seen, and a share ½·√(K/t) of the weight stays with the prior. `fmgd` then
            seldom changes its arm, and learns from the arms that it observes without playing.
        loss_bound: F. With it, a loss l counts as l/(2F) + ½. Without it, the master's
            `baseline` is subtracted from l, which removes most of the noise.

    Examples:
        >>> learner = meta.gbpa(learning_rate=0.5)
        >>> weights, state = learner.update([0.5], learner.init([0.25] * 4), arms=[2])
        >>> print(state.loss_estimates)
        [0. 0. 2. 0.]

    Abernethy, Lee and Tewari (2015), Fighting Bandits with a New Kind of Smoothness.
    """
    _checks.number("alpha", alpha, "a number in (0, 1]", lambda x: 0 < x <= 1)
    _checks.rate(learning_rate)
    _checks.positive("loss_bound", loss_bound, optional=True)
    fits_rate = learning_rate is None and loss_bound is None

    def begin(prior: jax.Array) -> GBPAState:
        zeros, penalty = jnp.zeros_like(prior), SquareSum.zeros(prior.dtype)
        return GBPAState(prior, prior, zeros, penalty, jnp.zeros((), jnp.int32))

    def rate(state: GBPAState) -> jax.Array:
        if learning_rate is not None:
            return rate_at(learning_rate, state.rounds - 1)
        size, order = state.prior.size, _order(alpha, state.prior.dtype)
        entropy = jnp.expm1(order * jnp.log(size)) / order  # The regularizer's range.
        if fits_rate:
            # Twice the rate that balances the worst-case bound, which is cautious.
            return state.penalty.rate(2 * jnp.sqrt(2 * alpha * entropy))
        square = jnp.where(alpha == 0.5, 1, alpha * entropy / size**alpha)
        return jnp.sqrt(square / state.rounds)

    def learn(feedback: Feedback, state: GBPAState) -> GBPAState:
        estimates = feedback.estimates()
        observes_others = (feedback.sampled_share > 0) & fits_rate
        differences = feedback.differences - jnp.sum(state.weights * feedback.differences)
        estimates = jnp.where(observes_others, differences, estimates)
        if fits_rate:
            # Σ p^(2 − α)·ℓ̂² is the second-order term of the regret bound.
            log_weights = jnp.log(jnp.where(state.weights > 0, state.weights, 1))
            local_norm = _tree.norm(estimates * jnp.exp((1 - alpha / 2) * log_weights))
            state = state._replace(penalty=state.penalty.add(local_norm))
        state = state._replace(rounds=optax.safe_increment(state.rounds))
        # With more observed arms the fitted rate is higher, and would lock in an early leader.
        step = rate(state) * jnp.where(observes_others, 0.5 / (1 + feedback.sampled_share), 1)
        # Squint's second-order correction: an arm of high variance is far, and costly to move to.
        # The fitted rate need not fall, so with no cap that could shut out the best arm for good.
        sizes = jnp.abs(estimates)
        correction = sizes * jnp.minimum(step * sizes, _CORRECTION_CAP / jnp.sqrt(state.rounds))
        estimates += jnp.where(observes_others, correction, 0).astype(estimates.dtype)
        # An arm that is not alive keeps pace with the mixture, in case it comes back.
        mixture = jnp.sum(state.weights * estimates)
        totals = state.loss_estimates + jnp.where(feedback.alive, estimates, mixture)
        state = state._replace(loss_estimates=totals)
        scores = step * excess_losses(totals, state.prior, feedback.alive)
        weights = tsallis_weights(scores.astype(totals.dtype), state.prior, alpha, feedback.alive)
        if fits_rate:
            # These losses have either sign, so a tiny p could throw its arm to the top.
            share = jnp.where(
                observes_others, 0, jnp.minimum(jnp.sqrt(totals.size / state.rounds) / 2, 1)
            )
            weights += share * (
                weigh(state.prior, jnp.zeros_like(totals), feedback.alive) - weights
            )
        return state._replace(weights=weights)

    def mean_loss(state: GBPAState) -> jax.Array:
        return jnp.sum(state.weights * state.loss_estimates) / jnp.maximum(state.rounds, 1)

    return bandit(begin, learn, mean_loss, loss_bound=loss_bound, stays=fits_rate)


def exp3(
    learning_rate: LearningRate | None = None, loss_bound: ArrayLike | None = None
) -> BanditLearner:
    """Exponential weights on estimated losses: `gbpa` with α = 1.

    p ∝ π·exp(−ηL̂).

    Args:
        learning_rate: η, as for `gbpa`.
        loss_bound: F, as for `gbpa`.

    Examples:
        >>> learner = meta.exp3(learning_rate=1.0)
        >>> print(learner.update([0.5], learner.init([0.5, 0.5]), arms=[1])[0])
        [0.7311 0.2689]

    Auer, Cesa-Bianchi, Freund and Schapire (2002), The nonstochastic multiarmed bandit
    problem.
    """
    return gbpa(1.0, learning_rate, loss_bound)
