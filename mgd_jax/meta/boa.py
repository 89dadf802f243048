"""Bernstein Online Aggregation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _plain, _tree
from mgd_jax.meta._base import MetaLearner, log_count, weigh
from mgd_jax.meta._full_information import Round, full_information
from mgd_jax.meta._regrets import Regrets


@_plain.saved
class BOAState(NamedTuple):
    """The state of `boa`. `regrets.gain` is R̃/E, the corrected regret over its range."""

    weights: jax.Array
    prior: jax.Array
    regrets: Regrets


def begin_boa(prior: jax.Array) -> BOAState:
    """The state before the first round."""
    return BOAState(prior, prior, Regrets.zeros(prior))


def learn_boa(observed: Round, state: BOAState) -> BOAState:
    """The state after one more round."""
    instant = observed.regrets
    sums = state.regrets.admit(observed.asleep, state.weights).widen(jnp.abs(instant)).add(instant)
    log_size = log_count(state.prior)
    rate = jax.lax.rsqrt(jnp.maximum(sums.variance / log_size, 4))  # ηE
    sums = sums._replace(gain=sums.gain - rate * _tree.ratio(instant, sums.span) ** 2)
    log_gain = rate * sums.gain + jnp.log(rate) - sums.log_span(observed.alive)
    return BOAState(weigh(state.prior, log_gain, observed.alive), state.prior, sums)


def boa() -> MetaLearner:
    """Exponential weights with a second-order correction, and a rate for each expert.

    E = max|r|, η = min(1/(2E), √(ln K/V)), R̃ += r − ηr², and p ∝ π·η·exp(ηR̃).

    This is the variant with multiple adaptive rates. E is the exact running maximum,
    not rounded up to a power of two, and η already includes the round it corrects.

    Examples:
        >>> learner = meta.boa()
        >>> print(learner.update([0.0, 1.0], learner.init([0.5, 0.5]))[0])
        [0.7311 0.2689]

    Wintenberger (2017), Optimal learning with Bernstein Online Aggregation.
    """
    return full_information(begin_boa, learn_boa)
