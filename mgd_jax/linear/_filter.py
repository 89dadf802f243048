"""Kalman filters on a linear model's coefficients, which is Online Newton Step with a prior.

Every array ends in two axes, for the outputs and the experts, so that the experts fill the
processor's vector lanes. `jax.vmap` would move them to the front, and take twice the time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core._types import AnyArray

# Drift stops at this many times the prior. Where rows never vary it would grow without end.
_WIDEST = 1e3


class Filter(NamedTuple):
    """The coefficients w of the scaled columns z, and their covariance P or only its diagonal."""

    coefficients: jax.Array
    covariance: jax.Array

    @property
    def is_diagonal(self) -> bool:
        return self.covariance.ndim == self.coefficients.ndim


class Lesson(NamedTuple):
    """What a target teaches: with the gain k = Pz, w += step·k and P −= (root·k)(root·k)ᵀ."""

    step: jax.Array
    root: jax.Array


class Spread(NamedTuple):
    """Each coefficient's variance before any row, and what this row adds to it."""

    prior: AnyArray
    drift: AnyArray


class Move(NamedTuple):
    """How a row has changed each column's center and unit, which the filters must follow.

    Attributes:
        shift: The center's move, in old units.
        growth: What the coefficient is multiplied by.
        renewal: The share of the prior that its variance regains.
    """

    shift: jax.Array
    growth: jax.Array
    renewal: jax.Array

    @classmethod
    def none(cls, like: jax.Array) -> "Move":
        """The move of columns that stay as they are."""
        return cls(jnp.zeros_like(like), jnp.ones_like(like), jnp.zeros_like(like))


def move(shift: jax.Array, shrink: jax.Array, faith: jax.Array, starts_over: jax.Array) -> Move:
    """The move to a unit that is the old one over `shrink`.

    With `faith` 1 every prediction stays as it was. With 0 the coefficient does, which is right for
    one that is still mostly its prior: a noisy slope is not carried far beyond its data.
    """
    growth = jnp.where(starts_over, 0, 1 / (1 + (shrink - 1) * faith))
    return Move(jnp.where(starts_over, 0, shift), growth, (1 - growth * shrink) ** 2)


def begin(priors: jax.Array, diagonal: bool) -> Filter:
    """The filters before any row, from a variance for each coordinate, output and expert."""
    return Filter(jnp.zeros_like(priors), priors if diagonal else _as_diagonal(priors))


def _along(row: jax.Array, array: jax.Array) -> jax.Array:
    return jnp.tensordot(row, array, 1, precision="highest")


def _outer(first: jax.Array, second: jax.Array) -> jax.Array:
    return first[:, None] * second[None]


def _as_diagonal(entries: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool)[:, :, None, None], entries[:, None], 0)


def _gain(old: Filter, row: jax.Array) -> jax.Array:
    """k = Pz."""
    return row[:, None, None] * old.covariance if old.is_diagonal else _along(row, old.covariance)


def forecast(old: Filter, row: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean ⟨w, z⟩ and the variance ⟨z, Pz⟩."""
    return _along(row, old.coefficients), jnp.maximum(_along(row, _gain(old, row)), 0)


def step_columns(
    old: Filter, row: jax.Array, lesson: Lesson, move: Move, spread: Spread
) -> tuple[Filter, jax.Array]:
    """The diagonal form's step, and what the shifts add to the intercept."""
    gain, growth = _gain(old, row), move.growth[:, None, None]
    learned = old.coefficients + lesson.step[None] * gain
    variances = jnp.maximum(old.covariance - (lesson.root[None] * gain) ** 2, 0)
    variances = growth**2 * variances + _widening(old.covariance, lesson, move, spread)
    return Filter(growth * learned, variances), _along(move.shift, learned)


def step(old: Filter, row: jax.Array, lesson: Lesson, move: Move, spread: Spread) -> Filter:
    """The filters after a row whose last coordinate is the intercept's."""
    is_intercept = (jnp.arange(len(row)) == len(row) - 1).astype(row.dtype)[:, None, None]
    if old.is_diagonal:
        new, lift = step_columns(old, row, lesson, move, spread)
        return Filter(new.coefficients + is_intercept * lift[None], new.covariance)

    gain, growth = _gain(old, row), move.growth[:, None, None]
    learned, known = old.coefficients + lesson.step[None] * gain, lesson.root[None] * gain
    coefficients = growth * learned + is_intercept * _along(move.shift, learned)[None]
    # The intercept has taken in ⟨shift, w⟩, and so its row and column of P take in P·shift.
    edge = _along(move.shift, old.covariance) - known * _along(move.shift, known)[None]
    edge += is_intercept * _along(move.shift, edge)[None] / 2
    covariance = old.covariance - _outer(known, known)
    covariance += _outer(is_intercept, edge) + _outer(edge, is_intercept)
    variances = old.covariance.reshape(-1, *gain.shape[1:])[:: len(row) + 1]
    widening = _as_diagonal(_widening(variances, lesson, move, spread))
    return Filter(coefficients, _outer(growth, growth) * covariance + widening)


def _widening(variances: jax.Array, lesson: Lesson, move: Move, spread: Spread) -> jax.Array:
    """What a row adds to the diagonal of P. A last digit makes up for rounding, to keep P > 0."""
    widest = _WIDEST * spread.prior
    digit = 2 * jnp.finfo(variances.dtype).eps * (lesson.root[None] > 0)
    drift = jnp.where(variances < widest, spread.drift, 0)
    renewal = move.renewal[:, None, None] * spread.prior
    return drift + renewal + digit * jnp.minimum(variances, widest)
