"""The meta-learners of `autotune`, one for each leaf, under one vmap.

Slopes ⟨g, Δ⟩ and step sizes have a row for each leaf, and a column for each optimizer.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray
from mgd_jax.masters.autotune import _safeguards
from mgd_jax.masters.autotune._directions import Move
from mgd_jax.masters.autotune._state import Tuning
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._calling import reweigh


def _where_rows(chosen: jax.Array, new: Tree, old: Tree) -> Tree:
    return jax.vmap(optax.tree.where)(chosen, new, old)


@dataclasses.dataclass(frozen=True)
class Tuner:
    """Weighs a grid of rates. With `scales_grid`, it divides the grid by long first steps."""

    grid: AnyArray
    learner: MetaLearner
    scales_grid: bool
    exact: bool

    def _expert_rates(self, divisors: jax.Array) -> jax.Array:
        return jnp.asarray(self.grid, divisors.dtype)[None, None] / divisors[..., None]

    def _mix(self, weights: jax.Array, divisors: jax.Array) -> jax.Array:
        rates = self._expert_rates(divisors)
        return jnp.sum(weights.reshape(rates.shape) * rates, axis=-1)

    def begin(self, prior: jax.Array, rows: int) -> Tuning:
        """Every row at the prior."""
        weights = jnp.tile(prior, (rows, 1))
        zeros = jnp.zeros((rows, prior.size // len(self.grid)), prior.dtype)
        return Tuning(
            weights=weights,
            alive=jnp.ones(weights.shape, bool),
            rates=self._mix(weights, zeros + 1),
            divisors=zeros + 1,
            largest_steps=zeros,
            largest_slopes=zeros,
            mean_slopes=zeros,
            rounds=jnp.zeros(rows, jnp.int32),
            meta_state=jax.vmap(self.learner.init)(weights),
        )

    def _weigh(
        self, slopes: jax.Array, step_sizes: jax.Array, learning: jax.Array, old: Tuning
    ) -> Tuning:
        """The expert with rate η stands at a + ηΔ, so one ⟨g, Δ⟩ gives all their losses."""
        played = jnp.sum(old.rates * slopes, 1, where=old.rates != 0, keepdims=True)
        losses = (slopes[..., None] * self._expert_rates(old.divisors)).reshape(old.alive.shape)
        losses -= played
        finite_steps = jnp.repeat(jnp.isfinite(step_sizes), len(self.grid), axis=1)
        alive = old.alive & jnp.isfinite(losses) & finite_steps
        learn = jax.vmap(functools.partial(reweigh, self.learner))
        weights, meta_state = learn(losses, old.meta_state, alive)
        new = old._replace(weights=weights, alive=alive, meta_state=meta_state)
        return _where_rows(learning | jnp.any(alive != old.alive, axis=1), new, old)

    def learn(self, slopes: jax.Array, step_sizes: jax.Array, old: Tuning) -> tuple[Tuning, Move]:
        """The next tuning, and how each leaf is to move."""
        guarded = not self.exact
        # A gradient that is not finite spoils every optimizer's slope. The caller must see it.
        taint = jnp.where(jnp.isfinite(slopes).any(axis=1).all(), 0, jnp.nan)
        moving = learning = _safeguards.is_moving(slopes, step_sizes, old) | self.exact
        slopes = jnp.where(moving[:, None], slopes, 0)
        if len(old.rates) < len(slopes):
            slopes, step_sizes = slopes.sum(0, keepdims=True), step_sizes.max(0, keepdims=True)
            learning = moving.any(keepdims=True)

        outlier = _safeguards.is_outlier(slopes, step_sizes, old) & guarded
        new = _where_rows(learning, _safeguards.record(slopes, outlier, old), old)
        learning &= ~outlier
        if guarded and len(slopes) > 1:
            slopes = _safeguards.pool(slopes, learning, new)
        new = self._weigh(slopes, step_sizes, learning, new)

        largest = jnp.maximum(old.largest_steps, jnp.nan_to_num(step_sizes, posinf=0))
        starting = (old.rounds == 0)[:, None] & self.scales_grid
        divisors = jnp.where(starting, jnp.maximum(largest, 1), old.divisors)
        rates = self._mix(new.weights, divisors)
        new = new._replace(rates=rates, divisors=divisors, largest_steps=largest)

        rises = jnp.where(moving[:, None], rates - old.rates, 0) + taint
        kept = jnp.where(moving & guarded, _safeguards.trailing(new), 1)
        taken = jnp.where(guarded and self.scales_grid, _safeguards.step_shares(step_sizes, new), 1)
        return new, Move(rates, rises, jnp.where(outlier, 0, kept)[:, None], taken)
