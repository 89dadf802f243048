"""ML-Poly, polynomial weights with a rate for each expert."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _plain
from mgd_jax.meta._base import MetaLearner, weigh
from mgd_jax.meta._full_information import Round, full_information
from mgd_jax.meta._regrets import Regrets


@_plain.saved
class MLPolyState(NamedTuple):
    """The state of `ml_poly`."""

    weights: jax.Array
    prior: jax.Array
    regrets: Regrets


def ml_poly() -> MetaLearner:
    """Weights only the experts that are ahead of the mixture.

    p ∝ π·max(R, 0)/(E² + V), with E each expert's largest |r|. While none is ahead, p
    is the prior.

    Examples:
        >>> learner = meta.ml_poly()
        >>> print(learner.update([0.0, 1.0], learner.init([0.5, 0.5]))[0])
        [1. 0.]

    Gaillard, Stoltz and van Erven (2014), A second-order bound with excess losses.
    """

    def begin(prior: jax.Array) -> MLPolyState:
        return MLPolyState(prior, prior, Regrets.zeros(prior))

    def learn(observed: Round, state: MLPolyState) -> MLPolyState:
        instant = observed.regrets
        sums = (
            state.regrets.admit(observed.asleep, state.weights).widen(jnp.abs(instant)).add(instant)
        )
        # Written so that a NaN counts as ahead, and is seen.
        ahead = observed.alive & (state.prior > 0) & ~(sums.gain <= 0)
        lead = jnp.where(ahead, sums.gain, 1) / (1 + sums.variance)
        log_gain = jnp.where(ahead, jnp.log(lead) - sums.log_span(ahead), -jnp.inf)
        weights = weigh(state.prior, jnp.where(jnp.any(ahead), log_gain, 0), observed.alive)
        return MLPolyState(weights, state.prior, sums)

    return full_information(begin, learn)
