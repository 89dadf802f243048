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
    """The state of `ada_normal_hedge`.

    Attributes:
        gain: The cumulative regret R = Σr, in units of `span`.
        travel: The cumulative absolute regret C = Σ|r|, in units of `span`.
        span: The range of the losses.
    """

    weights: jax.Array
    prior: jax.Array
    gain: jax.Array
    travel: jax.Array
    span: jax.Array


def _log_weights(regret: jax.Array, absolute_regret: jax.Array) -> jax.Array:
    """log(Φ(R + 1, C + 1) − Φ(R − 1, C + 1)), for R > −1."""
    scale = 3 * (absolute_regret + 1)
    upper = (regret + 1) ** 2 / scale
    excess = jnp.where(
        regret > 1, 4 * regret / scale, upper
    )  # The difference of the two exponents.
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

    def learn(observed: Round, state: AdaNormalHedgeState) -> AdaNormalHedgeState:
        running = observed.alive & (state.prior > 0)
        regrets = jnp.where(running, observed.regrets, 0)
        if loss_bound is None:
            span = jnp.maximum(state.span, jnp.max(regrets) - jnp.min(regrets))
        else:
            span = 2 * jnp.asarray(loss_bound, regrets.dtype)
        shrink, regrets = _tree.ratio(state.span, span), _tree.ratio(regrets, span)
        regret, absolute_regret = (
            shrink * state.gain + regrets,
            shrink * state.travel + jnp.abs(regrets),
        )
        betting = running & ~(regret <= -1)  # Written so that a NaN is seen.
        scores = jnp.where(
            betting, _log_weights(jnp.where(betting, regret, 0), absolute_regret), -jnp.inf
        )
        weights = weigh(state.prior, jnp.where(jnp.any(betting), scores, 0), observed.alive)
        return AdaNormalHedgeState(weights, state.prior, regret, absolute_regret, span)

    return full_information(begin, learn)
