"""Fixed share at a grid of rates and shares at once, with BOA over the copies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _plain, _tree
from mgd_jax._core._schedules import rate_at, schedule_clock, tick
from mgd_jax._core._types import LearningRate
from mgd_jax._numerics._square_sum import clip_growth
from mgd_jax.meta._base import MetaLearner, in_units, instant_regrets
from mgd_jax.meta._full_information import Round, full_information
from mgd_jax.meta.boa import BOAState, begin_boa, learn_boa

_SCALES = 2.0 ** np.arange(-1, 7)
_SHARES = 10.0 ** np.arange(-4, 0)
# So that an outlier does not freeze the rates for good, the range grows by at most this factor in a
# round, and stays within that factor of a decaying maximum.
_MOST_GROWTH, _MOST_EXCESS, _DECAY = 8, 32, 0.8
_NEWCOMERS_RATIO = 0.25  # Or beside one other expert, a latecomer would start with half the weight.
# So that nobody takes over by luck, a round adds at most this to a log-weight, and to a weight.
_MOST_GAIN, _MOST_RISE = 2, 0.15
_LEAST_RANGE = 1 / 32  # Of a copy beside the widest, or one that is near the mean would take over.


@_plain.saved
class TunedShareState(NamedTuple):
    """The state of a `fixed_share` that tunes its rate, its share or both.

    Attributes:
        ratios: Each copy's weights over the prior, a row a copy.
        seen: Who has ever been awake. The others follow the rounds but do not affect them.
        span: E, the largest |r| of any expert so far.
        recent: The largest |r| of any expert, decayed by a constant factor each round.
        variance: Each expert's Σr², over E².
        copies: The learner that weighs the copies.
    """

    weights: jax.Array
    prior: jax.Array
    ratios: jax.Array
    seen: jax.Array
    span: jax.Array
    recent: jax.Array
    variance: jax.Array
    copies: BOAState
    rounds: jax.Array | None


def _normalized(values: jax.Array) -> jax.Array:
    return values / jnp.sum(values, axis=-1, keepdims=True)


def _as_ratios(values: jax.Array, prior: jax.Array) -> jax.Array:
    """Rows scaled so that prior·row sums to 1. None is left at 0, from which nothing recovers."""
    values = values + jnp.finfo(values.dtype).tiny ** 0.5
    return values / jnp.sum(prior * values, axis=1, keepdims=True)


def _reweigh(state: TunedShareState, alive: jax.Array) -> TunedShareState:
    ratios = jnp.sum(state.copies.weights[:, None] * state.ratios, axis=0)
    return state._replace(weights=_normalized(jnp.where(alive, state.prior * ratios, 0)))


def _update_range(regrets: jax.Array, state: TunedShareState) -> tuple[jax.Array, TunedShareState]:
    """The regrets, shrunk if they are far out of range, and the state that has counted them."""
    size = jnp.max(jnp.abs(regrets))
    kept = clip_growth(size, state.span, _MOST_GROWTH)
    regrets, span = regrets * _tree.ratio(kept, size), jnp.maximum(state.span, kept)
    variance = state.variance * _tree.ratio(state.span, span) ** 2 + _tree.ratio(regrets, span) ** 2
    # With no variance of its own, a newcomer would have the highest rate of all.
    mean_variance = jnp.sum(_normalized(state.seen * state.prior) * variance)
    recent = jnp.where(size == 0, state.recent, jnp.maximum(kept, _DECAY * state.recent))
    return regrets, state._replace(
        span=jnp.minimum(span, _MOST_EXCESS * recent),
        recent=recent,
        variance=jnp.where(state.seen, variance, mean_variance),
    )


def _weigh_copies(losses: jax.Array, size: jax.Array, copies: BOAState) -> BOAState:
    """A round of BOA that is blind to the rounding in regrets of this `size`."""
    regrets = instant_regrets(losses, copies.weights)
    span = jnp.max(jnp.abs(regrets))
    counts = span > 16 * jnp.finfo(span.dtype).eps * size
    copies = copies._replace(regrets=copies.regrets.widen(counts * span * _LEAST_RANGE))
    return learn_boa(Round(losses, counts * regrets, jnp.ones(losses.shape, bool)), copies)


def tuned_share(
    learning_rate: LearningRate | None, share: ArrayLike | None, loss_bound: ArrayLike | None
) -> MetaLearner:
    """`fixed_share`, with a copy for each point of the grid of whatever is None."""
    scales, shares = np.meshgrid(
        _SCALES if learning_rate is None else 1.0, _SHARES if share is None else 1.0
    )

    def begin(prior: jax.Array) -> TunedShareState:
        ratios = jnp.ones((scales.size, prior.size), prior.dtype)
        copies = begin_boa(jnp.full(scales.size, 1 / scales.size, prior.dtype))
        seen, zeros = jnp.zeros(prior.shape, bool), jnp.zeros_like(prior)
        clock = schedule_clock(learning_rate)
        return TunedShareState(prior, prior, ratios, seen, zeros[0], zeros[0], zeros, copies, clock)

    def gains(regrets: jax.Array, losses: jax.Array, state: TunedShareState) -> jax.Array:
        """ηr for each copy and expert. A copy's `losses` are how far it is behind the mixture."""
        if learning_rate is not None:
            gain = rate_at(learning_rate, state.rounds) * in_units(regrets, loss_bound)
            return (gain - jax.lax.stop_gradient(jnp.max(gain)))[None]
        own = _tree.ratio(regrets, state.span)[None] + _tree.ratio(losses, state.span)[:, None]
        rates = scales.reshape(-1, 1).astype(own.dtype) * jax.lax.rsqrt(1 + state.variance)[None]
        top = jnp.max(
            rates * own, axis=1, keepdims=True, where=state.seen[None], initial=_MOST_GAIN
        )
        return jnp.minimum(rates * own * (_MOST_GAIN / top), _MOST_GAIN)

    def learn(observed: Round, state: TunedShareState) -> TunedShareState:
        present = observed.alive if observed.asleep is None else ~observed.asleep
        state = state._replace(seen=state.seen | present)
        prior = _normalized(state.seen * state.prior)[None]
        regrets = jnp.where(observed.alive & (state.prior > 0), observed.regrets, 0)
        in_range, state = _update_range(regrets, state)
        regrets = in_range if learning_rate is None else regrets

        ratios = _as_ratios(state.ratios, prior)
        losses = -jnp.sum(prior * ratios * regrets[None], axis=1)
        copies = _weigh_copies(losses, jnp.max(jnp.abs(regrets)), state.copies)

        hedged = _as_ratios(ratios * jnp.exp(gains(regrets, losses, state)), prior)
        if learning_rate is None:
            # One factor for all: with one each, the fastest copies would amplify rounding.
            rise = jnp.max(
                prior * jnp.sum(copies.weights[:, None] * (hedged - ratios), axis=0)[None]
            )
            hedged = ratios + _MOST_RISE / jnp.maximum(rise, _MOST_RISE) * (hedged - ratios)
        hedged = jnp.where(observed.alive[None], hedged, 0)
        returned = shares.reshape(-1, 1).astype(prior.dtype) if share is None else share
        ratios = (1 - returned) * hedged + returned
        ratios = jnp.where(state.seen[None], ratios, jnp.minimum(ratios, _NEWCOMERS_RATIO))
        state = state._replace(ratios=ratios, copies=copies, rounds=tick(state.rounds))
        return _reweigh(state, observed.alive)

    return full_information(begin, learn, keeps_prior=True, reweigh=_reweigh)
