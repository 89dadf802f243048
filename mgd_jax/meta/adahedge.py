"""AdaHedge, which tunes Hedge's rate by the mixability gap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _plain, _tree
from mgd_jax.meta._base import MetaLearner, excess_losses, log_count, weigh
from mgd_jax.meta._full_information import Round, full_information


@_plain.saved
class AdaHedgeState(NamedTuple):
    """The state of `adahedge`. `lags` is each expert's total loss less the leader's."""

    weights: jax.Array
    prior: jax.Array
    lags: jax.Array
    mixability_gap: jax.Array


def _scores(excess: jax.Array, temperature: jax.Array) -> jax.Array:
    """−ηL. At temperature 1/η = 0, only the leaders have a finite score."""
    return -_tree.ratio(excess, temperature, jnp.where(excess > 0, jnp.inf, excess))


def _gap(
    regrets: jax.Array, state: AdaHedgeState, temperature: jax.Array, alive: jax.Array
) -> jax.Array:
    """δ = (1/η)·ln Σ p·exp(ηr)."""
    scaled = _tree.ratio(regrets, temperature)
    log_weights = jax.nn.log_softmax(
        jnp.log(state.prior) + _scores(state.lags, temperature), where=alive
    )
    large = jax.nn.logsumexp(log_weights + scaled)
    # Late in a run ηr is small, and the line above would be mostly rounding error.
    near = jnp.minimum(scaled, 1)
    small = jnp.log1p(jnp.sum(state.weights * (jnp.expm1(near) - near)))
    gap = temperature * jnp.where(jnp.max(jnp.abs(scaled)) < 1, small, large)
    best_leader = jnp.max(regrets, where=state.weights > 0, initial=0)
    return jnp.where(temperature == 0, best_leader, jnp.maximum(gap, 0))


def adahedge() -> MetaLearner:
    """Hedge with no rate and no loss bound to pick.

    η = ln K/Δ, where Δ adds up ⟨p, ℓ⟩ + (1/η)·ln Σ p·exp(−ηℓ). While Δ is 0, it
    follows the leaders.

    Examples:
        >>> learner = meta.adahedge()
        >>> print(learner.update([0.0, 1.0], learner.init([0.5, 0.5]))[0])
        [0.8 0.2]

    De Rooij, van Erven, Grünwald and Koolen (2014), Follow the Leader If You Can, Hedge
    If You Must.
    """

    def begin(prior: jax.Array) -> AdaHedgeState:
        return AdaHedgeState(prior, prior, jnp.zeros_like(prior), jnp.zeros_like(prior[0]))

    def learn(observed: Round, state: AdaHedgeState) -> AdaHedgeState:
        log_size = log_count(state.prior)
        regrets = observed.regrets
        gap = state.mixability_gap
        gap += _gap(regrets, state, gap / log_size, observed.alive)
        excess = excess_losses(state.lags - regrets, state.prior, observed.alive)
        weights = weigh(state.prior, _scores(excess, gap / log_size), observed.alive)
        return AdaHedgeState(weights, state.prior, excess, gap)

    return full_information(begin, learn)
