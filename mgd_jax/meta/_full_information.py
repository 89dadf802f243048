"""What the full-information learners share: their input, and experts that sleep.

An expert with confidence a has the regret r = a·(⟨p, ℓ⟩ − ℓ), where p is what was played among
those awake. That is an ordinary round in which it lost a·ℓ + (1 − a)·⟨p, ℓ⟩ (Blum and Mansour,
2007; Gaillard, Stoltz and van Erven, 2014).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import AnyArray, MetaState, Values
from mgd_jax.meta._base import (
    BuiltIn,
    MetaLearner,
    State,
    as_array,
    as_mask,
    checked_init,
    for_each_expert,
    instant_regrets,
)


class BuiltInLearner(MetaLearner, BuiltIn):
    """A full-information learner of this package.

    Attributes:
        learn: `learn(round, state)` is the next state, for a caller that has a finite `Round`.
        reweigh: `reweigh(state, alive)` brings the weights in line with an edited prior. An expert
            of prior 0 still follows the rounds as a sleeper, so this lets it join.
    """

    learn: Callable[["Round", MetaState], MetaState]
    reweigh: Callable[[MetaState, jax.Array], MetaState]


class Round(NamedTuple):
    """What a learner observes. XLA drops whichever of the first two it does not read.

    Attributes:
        losses: The experts' losses, up to a common shift.
        regrets: r = ⟨p, ℓ⟩ − ℓ, which is exactly 0 for a sleeper.
        alive: Which experts may get weight.
        asleep: Which sat the round out, or None if no sleeper will ever wake.
    """

    losses: jax.Array
    regrets: jax.Array
    alive: jax.Array
    asleep: jax.Array | None = None


def _confidence(awake: Values, weights: jax.Array) -> jax.Array:
    """Checks `awake`. A traced value out of range becomes NaN, so that it is seen."""
    array = for_each_expert("awake", awake, weights).astype(weights.dtype)
    if not _checks.is_traced(awake):
        known = np.asarray(awake, float)
        if not np.all((known >= 0) & (known <= 1)):
            raise ValueError(
                f"awake is {known}, which is out of range. Pass a confidence from 0 to 1 for "
                "each expert, where 0 is asleep."
            )
    return jnp.where((array < 0) | (array > 1), jnp.nan, array)


def among(weights: jax.Array, confidence: AnyArray, fallback: float) -> jax.Array:
    """p ∝ confidence·weights, or failing that p ∝ confidence, or failing that `fallback`."""
    kept = weights * confidence
    by_confidence = _tree.ratio(confidence, jnp.sum(confidence, axis=-1, keepdims=True), fallback)
    return _tree.ratio(kept, jnp.sum(kept, axis=-1, keepdims=True), by_confidence)


def among_awake(weights: Values, awake: Values) -> jax.Array:
    """What to play in a round in which some experts sleep: p ∝ awake·weights.

    If those awake have no weight at all, p ∝ awake. If nobody is awake, it is NaN.

    Args:
        weights: What the learner last returned, or its prior.
        awake: Each expert's confidence in this round, from 0 to 1. Pass the same to the `update`
            that follows.

    Examples:
        >>> print(meta.among_awake([0.2, 0.2, 0.6], [1.0, 0.25, 0.0]))
        [0.8 0.2 0. ]
    """
    array = _tree.widen(as_array(weights))
    return among(array, _confidence(awake, array), jnp.nan)


def full_information(
    begin: Callable[[jax.Array], State],
    learn: Callable[[Round, State], State],
    *,
    keeps_prior: bool = False,
    reweigh: Callable[[State, jax.Array], State] | None = None,
) -> MetaLearner:
    """Wraps `begin(prior)` and `learn(round, state)`, which return `weights`, `prior` and more.

    An infinite loss takes an expert out of the prior, unless the learner `keeps_prior`. One whose
    weights move even in a round without regrets passes its own `reweigh`.
    """

    def after_idle_round(state: State, alive: jax.Array) -> State:
        idle = jnp.zeros_like(state.weights)
        return state._replace(weights=learn(Round(idle, idle, alive), state).weights)

    def advance(losses: jax.Array, state: State, alive: jax.Array) -> tuple[jax.Array, State]:
        losses = jnp.where(alive, losses.astype(state.weights.dtype), 0)
        observed = Round(losses, instant_regrets(losses, state.weights), alive)
        state = _tree.cast_like(learn(observed, state), state)
        return state.weights, state

    def update(
        losses: Values,
        state: State,
        *,
        alive: Values | None = None,
        awake: Values | None = None,
        **unknown: object,
    ) -> tuple[jax.Array, State]:
        values = for_each_expert("losses", losses, state.weights).astype(state.weights.dtype)
        living = as_mask(alive, values)
        confidence = jnp.ones_like(values) if awake is None else _confidence(awake, values)
        present = living & (confidence != 0) & (state.prior > 0)
        is_infinite, known = present & (values == jnp.inf), present & jnp.isfinite(values)

        confidence = jnp.where(known, confidence, 0)
        played = among(state.weights, confidence, 0)
        # From the least loss, so that one huge loss does not round away the others' differences.
        values = jnp.where(known, values - jnp.min(values, where=known, initial=jnp.inf), 0)
        regrets = confidence * instant_regrets(values, played)
        values = confidence * values + (1 - confidence) * jnp.sum(played * values)
        marked = (
            state if keeps_prior else state._replace(prior=jnp.where(is_infinite, 0, state.prior))
        )

        def after(running: jax.Array) -> State:
            """With no finite loss in the round, there is nothing to compare or to learn."""
            observed = Round(values, regrets, running & ~(is_infinite & known.any()), ~known)
            learned = _tree.cast_like(learn(observed, marked), state)
            return optax.tree.where(known.any(), learned, state)

        # The state keeps a weight for those who are not alive, since they may come back.
        next_state = after(jnp.ones_like(living))
        if alive is None:
            return next_state.weights, next_state
        living |= ~living.any()
        # Beside a leader that has gone, the others' weights may all have underflowed.
        underflowed = jnp.sum(next_state.weights, where=living) == 0
        weights = jnp.where(underflowed, after(living).weights, next_state.weights)
        return among(weights, living.astype(weights.dtype), 0), next_state

    made = BuiltInLearner(checked_init(begin), update)
    made.advance, made.relative = advance, True
    made.learn, made.reweigh = learn, reweigh or after_idle_round
    return made
