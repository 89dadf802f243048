"""What the bandit learners share: their input, and the estimates of the losses."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import KeyLike, Values
from mgd_jax.meta._base import (
    BanditLearner,
    BuiltIn,
    State,
    as_array,
    as_mask,
    checked_init,
    in_units,
)


class BuiltInBanditLearner(BanditLearner, BuiltIn):
    """A bandit learner of this package."""


class Feedback(NamedTuple):
    """What a bandit learner observes in a round.

    Attributes:
        losses: K entries, 0 where the arm was not observed.
        observed: Which arms were.
        probabilities: The probability that each arm had of being observed.
        alive: Which arms may still get weight.
        key: A random key, if the caller passed one.
        sampled_share: The share of the unplayed arms that `fmgd` observed. If it is above 0, there
            are `differences`.
        differences: Unbiased estimates of each arm's loss less the played arm's, given that arm.
    """

    losses: jax.Array
    observed: jax.Array
    probabilities: jax.Array
    alive: jax.Array
    key: KeyLike | None
    sampled_share: jax.Array
    differences: jax.Array

    def estimates(self) -> jax.Array:
        """The importance-weighted estimates of all K losses, which are unbiased."""
        return _tree.ratio(self.losses, self.probabilities)


def _checked_arms(arms: Values | None, losses: jax.Array, size: int) -> jax.Array:
    if arms is None:
        raise TypeError(
            "A bandit learner needs arms, but got None. Call update(losses, state, "
            "arms=arms, key=key), with one loss for each observed arm."
        )
    array = jnp.atleast_1d(as_array(arms))
    valid = array.shape == losses.shape == (array.size,) and array.dtype.kind in "iu"
    if valid and not _checks.is_traced(arms):
        valid = len(set(np.ravel(np.asarray(arms)).tolist()) & set(range(size))) == array.size
    if not valid:
        raise ValueError(
            f"arms is {arms}, for losses of shape {losses.shape}. Pass one distinct "
            f"index from 0 to {size - 1} for each loss."
        )
    return array


def bandit(
    begin: Callable[[jax.Array], State],
    learn: Callable[[Feedback, State], State],
    mean_loss: Callable[[State], jax.Array],
    *,
    loss_bound: ArrayLike | None = None,
    stays: bool = False,
) -> BanditLearner:
    """Wraps `begin(prior)` and `learn(feedback, state)`, as `full_information` does.

    `mean_loss(state)` stands in for a loss that is not finite, which then favours nobody.
    """

    def observe(
        losses: jax.Array,
        weights: jax.Array,
        alive: jax.Array,
        arms: jax.Array,
        key: KeyLike | None,
        baseline: ArrayLike,
    ) -> Feedback:
        losses, size = losses.astype(weights.dtype), weights.size
        losses = losses - baseline if loss_bound is None else in_units(losses, loss_bound) + 0.5
        # Under a traced num_observed, fmgd pads `arms` with K, which matches no arm.
        hits = arms[:, None] == jnp.arange(size)[None]
        others = (jnp.sum(arms < size) - 1) / max(size - 1, 1)
        others = others.astype(weights.dtype)
        observed_losses = jnp.sum(jnp.where(hits, losses[:, None], 0), axis=0)
        observed = jnp.any(hits, axis=0)
        return Feedback(
            losses=observed_losses,
            observed=observed,
            probabilities=weights + (1 - weights) * others,
            alive=alive,
            key=key,
            sampled_share=others if arms.size > 1 else jnp.zeros_like(others),
            differences=_tree.ratio(jnp.where(observed, observed_losses - losses[0], 0), others),
        )

    def advance(
        losses: jax.Array, state: State, alive: jax.Array, **keywords: jax.Array
    ) -> tuple[jax.Array, State]:
        losses = jnp.where(jnp.isfinite(losses), losses, keywords["baseline"])
        feedback = observe(losses, state.weights, alive, **keywords)
        state = _tree.cast_like(learn(feedback, state), state)
        return state.weights, state

    def update(
        losses: Values,
        state: State,
        *,
        arms: Values | None = None,
        key: KeyLike | None = None,
        baseline: ArrayLike = 0,
        alive: Values | None = None,
        **unknown: object,
    ) -> tuple[jax.Array, State]:
        if unknown.get("awake") is not None:
            raise TypeError(
                "awake was passed to a bandit learner, whose weights must be the distribution of "
                "the next arm. Pass alive, a mask of the arms that may be drawn, or use a learner "
                "that sees every loss."
            )
        values, living = jnp.atleast_1d(as_array(losses)), as_mask(alive, state.weights)
        arms = _checked_arms(arms, values, state.weights.size)
        feedback = observe(values, state.weights, living, arms, key, baseline)
        pruned_prior = jnp.where(feedback.losses == jnp.inf, 0, state.prior)
        marked = state._replace(
            prior=jnp.where(jnp.any(living & (pruned_prior > 0)), pruned_prior, state.prior)
        )
        usable = jnp.where(jnp.isfinite(feedback.losses), feedback.losses, mean_loss(state))
        feedback = feedback._replace(losses=usable, sampled_share=0 * feedback.sampled_share)
        learned = _tree.cast_like(learn(feedback, marked), state)
        state = optax.tree.where(jnp.any(living & (state.prior > 0)), learned, state)
        return state.weights, state

    made = BuiltInBanditLearner(checked_init(begin), update)
    made.advance, made.relative, made.stays = advance, loss_bound is None, stays
    return made
