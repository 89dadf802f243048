"""Thompson sampling with Gaussian posteriors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _checks, _tree
from mgd_jax._numerics._square_sum import SquareSum
from mgd_jax.meta._bandit import Feedback, bandit
from mgd_jax.meta._base import BanditLearner, weigh

_DRAWS = 8


class ThompsonState(NamedTuple):
    """The state of `thompson`. `deviations` sums the squared errors of the means."""

    weights: jax.Array
    prior: jax.Array
    observations: jax.Array
    mean_losses: jax.Array
    deviations: SquareSum


def thompson() -> BanditLearner:
    """Plays each arm with about the probability that its mean loss is the least.

    An arm observed n times has a Gaussian posterior around its sample mean, with variance
    s²/n for a noise scale s that all arms share. The weights are the share of eight
    draws from the posteriors that each arm wins, so an arm drawn from them is a Thompson
    sample. Arms not yet observed go first, in proportion to the prior. It needs a
    `key`, and assumes that the losses are stochastic.

    Examples:
        >>> learner = meta.thompson()
        >>> print(learner.update([0.5], learner.init([0.5, 0.5]), arms=[0], key=0)[0])
        [0. 1.]

    Russo, Van Roy, Kazerouni, Osband and Wen (2018), A Tutorial on Thompson Sampling.
    """

    def begin(prior: jax.Array) -> ThompsonState:
        counts, deviations = (jnp.zeros(prior.shape, jnp.int32), SquareSum.zeros(prior.dtype))
        return ThompsonState(prior, prior, counts, jnp.zeros_like(prior), deviations)

    def learn(feedback: Feedback, state: ThompsonState) -> ThompsonState:
        key, dtype = _checks.random_key(feedback.key), state.prior.dtype
        room = state.observations < jnp.iinfo(jnp.int32).max
        observations = state.observations + (feedback.observed & room)
        counts = jnp.maximum(observations, 1).astype(dtype)
        errors = jnp.where(feedback.observed, feedback.losses - state.mean_losses, 0)
        means = state.mean_losses + errors / counts
        deviations = state.deviations.add(_tree.norm(errors))

        running = feedback.alive & (state.prior > 0)
        widths = deviations.root() * jax.lax.rsqrt(jnp.sum(counts) * counts)
        noise = jax.random.normal(key, (_DRAWS, means.size), dtype)
        draws = jnp.where(running[None], means[None] + widths[None] * noise, jnp.inf)
        wins = jax.nn.one_hot(jnp.argmin(draws, axis=1), means.size, dtype=dtype)
        unseen = running & (observations == 0)
        initial_weights = weigh(state.prior, jnp.zeros_like(means), unseen)
        weights = jnp.where(jnp.any(unseen), initial_weights, jnp.mean(wins, axis=0))
        weights += _tree.nan_unless_finite(means)
        return ThompsonState(weights, state.prior, observations, means, deviations)

    return bandit(begin, learn, lambda state: jnp.sum(state.weights * state.mean_losses))
