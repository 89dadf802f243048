"""Squint, the default meta-learner of MGD."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _plain, _tree
from mgd_jax._core._schedules import rate_at, schedule_clock, tick
from mgd_jax._core._types import LearningRate
from mgd_jax.meta._base import MetaLearner, in_units, weigh
from mgd_jax.meta._full_information import Round, full_information
from mgd_jax.meta._regrets import Regrets

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(6)
_LEAST_RANGE = 2.0**-8


@_plain.saved
class SquintState(NamedTuple):
    """The state of `squint`. Given a rate or a bound, every range stays at 1."""

    weights: jax.Array
    prior: jax.Array
    regrets: Regrets
    rounds: jax.Array | None


def _erfcx(x: jax.Array) -> jax.Array:
    """exp(x²)·erfc(x) for x ≥ 0. In JAX 0.10, the library's own is 0 around x = 9.3."""
    switch = 6.0 if x.dtype == jnp.float32 else 20.0
    near, far = jnp.minimum(x, switch), jnp.maximum(x, switch)
    series, small = jnp.ones_like(x), 0.5 / far / far
    for odd in range(13, 0, -2):
        series = 1 - odd * small * series
    return jnp.where(x < switch, jnp.exp(near**2) * erfc(near), series / (far * math.pi**0.5))


def log_evidence(gain: jax.Array, variance: jax.Array) -> jax.Array:
    """log ∫ exp(ηR − η²V) dη over [0, ½], for any R and any V ≥ 0."""
    # The closed form cancels near the origin, where six Gauss nodes are exact enough.
    flat = (jnp.abs(gain) < 2) & (variance < 2)
    near = jnp.where(flat, gain, 0), jnp.where(flat, variance, 0)
    quadrature = sum(
        float(weight) / 4 * jnp.exp(rate * (near[0] - rate * near[1]))
        for rate, weight in zip(((_NODES + 1) / 4).tolist(), _NODE_WEIGHTS, strict=True)
    )

    gain, variance = jnp.where(flat, 4, gain), jnp.where(flat, 4, variance)
    # Reflect η about ¼ if need be, so that the integrand is larger at 0 than at ½.
    rise = gain / 2 - variance / 4
    gain = jnp.where(rise > 0, variance - gain, gain)
    spread = jnp.sqrt(jnp.maximum(variance, 1e-20))
    low = -gain / (2 * spread)
    high = low + spread / 2
    tail = _erfcx(jnp.maximum(low, 0)) - jnp.exp(-jnp.abs(rise)) * _erfcx(high)
    peaked = low < 0
    log_area = jnp.log(jnp.where(peaked, erf(high) - erf(low), tail) / spread)
    log_height = jnp.maximum(rise, 0) + jnp.where(peaked, low, 0) ** 2
    closed = log_height + log_area + math.log(math.pi / 4) / 2
    return jnp.where(flat, jnp.log(quadrature), closed)


def _within_range(
    instant: jax.Array, state: SquintState, alive: jax.Array
) -> tuple[jax.Array, Regrets]:
    """Widens each expert's range, and shrinks this round's regrets to the old ranges."""
    running, sizes = alive & (state.prior > 0), jnp.abs(instant)
    needed = jnp.maximum(sizes, jnp.sum(state.weights * sizes))
    # In the first mixture the expert with the most extreme loss sets every r. Distances from the
    # round's leader give the others the narrow ranges that they will turn out to need.
    excess = jnp.max(instant, where=running, initial=-jnp.inf) - instant
    first = jnp.maximum(excess, jnp.max(excess, where=running, initial=0) * _LEAST_RANGE)
    sums = state.regrets.widen(jnp.where(jnp.max(state.regrets.span) == 0, first, needed))
    # One factor for all keeps ⟨p, r⟩ = 0, on which Squint's proof rests.
    growth = _tree.ratio(state.regrets.span, sums.span)
    return instant * jnp.min(growth, where=running, initial=1), sums


def squint(
    learning_rate: LearningRate | None = None, loss_bound: ArrayLike | None = None
) -> MetaLearner:
    """Exponential weights whose regret grows with the variance, not the rounds.

    p ∝ π·exp(ηR − η²V), where R and V add up r = ⟨p, ℓ⟩ − ℓ and r².

    Args:
        learning_rate: η, a number or a schedule. Without it, the formula is integrated
            over η from 0 to ½.
        loss_bound: F. With it, a loss l counts as l/(2F) + ½. With neither argument,
            each expert tracks a range B ≥ |r| of its own and its η runs to 1/(2B). A
            round that widens any range is scaled down to fit the old ones.

    Examples:
        >>> learner = meta.squint(0.5, loss_bound=0.5)
        >>> print(learner.update([0.0, 0.5, 0.25], learner.init([1 / 3] * 3))[0])
        [0.3738 0.2911 0.3351]

    Koolen and van Erven (2015), Second-order Quantile Methods for Experts and
    Combinatorial Games. The scaling follows Mhammedi, Koolen and van Erven (2019),
    Lipschitz Adaptivity with Multiple Learning Rates in Online Learning.
    """
    _checks.rate(learning_rate)
    _checks.positive("loss_bound", loss_bound, optional=True)
    finds_range = learning_rate is None and loss_bound is None

    def begin(prior: jax.Array) -> SquintState:
        sums = Regrets.zeros(prior)
        sums = sums if finds_range else sums.widen(jnp.ones_like(prior))
        return SquintState(prior, prior, sums, schedule_clock(learning_rate))

    def learn(observed: Round, state: SquintState) -> SquintState:
        instant = in_units(observed.regrets, loss_bound)
        sums = state.regrets
        if finds_range:
            instant, sums = _within_range(instant, state, observed.alive)
        sums = sums.add(instant)
        if learning_rate is None:
            log_gain = log_evidence(sums.gain, sums.variance) - sums.log_span(observed.alive)
        else:
            rate = rate_at(learning_rate, state.rounds)
            log_gain = rate * sums.gain - rate**2 * sums.variance
        weights = weigh(state.prior, log_gain, observed.alive)
        return SquintState(weights, state.prior, sums, tick(state.rounds))

    return full_information(begin, learn)
