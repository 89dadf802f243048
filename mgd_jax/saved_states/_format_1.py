"""The layouts that format 1 had and format 2 has not, and their migrations to format 2."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import MetaState
from mgd_jax.experts._history import Histories, History
from mgd_jax.saved_states._format_2 import TunerState, Tuning


class AutotuneState(NamedTuple):
    """The state of `autotune` in format 1. Its point is start + Σ mixed_rates·directions.

    A divisor is the largest coordinate of the first update, and 0 until there has been one.
    """

    expert_weights: jax.Array
    alive: jax.Array
    mixed_rates: jax.Array
    divisors: jax.Array
    start: Tree
    directions: tuple[Tree, ...]
    optimizer_states: tuple[optax.OptState, ...]
    meta_state: MetaState


def autotune_layout(blank: TunerState) -> AutotuneState:
    """A state with the shapes that format 1 had, where the model had one row of `Tuning`."""
    axis = blank.tuning.rounds.ndim - 1  # A family of optimizers has axes before it.
    row = jax.tree.map(lambda rows: jnp.take(rows, 0, axis), blank.tuning)
    trees = blank.last_point, blank.directions, blank.optimizer_states
    return AutotuneState(row.weights, row.alive, row.rates, row.divisors, *trees, row.meta_state)


def migrate_autotune(old: AutotuneState, blank: TunerState) -> TunerState:
    """Every leaf starts from the model's rate, at the point that was being played."""
    if old.alive.ndim > 1:
        return jax.vmap(migrate_autotune)(old, blank)
    point = old.start
    for rate, direction in zip(old.mixed_rates, old.directions, strict=True):
        point = optax.tree.where(rate == 0, point, optax.tree.add_scale(point, rate, direction))

    # Format 1 counted no rounds. With too few the params would jump, and with too many the rate
    # would hardly move again.
    moved = jnp.any(jnp.stack([_tree.max_norm(delta) != 0 for delta in old.directions]))
    zeros = jnp.zeros_like(old.divisors)
    row = Tuning(
        weights=old.expert_weights,
        alive=old.alive,
        rates=old.mixed_rates,
        divisors=jnp.maximum(old.divisors, 1),
        largest_steps=zeros,
        largest_slopes=zeros,
        mean_slopes=zeros,
        rounds=jnp.where(moved, 100, 0),
        meta_state=old.meta_state,
    )
    tuning = jax.tree.map(
        lambda own, rows: jnp.repeat(own[None], len(rows), 0).astype(rows.dtype), row, blank.tuning
    )
    return TunerState(point, old.directions, old.optimizer_states, tuning)


def migrate_history(old: History) -> Histories:
    """The old sums only overstate the centered ones, which slows the default rates."""
    return Histories(old, _tree.fresh(old))
