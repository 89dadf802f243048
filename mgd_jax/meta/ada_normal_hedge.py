"""AdaNormalHedge, whose regret against an expert grows only with that expert's own |r|."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _plain, _tree
from mgd_jax.meta._base import MetaLearner, weigh
from mgd_jax.meta._full_information import Round, full_information


@_plain.saved
class AdaNormalHedgeState(NamedTuple):
    """The state of `ada_normal_hedge`: Σr and Σ|r| in units of `span`, the range of the losses."""

    weights: jax.Array
    prior: jax.Array
    gain: jax.Array
    travel: jax.Array
    span: jax.Array


def _log_weights(gain: jax.Array, travel: jax.Array) -> jax.Array:
    """log(Φ(R + 1, C + 1) − Φ(R − 1, C + 1)), for R > −1."""
    scale = 3 * (travel + 1)
    upper = (gain + 1) ** 2 / scale
    excess = jnp.where(gain > 1, 4 * gain / scale, upper)  # The difference of the two exponents.
    return upper + jnp.log(-jnp.expm1(-excess))


def ada_normal_hedge(loss_bound: ArrayLike | None = None) -> MetaLearner:
    """Weights with no rate, which suit experts that sleep.

    p ∝ π·(Φ(R + 1, C + 1) − Φ(R − 1, C + 1)), with Φ(R, C) = exp(max(R, 0)²/(3C)), R = Σr and
    C = Σ|r|. An expert with R ≤ −1 has weight exactly 0.

    Args:
        loss_bound: F. With it, a loss l counts as l/(2F) + ½. Without it, r is in units of the
            widest range of any round so far.

    Examples:
        >>> learner = meta.ada_normal_hedge()
        >>> print(learner.update([0.5, 1.0, 0.0], learner.init([1 / 3] * 3))[0])
        [0.3592 0.0519 0.589 ]

    Luo and Schapire (2015), Achieving All with No Parameters: AdaNormalHedge.
    """
    _checks.positive("loss_bound", loss_bound, optional=True)

    def begin(prior: jax.Array) -> AdaNormalHedgeState:
        zeros = jnp.zeros_like(prior)
        return AdaNormalHedgeState(prior, prior, zeros, zeros, zeros[0])

    def learn(heard: Round, state: AdaNormalHedgeState) -> AdaNormalHedgeState:
        running = heard.alive & (state.prior > 0)
        regrets = jnp.where(running, heard.regrets, 0)
        if loss_bound is None:
            span = jnp.maximum(state.span, jnp.max(regrets) - jnp.min(regrets))
        else:
            span = 2 * jnp.asarray(loss_bound, regrets.dtype)
        shrink, regrets = _tree.ratio(state.span, span), _tree.ratio(regrets, span)
        gain, travel = shrink * state.gain + regrets, shrink * state.travel + jnp.abs(regrets)
        betting = running & ~(gain <= -1)  # Written so that a NaN is seen.
        scores = jnp.where(betting, _log_weights(jnp.where(betting, gain, 0), travel), -jnp.inf)
        weights = weigh(state.prior, jnp.where(jnp.any(betting), scores, 0), heard.alive)
        return AdaNormalHedgeState(weights, state.prior, gain, travel, span)

    return full_information(begin, learn)
