"""Fixed share, for a best expert that changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax import _checks
from mgd_jax._optimizer import rate_at, schedule_clock, tick
from mgd_jax._types import LearningRate
from mgd_jax.meta._base import MetaLearner, excess_losses, in_units
from mgd_jax.meta._full_information import Round, full_information


class FixedShareState(NamedTuple):
    """The state of `fixed_share`. The logarithms let a tiny weight recover."""

    weights: jax.Array
    prior: jax.Array
    log_weights: jax.Array
    rounds: jax.Array | None


def fixed_share(
    learning_rate: LearningRate, share: ArrayLike, loss_bound: ArrayLike | None = None
) -> MetaLearner:
    """Hedge that hands a share of the weight back to the prior each round.

    p ← p·exp(−ηℓ), normalized, and then p ← (1 − share)·p + share·π.

    Args:
        learning_rate: η, a number or a schedule.
        share: From 0 to 1. About how often the best expert changes, per round.
        loss_bound: F. With it, a loss l counts as l/(2F) + ½.

    Example:
        >>> learner = meta.fixed_share(1.0, 0.1)
        >>> print(learner.update([0.0, 1.0], learner.init([0.5, 0.5]))[0])
        [0.708 0.292]

    Herbster and Warmuth (1998), Tracking the best expert.
    """
    _checks.rate(learning_rate, optional=False)
    _checks.number("share", share, "a number from 0 to 1", lambda x: 0 <= x <= 1)
    _checks.positive("loss_bound", loss_bound, optional=True)

    def begin(prior: jax.Array) -> FixedShareState:
        return FixedShareState(prior, prior, jnp.log(prior), schedule_clock(learning_rate))

    def learn(heard: Round, state: FixedShareState) -> FixedShareState:
        losses = excess_losses(in_units(heard.losses, loss_bound), state.prior, heard.alive)
        scores = state.log_weights - rate_at(learning_rate, state.rounds) * losses
        hedged = jax.nn.log_softmax(scores, where=heard.alive)
        returned = jax.nn.log_softmax(jnp.log(state.prior), where=heard.alive)
        mixed = jnp.logaddexp(jnp.log1p(jnp.negative(share)) + hedged, jnp.log(share) + returned)
        rounds = tick(state.rounds)
        return FixedShareState(jax.nn.softmax(mixed), state.prior, mixed, rounds)

    return full_information(begin, learn, learning_rate, share, loss_bound, forgives=True)
