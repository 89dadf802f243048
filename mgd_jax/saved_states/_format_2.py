"""The layout that `autotune` had in format 2, and its migration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import MetaState
from mgd_jax.masters.autotune._leaves import combine
from mgd_jax.masters.autotune._state import AnchorState, Rates, mean_row, store_high_precision
from mgd_jax.meta import scaled_hedge


class Tuning(NamedTuple):
    """`Rates` in format 2. Its slopes are |⟨g, Δ⟩|, and it always has a meta-learner's state."""

    weights: jax.Array
    alive: jax.Array
    rates: jax.Array
    divisors: jax.Array
    largest_steps: jax.Array
    largest_slopes: jax.Array
    mean_slopes: jax.Array
    rounds: jax.Array
    meta_state: MetaState


class TunerState(NamedTuple):
    """The state of `autotune` in format 2. Its anchor is last_point − Σ rates·directions."""

    last_point: Tree
    directions: tuple[Tree, ...]
    optimizer_states: tuple[optax.OptState, ...]
    tuning: Tuning

    @property
    def expert_weights(self) -> jax.Array:
        """The mean weights."""
        return mean_row(self.tuning.weights, self.last_point)

    @property
    def mixed_rates(self) -> jax.Array:
        """Each optimizer's mean rate."""
        return mean_row(self.tuning.rates, self.last_point)


def _has_learner(blank: AnchorState) -> bool:
    return bool(jax.tree.leaves(blank.tuning.meta_state))


def autotune_layout(blank: AnchorState) -> TunerState:
    """A state with the shapes that format 2 had, where the default was `scaled_hedge`."""
    new, begin = blank.tuning, scaled_hedge().init
    tuning = Tuning._make([new.weights, new.alive, *[new.rates] * 5, new.rounds, new.meta_state])
    for _ in tuning.rounds.shape:  # A family of optimizers has axes before the rows.
        begin = jax.vmap(begin)
    if not _has_learner(blank):
        tuning = tuning._replace(meta_state=begin(tuning.weights))
    directions = (blank.like_params,) * len(blank.optimizer_states)
    return TunerState(blank.like_params, directions, blank.optimizer_states, tuning)


def migrate_autotune(old: TunerState, blank: AnchorState) -> AnchorState:
    """Every leaf keeps its rate and its displacement."""
    if old.tuning.rounds.ndim > 1:
        return jax.vmap(migrate_autotune)(old, blank)
    tuning, structure = old.tuning, _tree.structure(old.last_point)
    by_leaf = zip(*map(jax.tree.leaves, (old.last_point, *old.directions)), strict=True)
    anchors = [
        point - combine(tuning.rates[row % len(tuning.rates)], directions)
        for row, (point, *directions) in enumerate(by_leaf)
    ]
    slopes = jnp.where(tuning.rates == 0, 0, tuning.rates * tuning.mean_slopes)
    # Format 1 kept no slopes to normalize the next one by. After steps that seem to have been tiny,
    # the rate waits for some rounds, and then starts to move slowly.
    lacks_slopes = (slopes == 0) & (tuning.rounds[:, None] > 0)
    rates = Rates(
        weights=tuning.weights,
        alive=tuning.alive,
        rates=tuning.rates,
        divisors=tuning.divisors,
        usual_steps=lacks_slopes * jnp.full_like(slopes, 1e-8),
        usual_slopes=slopes,
        model_slopes=jnp.broadcast_to(slopes.sum(0, keepdims=True), slopes.shape),
        model_norms=jnp.zeros_like(slopes[:, :1]),
        rounds=tuning.rounds + tuning.largest_steps.any(axis=1),  # It left out the first.
        meta_state=tuning.meta_state if _has_learner(blank) else blank.tuning.meta_state,
    )
    return AnchorState(
        anchor=None if blank.anchor is None else structure.unflatten(anchors),
        directions=old.directions if blank.directions else (),
        optimizer_states=old.optimizer_states,
        tuning=rates,
        digits=_tree.fresh(store_high_precision(blank.digits, old.last_point)),
    )
