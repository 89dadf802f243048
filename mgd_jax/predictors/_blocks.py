"""Sums the losses of late targets in blocks, of which a meta-learner gets each as one round.

Rows that are served before a target is known often err alike. A meta-learner that took each for a
round of its own would set its rate too high, and swing after the targets: with a delay of d its
regret grows d times. In blocks of about d it grows only √d times, whichever meta-learner it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _plain

_PERIOD = 2**23  # float32 can count so far.
_BLOCKS_IN_A_LAG = 3


@_plain.saved
class Block(NamedTuple):
    """The rounds that the meta-learner has not been told of.

    Attributes:
        clock: The number of all targets so far, modulo `_PERIOD`.
        length: The number of those rounds.
        losses: Each expert's total loss in them, with 0 where it slept.
        awake: Its highest confidence in them.
    """

    clock: jax.Array
    length: jax.Array
    losses: jax.Array
    awake: jax.Array

    @classmethod
    def empty(cls, prior: jax.Array) -> "Block":
        """That before any target."""
        zeros = 0 * prior
        return cls(zeros.sum(), zeros.sum(), zeros, zeros)

    def lag(self, clock: jax.Array) -> jax.Array:
        """The number of targets that have come since the clock showed this."""
        return self.clock - clock + jnp.where(self.clock < clock, _PERIOD, 0)

    def ticked(self, counts: jax.Array) -> "Block":
        """The block with one more target on its clock, if that `counts`."""
        clock = self.clock + jnp.where(counts, 1, 0)
        return self._replace(clock=jnp.where(clock < _PERIOD, clock, 0))

    def add(self, losses: jax.Array, awake: ArrayLike) -> "Block":
        """The block with one more round."""
        sums = self.length + 1, self.losses + losses, jnp.maximum(self.awake, awake)
        return Block(self.clock, *sums)

    def is_full(self, lag: ArrayLike) -> jax.Array:
        """Whether it ends with a round whose target came so late."""
        return _BLOCKS_IN_A_LAG * self.length >= lag

    def emptied(self) -> "Block":
        """The next block."""
        return optax.tree.zeros_like(self)._replace(clock=self.clock)
