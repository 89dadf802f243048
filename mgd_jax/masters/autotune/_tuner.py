"""Keeps `autotune`'s weights on its grid, by the default rule or by a meta-learner for each row.

A row is a leaf, or the whole model. Rates, slopes and steps have a column for each optimizer.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray
from mgd_jax.masters.autotune import _rule
from mgd_jax.masters.autotune._leaves import Move, Statistics
from mgd_jax.masters.autotune._state import Rates
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._calling import among_living, reweigh

_LEAST_SHARE = 1e-4  # So that an optimizer that fell behind can come back.
_NEGLIGIBLE = 1e-6  # A schedule may end at 1e-7 in place of 0.


def _where_rows(chosen: jax.Array, new: Tree, old: Tree) -> Tree:
    return jax.vmap(optax.tree.where)(chosen, new, old)


def _interpolate(rate: jax.Array, grid: jax.Array, allowed: jax.Array) -> jax.Array:
    """Weights with this mean on the two nearest allowed rates, or all on the nearest end."""
    below, above = allowed & (grid <= rate), allowed & (grid > rate)
    low, high = jnp.max(jnp.where(below, grid, 0)), jnp.min(jnp.where(above, grid, jnp.inf))
    inside = below.any() & above.any()
    part = jnp.where(inside, (rate - low) / jnp.where(inside, high - low, 1), above.any())
    weights = jnp.where(below & (grid == low), 1 - part, 0)
    weights += jnp.where(above & (grid == high), part, 0)
    return _tree.ratio(weights, weights.sum())


def _own_rates(rates: jax.Array, grid: jax.Array, allowed: jax.Array) -> jax.Array:
    """Splits each optimizer's rate into a share and a rate of its own, and gives the latter.

    The shares add up to 1, and the own rates are as equal as the allowed ranges let them be.
    """
    least = 1 / jnp.max(jnp.where(allowed, grid, grid.min()), axis=1)
    most = 1 / jnp.min(jnp.where(allowed, grid, grid.max()), axis=1)
    breakpoints = jnp.sort(jnp.append(least, most))
    totals = jnp.sum(rates[None] * jnp.clip(breakpoints[:, None], least[None], most[None]), axis=1)
    return 1 / jnp.clip(jnp.interp(1.0, totals, breakpoints), least, most)


@dataclasses.dataclass(frozen=True)
class Tuner:
    """Weighs a grid of rates.

    Attributes:
        grid: The rates.
        learner: The meta-learner, or None for the default rule.
        allowed: For each optimizer, the rates that the default rule may use.
        is_default_grid: Whether to divide the grid by long first steps, and to clip later ones.
        exact: Whether this is plain MGD.
    """

    grid: AnyArray
    learner: MetaLearner | None
    allowed: AnyArray
    is_default_grid: bool
    exact: bool

    def _expert_rates(self, divisors: jax.Array) -> jax.Array:
        return jnp.asarray(self.grid, divisors.dtype)[None, None] / divisors[..., None]

    def _mix(self, weights: jax.Array, divisors: jax.Array) -> jax.Array:
        rates = self._expert_rates(divisors)
        return jnp.sum(weights.reshape(rates.shape) * rates, axis=-1)

    def weights_for(self, rates: jax.Array) -> jax.Array:
        """One row's weights, whose mean on the grid is these rates as far as the grid reaches."""
        grid, allowed = jnp.asarray(self.grid, rates.dtype), jnp.asarray(self.allowed)
        if len(rates) == 1:
            return _interpolate(rates[0], grid, allowed[0])
        own = _own_rates(rates, grid, allowed)
        spread = jax.vmap(_interpolate, (0, None, 0))(own, grid, allowed)
        weights = jnp.maximum(rates / own, _LEAST_SHARE)[:, None] * spread
        return weights.ravel() / weights.sum()

    def begin(self, prior: jax.Array, rows: int) -> Rates:
        """Every row at the prior."""
        weights = jnp.tile(prior, (rows, 1))
        zeros = jnp.zeros((rows, len(self.allowed)), prior.dtype)
        return Rates(
            weights=weights,
            alive=jnp.ones(weights.shape, bool),
            rates=self._mix(weights, zeros + 1),
            divisors=zeros + 1,
            usual_steps=zeros,
            usual_slopes=zeros,
            model_slopes=zeros,
            model_norms=zeros[:, :1],
            rounds=jnp.zeros(rows, jnp.int32),
            meta_state=jax.vmap(self.learner.init)(weights) if self.learner else (),
        )

    def _weigh_by_learner(self, learner: MetaLearner, slopes: jax.Array, old: Rates) -> Rates:
        """The expert with rate η stands at a + ηΔ, so one ⟨g, Δ⟩ gives all their losses."""
        played = jnp.sum(old.rates * slopes, 1, where=old.rates != 0, keepdims=True)
        losses = (slopes[..., None] * self._expert_rates(old.divisors)).reshape(old.alive.shape)
        losses -= played
        alive = old.alive & jnp.isfinite(losses)
        learn = jax.vmap(functools.partial(reweigh, learner))
        weights, meta_state = learn(losses, old.meta_state, alive)
        return old._replace(weights=weights, alive=alive, meta_state=meta_state)

    def _weigh(self, stats: Statistics, old: Rates) -> Rates:
        """The state after a round in which every row learns, with the rates that it moved from."""
        log_rate_slopes = stats.slopes * old.rates
        new = _rule.record(log_rate_slopes, stats.steps, stats.norm, old)
        z = _rule.normalized_slopes(log_rate_slopes, new)
        if self.learner:
            pooled = stats.slopes if self.exact else _tree.ratio(z * new.usual_slopes, old.rates)
            return self._weigh_by_learner(self.learner, pooled, new)
        limits = _rule.step_limits(stats.sizes, stats.norm, new)
        new = new._replace(rates=_rule.effective_rates(z, stats.steps, limits, new))
        rates = _rule.next_rates(z, stats.steps, limits, new)
        weights = jax.vmap(self.weights_for)(rates * old.divisors)
        return new._replace(weights=jax.vmap(among_living)(weights, old.alive))

    def _divisors(self, steps: jax.Array, old: Rates) -> jax.Array:
        """The larger size of a row's first two updates, if that is above 1."""
        steps = steps if len(steps) == len(old.rates) else steps.max(0, keepdims=True)
        largest = jnp.maximum(jnp.nan_to_num(steps, posinf=0), old.divisors)
        return jnp.where((old.rounds < 2)[:, None], largest, old.divisors)

    def learn(self, stats: Statistics, largest: jax.Array | None, old: Rates) -> tuple[Rates, Move]:
        """The next state, and how each leaf is to move.

        Plain MGD has no limit on a step, so it divides its grid by each update's `largest` entry.
        """
        is_finite = jnp.isfinite(stats.slopes + stats.step_squares)
        # A gradient that is not finite spoils every optimizer's slope. The caller must see it.
        nan_if_bad = jnp.where(is_finite.any(axis=1).all(), 0, jnp.nan)
        has_step = stats.steps > _NEGLIGIBLE * old.usual_steps
        moving = jnp.any(
            is_finite & has_step & (self.exact | (stats.slopes != 0)), 1, keepdims=True
        )
        rescaling = moving & (old.rounds > 0)[:, None] | self.exact
        stats = stats._replace(
            slopes=jnp.where(is_finite & rescaling, stats.slopes, 0),
            step_squares=jnp.where(is_finite, stats.step_squares, 0),
        )
        learning = moving[:, 0]
        if len(old.rates) < len(learning):
            stats = Statistics(*(field.sum(0, keepdims=True) for field in stats))
            is_finite, learning = is_finite.all(0, keepdims=True), learning.any(keepdims=True)

        new = old._replace(alive=old.alive & jnp.repeat(is_finite, len(self.grid), axis=1))
        learning |= jnp.any(new.alive != old.alive, axis=1) | self.exact & (old.rounds > 0)
        new = _where_rows(learning, self._weigh(stats, new), new)
        if self.is_default_grid:
            steps = stats.steps if largest is None else largest
            new = new._replace(divisors=self._divisors(steps, old))
        rates = self._mix(new.weights, new.divisors)

        rate_changes, clip_factors = rates - old.rates, jnp.ones_like(rates)
        if not self.exact:
            start = jnp.maximum(new.rates, jnp.minimum(rates, old.rates))
            most = _rule.max_relative_change(new)
            relative_changes = jnp.clip(_tree.ratio(rates - start, start), -most, most)
            rate_changes = jnp.where(rescaling, relative_changes * old.rates, 0)
        if self.is_default_grid and not self.exact:
            limits = _rule.step_limits(stats.sizes, stats.norm, new)
            clip_factors = limits / jnp.maximum(rates * stats.steps, limits)
        move = Move(old.rates, rate_changes + nan_if_bad, rates * clip_factors, clip_factors)
        return new._replace(rates=rates), move
