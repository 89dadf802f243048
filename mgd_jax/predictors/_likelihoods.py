"""How a Kalman filter predicts a number or a class, and what the target then teaches it.

Each likelihood is a NamedTuple of what it knows of the targets so far.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _plain, _tree
from mgd_jax.predictors import _scaler
from mgd_jax.predictors._filters import MeasurementUpdate, Predictive
from mgd_jax.predictors._losses import indicators, probabilities
from mgd_jax.predictors._scaler import Restart, Scaler

_RECENCY = 8  # In the running mean, row t has a weight in proportion to about t⁷.


class Measurement(NamedTuple):
    """What comes of a target.

    Attributes:
        update: What each filter learns.
        weight: The row's weight, which is less than it was given if the target is an outlier.
        shift: What to add to the intercepts, since the targets' mean has moved.
        restart: Whether the targets' scaler has restarted.
    """

    update: MeasurementUpdate
    weight: jax.Array
    shift: jax.Array | None = None
    restart: Restart | None = None


@_plain.saved
class Gaussian(NamedTuple):
    """For numbers. The filters predict a target's deviation from the targets' mean."""

    targets: Scaler

    @property
    def classes(self) -> None:
        return None

    @property
    def offset(self) -> jax.Array:
        return self.targets.mean

    @property
    def tempering(self) -> jax.Array:
        return jnp.ones((1, 1), self.offset.dtype)

    def predictions(self, found: Predictive) -> jax.Array:
        """Each filter's prediction of each output."""
        return self.offset + found.mean

    def observe(
        self, found: Predictive, target: jax.Array, weight: jax.Array, discount: ArrayLike
    ) -> tuple[Measurement, "Gaussian"]:
        """A row that is to teach nothing has the target NaN and the weight 0.

        `discount` multiplies the weight for each filter.
        """
        deviation = _scaler.deviation(self.targets, target)
        targets, restart = _scaler.extend(self.targets, deviation, is_target=True)
        weight *= deviation.weight
        innovation = deviation.clipped - found.mean
        update = MeasurementUpdate.gaussian(innovation, found.variance, weight * discount)
        stays = (self.targets.count > 0) & ~restart.happened
        shift = jnp.where(stays, self.offset - targets.mean, 0)
        return Measurement(update, weight, shift, restart), Gaussian(targets)


@_plain.saved
class Logistic(NamedTuple):
    """For classes. Two have one output, and more have a softmax over one each.

    Attributes:
        rows: The number of targets.
        tempering: The recent mean of the factor from each output's predictive mean to its logit.
        presence: How much each output's variance counts in that factor. It is 1, but for a class
            that was added later, which starts at 0 and gains as it is seen.
    """

    rows: jax.Array
    tempering: jax.Array
    presence: jax.Array

    @property
    def classes(self) -> int:
        return max(self.tempering.shape[-2], 2)

    @property
    def offset(self) -> jax.Array:
        return jnp.zeros_like(self.rows)

    def _factor(self, found: Predictive) -> jax.Array:
        if self.classes == 2:
            return _tempering(found.variance)
        shares = self.presence / jnp.sum(self.presence)
        return _tempering(jnp.sum(shares * found.variance, axis=0, keepdims=True))

    def predictions(self, found: Predictive) -> jax.Array:
        return self._factor(found) * found.mean

    def observe(
        self, found: Predictive, target: jax.Array, weight: jax.Array, discount: ArrayLike
    ) -> tuple[Measurement, "Logistic"]:
        """The update gives a filter nearly the mean and the variance of its posterior."""
        variance = found.variance
        if self.classes > 2:
            # That of a difference between two likely logits. With less, the steps overshoot.
            likely = probabilities(self.predictions(found))
            variance = 2 * jnp.sum(likely * variance, axis=0, keepdims=True)
        tempering = _tempering(variance)
        said = probabilities(tempering * found.mean)
        curvature = jnp.minimum(said * (1 - said) * tempering**2, 0.9 / found.variance)
        # A row of weight w is like w rows, of which each later one teaches less.
        own = weight * discount
        repeats = own / (1 + (own - 1) * curvature * found.variance)
        step = repeats * tempering * (indicators(target, said) - said)
        update = MeasurementUpdate(step, _tree.root(repeats * curvature))

        gain = jnp.minimum(weight, 1) * _RECENCY / (self.rows + _RECENCY)
        recent = self.tempering + gain * (self._factor(found) - self.tempering)
        is_seen = jnp.minimum(weight, 1) * indicators(target, said)
        presence = self.presence + is_seen * (1 - self.presence) / _RECENCY
        return Measurement(update, weight), Logistic(self.rows + jnp.sign(weight), recent, presence)


def _tempering(variance: jax.Array) -> jax.Array:
    """With log-odds of mean m and this variance, the mean probability has log-odds near m·this.

    MacKay (1992), The evidence framework applied to classification networks.
    """
    return jax.lax.rsqrt(1 + math.pi / 8 * variance)
