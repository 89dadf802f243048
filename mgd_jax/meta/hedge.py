"""Hedge, or exponential weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _plain
from mgd_jax._core._schedules import rate_at, schedule_clock, tick
from mgd_jax._core._types import LearningRate
from mgd_jax.meta._base import MetaLearner, excess_losses, in_units, weigh
from mgd_jax.meta._full_information import Round, full_information


@_plain.saved
class HedgeState(NamedTuple):
    """The state of `hedge`. `lags` is each expert's total loss less the leader's."""

    weights: jax.Array
    prior: jax.Array
    lags: jax.Array
    rounds: jax.Array | None


def hedge(learning_rate: LearningRate, loss_bound: ArrayLike | None = None) -> MetaLearner:
    """Exponential weights.

    p ∝ π·exp(−ηL), with L the total losses and η this round's rate.

    Args:
        learning_rate: η, a number or a schedule. For no rate at all, see `adahedge`.
        loss_bound: F. With it, a loss l counts as l/(2F) + ½.

    Examples:
        >>> learner = meta.hedge(1.0)
        >>> print(learner.update([800.0, 801.0], learner.init([0.5, 0.5]))[0])
        [0.7311 0.2689]

    Freund and Schapire (1997), A decision-theoretic generalization of on-line learning
    and an application to boosting.
    """
    _checks.rate(learning_rate, optional=False)
    _checks.positive("loss_bound", loss_bound, optional=True)

    def begin(prior: jax.Array) -> HedgeState:
        return HedgeState(prior, prior, jnp.zeros_like(prior), schedule_clock(learning_rate))

    def learn(observed: Round, state: HedgeState) -> HedgeState:
        excess = excess_losses(
            state.lags + in_units(observed.losses, loss_bound), state.prior, observed.alive
        )
        scores = -rate_at(learning_rate, state.rounds) * excess
        weights = weigh(state.prior, scores, observed.alive, top=0)
        return HedgeState(weights, state.prior, excess, tick(state.rounds))

    return full_information(begin, learn)
