"""Hedge with each expert's regret measured on its own scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _plain, _tree
from mgd_jax._numerics._square_sum import SquareSum
from mgd_jax.meta._base import MetaLearner, weigh
from mgd_jax.meta._full_information import Round, full_information


@_plain.saved
class ScaledHedgeState(NamedTuple):
    """The state of `scaled_hedge`. `scores` is log(p/π), up to a constant."""

    weights: jax.Array
    prior: jax.Array
    scores: jax.Array
    variance: SquareSum


def scaled_hedge() -> MetaLearner:
    """For losses whose sizes span decades. It is the default of `autotune(exact=True)`.

    p ← p·exp(r/√V), normalized, where r = ⟨p, ℓ⟩ − ℓ and V adds up each expert's r². If −r is
    over four times the √V before it, the weight is also divided by −r/(4√V).

    So no score rises by more than 1 a round, however large its expert's regret is, and the weights
    climb a grid of learning rates only as far as the evidence goes. When losses explode they
    retreat as fast. It was chosen by experiment, and no regret bound is proved for it.

    Examples:
        >>> learner = meta.scaled_hedge()
        >>> print(learner.update([0.0, 1000.0], learner.init([0.5, 0.5]))[0])
        [0.8808 0.1192]
    """

    def begin(prior: jax.Array) -> ScaledHedgeState:
        variance = SquareSum.zeros(prior.dtype, prior.shape)
        return ScaledHedgeState(prior, prior, jnp.zeros_like(prior), variance)

    def learn(observed: Round, state: ScaledHedgeState) -> ScaledHedgeState:
        instant = observed.regrets
        variance = state.variance.add(instant)
        outlier_factor = jnp.maximum(_tree.ratio(-instant, 4 * state.variance.root()), 1)
        scores = state.scores + _tree.ratio(instant, variance.root()) - jnp.log(outlier_factor)
        return ScaledHedgeState(
            weigh(state.prior, scores, observed.alive), state.prior, scores, variance
        )

    return full_information(begin, learn)
