"""Fixed share, for a best expert that changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _plain
from mgd_jax._core._schedules import rate_at, schedule_clock, tick
from mgd_jax._core._types import LearningRate
from mgd_jax.meta._base import MetaLearner, excess_losses, in_units
from mgd_jax.meta._full_information import Round, full_information
from mgd_jax.meta._tuned_share import tuned_share


@_plain.saved
class FixedShareState(NamedTuple):
    """The state of `fixed_share`. The logarithms let a tiny weight recover."""

    weights: jax.Array
    prior: jax.Array
    log_weights: jax.Array
    rounds: jax.Array | None


def _reweigh(state: FixedShareState, alive: jax.Array) -> FixedShareState:
    """A weight of 0 cannot be scaled up to a new prior, so it starts over from that."""
    scores = jnp.where(state.log_weights == -jnp.inf, jnp.log(state.prior), state.log_weights)
    scores = jax.nn.log_softmax(scores, where=alive)
    return state._replace(weights=jnp.exp(scores), log_weights=scores)


def fixed_share(
    learning_rate: LearningRate | None = None,
    share: ArrayLike | None = None,
    loss_bound: ArrayLike | None = None,
) -> MetaLearner:
    """Hedge that hands a share of the weight back to the prior each round.

    p ← p·exp(−ηℓ), normalized, and then p ← (1 − share)·p + share·π.

    It tunes what is not given. A copy runs for each point of a grid, and `boa` weighs the copies.
    With both tuned, that is 32 numbers an expert, however long the stream.

    Args:
        learning_rate: η, a number or a schedule. Without it, expert k's is c/√(E² + Σrₖ²) for
            c = 2⁻¹ … 2⁶, where r = ⟨p, ℓ⟩ − ℓ and E is the largest |r| so far.
        share: From 0 to 1. About how often the best expert changes, per round. Without it,
            1e-4 … 1e-1.
        loss_bound: F. With it, a loss l counts as l/(2F) + ½. A tuned rate needs no units.

    Examples:
        >>> learner = meta.fixed_share(1.0, 0.1)
        >>> print(learner.update([0.0, 1.0], learner.init([0.5, 0.5]))[0])
        [0.708 0.292]

    Herbster and Warmuth (1998), Tracking the best expert.
    """
    _checks.rate(learning_rate)
    if share is not None:
        _checks.number("share", share, "a number from 0 to 1", lambda x: 0 <= x <= 1)
    _checks.positive("loss_bound", loss_bound, optional=True)
    if learning_rate is None or share is None:
        return tuned_share(learning_rate, share, loss_bound)

    def begin(prior: jax.Array) -> FixedShareState:
        return FixedShareState(prior, prior, jnp.log(prior), schedule_clock(learning_rate))

    def learn(observed: Round, state: FixedShareState) -> FixedShareState:
        losses = excess_losses(in_units(observed.losses, loss_bound), state.prior, observed.alive)
        scores = state.log_weights - rate_at(learning_rate, state.rounds) * losses
        hedged = jax.nn.log_softmax(scores, where=observed.alive)
        returned = jax.nn.log_softmax(jnp.log(state.prior), where=observed.alive)
        mixed = jnp.logaddexp(jnp.log1p(jnp.negative(share)) + hedged, jnp.log(share) + returned)
        rounds = tick(state.rounds)
        return FixedShareState(jax.nn.softmax(mixed), state.prior, mixed, rounds)

    return full_information(begin, learn, keeps_prior=True, reweigh=_reweigh)
