"""What a loss makes of the experts' outlook, and what a target then teaches each of them.

Each loss is a NamedTuple of what it knows of the targets so far.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _tree
from mgd_jax.linear import _ranges
from mgd_jax.linear._family import EXPERT_NAMES, Outlook
from mgd_jax.linear._filter import Lesson
from mgd_jax.linear._ranges import Range

_RECENT = 8  # In the running means, row t has a weight in proportion to about t⁷.


class Feedback(NamedTuple):
    """What comes of a target.

    Attributes:
        lesson: What each expert learns.
        losses: The experts' linear losses, for the meta-learner.
        weight: The row's weight, which is less than it was given if the target is wild.
        lift: What to add to the intercepts, since the targets' center has moved.
        starts_over: Whether the earlier targets have turned out to be of no use.
    """

    lesson: Lesson
    losses: jax.Array
    weight: jax.Array
    lift: jax.Array | None = None
    starts_over: jax.Array | None = None


def _recent(mean: jax.Array, value: jax.Array, tally: jax.Array, weight: jax.Array) -> jax.Array:
    return mean + jnp.minimum(weight, 1) * _RECENT / (tally + _RECENT) * (value - mean)


def newton_step(residuals: jax.Array, variances: jax.Array, weight: jax.Array) -> Lesson:
    """The square loss's lesson, with which a filter is exact."""
    curvature = weight / (1 + weight * variances)
    return Lesson(curvature * residuals, jnp.sqrt(curvature))


class SquareLoss(NamedTuple):
    """Half the squared error. The experts predict a target's way from the targets' center.

    Attributes:
        targets: Where the targets lie.
        noise: The recent mean size of the master's error.
    """

    targets: Range
    noise: jax.Array

    @classmethod
    def begin(cls) -> "SquareLoss":
        return cls(Range.unseen(()), jnp.zeros(()))

    @property
    def classes(self) -> None:
        return None

    @property
    def level_prior(self) -> float:
        """The intercept's variance before any row."""
        return 1e4

    @property
    def center(self) -> jax.Array:
        return self.targets.center

    @property
    def tempering(self) -> jax.Array:
        return jnp.ones((1, 1), self.noise.dtype)

    def offers(self, outlook: Outlook) -> jax.Array:
        """Each expert's prediction of each output, less the center."""
        return outlook.means

    def hear(
        self, outlook: Outlook, played: jax.Array, target: jax.Array, weight: jax.Array
    ) -> tuple[Feedback, "SquareLoss"]:
        """A row that is to teach nothing has the target NaN and the weight 0."""
        reading = _ranges.read(self.targets, target)
        targets, starts_over = _ranges.extend(self.targets, target, reading)
        weight *= reading.trust
        lesson = newton_step(reading.plausible - outlook.means, outlook.variances, weight)
        error = played[0] - reading.plausible
        noise = _recent(self.noise, jnp.abs(error), targets.tally, weight)
        # In units of the noise, so that the large errors of the first rows do not drown the rest.
        losses = weight * _tree.ratio(error, noise) * _tree.ratio(outlook.means[0] - played, noise)
        lift = jnp.where(self.targets.tally > 0, self.center - targets.center, 0)
        after = SquareLoss(targets, jnp.where(starts_over, 0, noise))
        return Feedback(lesson, losses, weight, lift, starts_over), after


class LogLoss(NamedTuple):
    """The log loss. Two classes have one output, and more have a softmax over one each.

    Attributes:
        tally: The number of targets.
        tempering: The recent mean of each output's and expert's offer over its mean.
    """

    tally: jax.Array
    tempering: jax.Array

    @classmethod
    def begin(cls, classes: int) -> "LogLoss":
        return cls(jnp.zeros(()), jnp.ones((count_outputs(classes), len(EXPERT_NAMES))))

    @property
    def classes(self) -> int:
        return max(len(self.tempering), 2)

    @property
    def level_prior(self) -> float:
        return 10.0

    @property
    def center(self) -> jax.Array:
        return jnp.zeros_like(self.tally)

    def offers(self, outlook: Outlook) -> jax.Array:
        return _tempering(outlook.variances.mean(0, keepdims=True)) * outlook.means

    def _chances(self, log_odds: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(log_odds) if self.classes == 2 else jax.nn.softmax(log_odds, axis=0)

    def hear(
        self, outlook: Outlook, played: jax.Array, target: jax.Array, weight: jax.Array
    ) -> tuple[Feedback, "LogLoss"]:
        """The lesson gives a filter nearly the mean and the variance of its posterior."""
        wanted = (jnp.arange(self.classes)[-len(played) :] == target)[:, None]
        offers, variances = self.offers(outlook), outlook.variances
        if self.classes > 2:
            # That of a difference between two likely logits. With less, the steps overshoot.
            variances = 2 * jnp.sum(self._chances(offers) * variances, axis=0, keepdims=True)
        tempering = _tempering(variances)
        chances = self._chances(tempering * outlook.means)
        curvature = jnp.minimum(chances * (1 - chances) * tempering**2, 0.9 / outlook.variances)
        # A row of weight w is like w rows, of which each later one teaches less.
        repeats = weight / (1 + (weight - 1) * curvature * outlook.variances)
        lesson = Lesson(repeats * tempering * (wanted - chances), jnp.sqrt(repeats * curvature))
        slope = self._chances(played)[:, None] - wanted
        losses = weight * jnp.sum(slope * (offers - played[:, None]), axis=0)
        usual = _tempering(outlook.variances.mean(0, keepdims=True))
        recent = _recent(self.tempering, usual, self.tally, weight)
        return Feedback(lesson, losses, weight), LogLoss(self.tally + (weight > 0), recent)


def count_outputs(classes: int | None) -> int:
    """The number of linear models in one expert."""
    return 1 if classes in (None, 2) else classes


def _tempering(variances: jax.Array) -> jax.Array:
    """With log-odds of mean m and this variance, the mean chance has about the log-odds m·this.

    MacKay (1992), The evidence framework applied to classification networks.
    """
    return jax.lax.rsqrt(1 + math.pi / 8 * variances)
