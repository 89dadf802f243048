"""Copies of one expert that restart on geometric covering intervals, in a fixed ring of slots.

The slot of length 2ᵏ wakes in round 2ᵏ, and restarts in every round that 2ᵏ divides. Any interval
of rounds splits into such intervals, with at most two of each length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._optimizer import as_transformation, optimizer
from mgd_jax._core._traits import Optimizer, Traits, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax._numerics._square_sum import clip_growth
from mgd_jax.experts._family import Family
from mgd_jax.experts._rules import Iteration
from mgd_jax.experts._tracked import tracked
from mgd_jax.meta._base import instant_regrets
from mgd_jax.meta._calling import among_living
from mgd_jax.meta._full_information import among

_SHORTEST = 32
_NEVER = 2**31 - 1  # The length of the slot that never restarts.
_MOST_GROWTH = 8  # Of the default range in a round, so that one outlier does not set it.


class Slots(NamedTuple):
    """Where each slot stands in its current interval.

    Attributes:
        age: How many rounds of the interval are past.
        length: How many rounds the interval has. For a slot that never restarts, it is the round.
        first_round: The round in which the interval began, counted from 1.
    """

    age: jax.Array
    length: jax.Array
    first_round: jax.Array


class Sums(NamedTuple):
    """A slot's sums over its current interval, with regrets r in units of their range.

    Attributes:
        gain: The cumulative regret, Σr.
        variance: Σr².
        log_wealth: The logarithm of the slot's wealth, Σ log(1 + betting fraction·r).
    """

    gain: jax.Array
    variance: jax.Array
    log_wealth: jax.Array


class Bettor(NamedTuple):
    """A rule that weighs slots which sleep and restart.

    Attributes:
        log_bet: Maps the sums and the slots to the logarithm of each weight over its prior.
        learn: Maps the sums, the slots and the round's regrets, from −1 to 1, to the next sums.
        prior: Maps the slots to their prior.
    """

    log_bet: Callable[[Sums, Slots], jax.Array]
    learn: Callable[[Sums, Slots, jax.Array], Sums]
    prior: Callable[[Slots], jax.Array]


class RingState(NamedTuple):
    """The state of `cbce` and `saol`.

    With a loss bound it has a `start`, for cold restarts. Without one it has a `span`, the range of
    the regrets so far.
    """

    expert_weights: jax.Array
    experts: optax.OptState
    alive: jax.Array
    sums: Sums
    rounds: jax.Array
    span: jax.Array | None
    start: Tree


def default_prior(slots: Slots) -> jax.Array:
    """√length. New copies take long steps, so on a stationary stream they get little weight."""
    return jnp.sqrt(slots.length)


def _lengths(shortest: int | None, is_textbook: bool) -> np.ndarray:
    if shortest is None:
        shortest = 1 if is_textbook else _SHORTEST
    if _checks.count("shortest", shortest) > 2**30:
        raise ValueError(f"shortest is {shortest}, which is out of range. Pass at most 2**30.")
    lengths = 2 ** np.arange((int(shortest) - 1).bit_length(), 31)
    return np.array([*lengths, *([] if is_textbook else [_NEVER])], np.int32)


def _normalize(regrets: jax.Array, rounding: jax.Array, state: Any) -> tuple[jax.Array, Any]:
    """The regrets in units of the largest so far, and the state in those units."""
    size = jnp.max(jnp.abs(regrets))
    # Copies that have just restarted coincide, and a bet on their rounding would take all weight.
    size = jnp.where(size > rounding, size, 0)
    kept = clip_growth(size, state.span, _MOST_GROWTH)
    span = jnp.maximum(state.span, kept)
    shrink, sums = _tree.ratio(state.span, span), state.sums
    sums = sums._replace(gain=sums.gain * shrink, variance=sums.variance * shrink**2)
    regrets = _tree.ratio(regrets, size) * _tree.ratio(kept, span)
    return regrets, state._replace(sums=sums, span=span)


def _weigh(bettor: Bettor, sums: Sums, slots: Slots, alive: jax.Array) -> jax.Array:
    """Weights ∝ prior·bet, or ∝ prior if no copy bets."""
    scores = jnp.where(alive, bettor.log_bet(sums, slots), -jnp.inf)
    top = jax.lax.stop_gradient(jnp.max(scores))
    bets = jnp.exp(scores - jnp.where(top > -jnp.inf, top, 0))
    return among(bets, alive * bettor.prior(slots), jnp.nan)


def ring(
    label: str,
    expert: optax.GradientTransformation,
    bettor: Bettor,
    shortest: int | None,
    loss_bound: ArrayLike | None,
) -> Optimizer:
    """The master that `bettor` makes of restarting copies of `expert`."""
    if isinstance(expert, Family | list | dict):
        raise TypeError(
            f"expert is a {type(expert).__name__}, but {label} restarts one optimizer. Pass "
            "mgd_jax.mgd(experts), to make one of several."
        )
    expert = as_transformation("expert", expert)
    _checks.positive("loss_bound", loss_bound, optional=True)
    is_textbook = loss_bound is not None
    lengths = _lengths(shortest, is_textbook)
    own_rule = traits_of(expert).rule
    rule = own_rule if isinstance(own_rule, Iteration) else tracked(expert)
    traits = Traits.of_master(label, [traits_of(expert)])

    def each(function: Callable[..., Tree]) -> Callable[..., Tree]:
        return jax.vmap(function, axis_size=len(lengths))

    def slots_in(round_: jax.Array, dtype: jnp.dtype) -> Slots:
        first_round = jnp.maximum(round_ - round_ % lengths, 1)
        length = lengths if is_textbook else jnp.minimum(lengths, round_)
        return Slots(*(jnp.asarray(x, dtype) for x in (round_ - first_round, length, first_round)))

    def begin(start: Tree) -> RingState:
        first, zeros = rule.begin(start), jnp.zeros(len(lengths), _tree.float_dtype(start))
        traits_of(expert, first).require_any_point()
        # One slot is awake from the first round: the shortest, or the one that never restarts.
        alive = jnp.asarray(lengths == lengths[0 if is_textbook else -1])
        span, origin = (None, start) if is_textbook else (zeros[0], None)
        copies, sums = each(lambda: first)(), Sums(zeros, zeros, zeros)
        return RingState(zeros + alive, copies, alive, sums, jnp.int32(0), span, origin)

    def observe(gradient: Tree, played: Tree, state: RingState) -> RingState:
        """Tells the bettor each copy's regret ⟨g, x − xᵏ⟩."""
        now, dtype = optax.safe_increment(state.rounds), state.expert_weights.dtype
        losses = each(lambda x: _tree.dot(gradient, optax.tree.sub(x, played)))(state.experts.point)
        alive = state.alive & jnp.isfinite(losses)
        regrets = alive * instant_regrets(jnp.where(alive, losses, 0), state.expert_weights)
        if loss_bound is None:
            rounding = (
                16 * jnp.finfo(dtype).eps * _tree.dot(*jax.tree.map(jnp.abs, (gradient, played)))
            )
            regrets, state = _normalize(regrets, rounding, state)
        else:
            regrets = jnp.clip(regrets / (2 * loss_bound), -1, 1)
        sums = bettor.learn(state.sums, slots_in(now, dtype), regrets)
        return state._replace(alive=alive, sums=sums, rounds=now)

    def restart(origin: Tree, state: RingState) -> RingState:
        """Begins a new interval at `origin` in the slots whose time has come."""
        is_new = (optax.safe_increment(state.rounds) % lengths == 0) & (lengths != _NEVER)
        fresh = _tree.cast_like(rule.begin(origin), state.experts)
        copies = each(lambda new, own: optax.tree.where(new, fresh, own))(is_new, state.experts)
        sums = jax.tree.map(lambda own: jnp.where(is_new, 0, own), state.sums)
        return state._replace(experts=copies, alive=state.alive | is_new, sums=sums)

    def advance(
        gradient: Tree, state: RingState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, RingState]:
        weights = state.expert_weights
        played = _tree.weighted_sum(weights, state.experts.point)
        state = observe(traits.tangent(gradient), played, state)

        copies = each(lambda own: rule.step(gradient, own, **extra_args))(state.experts)
        alive = state.alive & each(_tree.is_finite)(copies.point)
        moved = _tree.weighted_sum(among_living(weights, alive), copies.point)
        origin = state.start if is_textbook else optax.tree.where(alive.any(), moved, played)
        state = restart(origin, state._replace(experts=copies, alive=alive))

        slots = slots_in(optax.safe_increment(state.rounds), weights.dtype)
        weights = _weigh(bettor, state.sums, slots, state.alive)
        next_point = _tree.weighted_sum(weights, state.experts.point)
        return next_point, state._replace(expert_weights=weights)

    return optimizer(begin, advance, traits)
