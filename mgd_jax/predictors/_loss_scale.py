"""Puts a master's losses in units of their usual size, and bounds them.

A meta-learner such as BOA never forgets its largest loss. So the large errors of the first rows,
or one outlier, would otherwise drown all the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _plain
from mgd_jax._core._types import AnyArray

_NEGLIGIBLE, _LONGEST_RUN = 1e-4, 5


def running_size(mean: jax.Array, size: AnyArray, gain: ArrayLike, clip: int) -> jax.Array:
    """A running mean of sizes after one more, which counts as at most `clip` times the mean."""
    return mean + gain * (jnp.where(mean > 0, jnp.minimum(size, clip * mean), size) - mean)


@_plain.saved
class LossScale(NamedTuple):
    """The usual size of a round's losses. All zeros is a scale that has seen no round.

    Attributes:
        count: The number of rounds.
        root: The running mean of the size's square root, which no square can make overflow.
        outlier_run: The number of rounds in a row whose losses were negligible beside it. After a
            few of those, the mean must have come of outliers, and starts over.
    """

    count: jax.Array  # type: ignore[assignment]  # It hides the tuple's method.
    root: jax.Array
    outlier_run: jax.Array


class Scaling(NamedTuple):
    """How a round's losses are scaled.

    Attributes:
        by_largest: Whether a round's size is its largest loss, and not the blend's own.
        recency: Round t counts in the running mean in proportion to about t^(recency − 1).
        bound: No scaled loss is larger, and no size counts as more than so many times the mean.
    """

    by_largest: bool
    recency: int
    bound: int

    def mean(self, old: LossScale, mean: jax.Array, size: AnyArray, weight: jax.Array) -> jax.Array:
        """A running mean of sizes after this round."""
        gain = jnp.minimum(weight, 1) * self.recency / (old.count + self.recency)
        return running_size(mean, size, gain, self.bound)

    def extend(
        self,
        old: LossScale,
        slope: AnyArray,
        leads: AnyArray,
        own: AnyArray,
        worst: AnyArray,
        weight: jax.Array,
    ) -> tuple[jax.Array, LossScale]:
        """The root of the divisor for the losses slope·leads, and the scale after this round.

        `own` is the root of the size of the blend's loss, and `worst` of the worst expert's.
        """
        largest = jnp.sqrt(jnp.max(jnp.abs(slope))) * jnp.sqrt(jnp.max(jnp.abs(leads)))
        size, worst = (largest, largest) if self.by_largest else (jnp.max(own), worst)
        largest, size, worst = jax.lax.stop_gradient((largest, size, worst))
        run = jnp.where(worst < _NEGLIGIBLE * old.root, old.outlier_run + 1, 0)
        count, root, run = (jnp.where(run > _LONGEST_RUN, 0, x) for x in (*old[:2], run))
        root = self.mean(old._replace(count=count), root, size, weight)
        # Without the second, rounds in which the blend is exact would count for the most.
        least = jnp.maximum(largest / self.bound**0.5, worst / self.bound)
        return jnp.maximum(root, least), LossScale(count + 1, root, run)


#: What `aggregate` uses. Where the experts nearly agree, a round then counts for little.
BY_ERROR = Scaling(by_largest=False, recency=8, bound=64)
