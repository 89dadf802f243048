"""Each expert's regret statistics, in units of its own range."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _plain, _tree


@_plain.saved
class Regrets(NamedTuple):
    """Sums that neither overflow nor change when all losses are scaled.

    Attributes:
        span: The range E, the largest |r| so far.
        gain: R/E, where R = Σr is the cumulative regret.
        variance: V/E², where V = Σr².
    """

    span: jax.Array
    gain: jax.Array
    variance: jax.Array

    @classmethod
    def zeros(cls, prior: jax.Array) -> "Regrets":
        """The sums before the first round."""
        return cls(*[jnp.zeros_like(prior)] * 3)

    def widen(self, span: jax.Array) -> "Regrets":
        """The sums, rescaled to a range of at least `span`."""
        span = jnp.maximum(self.span, span)
        shrink = _tree.ratio(self.span, span)
        return Regrets(span, self.gain * shrink, self.variance * shrink**2)

    def admit(self, asleep: jax.Array | None, weights: jax.Array) -> "Regrets":
        """Gives those who have only ever slept the others' mean range and variance.

        A range of their own would be their first |r|, and a small one would set a huge rate.
        """
        if asleep is None:
            return self
        new = asleep & (self.gain == 0)
        others = jnp.where(new, 0, weights)

        def filled(values: jax.Array) -> jax.Array:
            mean = _tree.ratio(jnp.sum(others * values), jnp.sum(others))
            return jnp.where(new, jnp.maximum(values, mean), values)

        return Regrets(filled(self.span), self.gain, filled(self.variance))

    def add(self, regrets: jax.Array) -> "Regrets":
        """The sums after one more round, whose regrets are within the range."""
        scaled = _tree.ratio(regrets, self.span)
        return Regrets(self.span, self.gain + scaled, self.variance + scaled**2)

    def log_span(self, alive: jax.Array) -> jax.Array:
        """log E, relative to the narrowest. A range that is still 0 counts as that."""
        least = jnp.min(self.span, where=alive & (self.span != 0), initial=jnp.inf)
        least = jnp.where(least == jnp.inf, 1, least)
        relative = jnp.where(self.span == 0, 1, self.span / least)
        return jnp.log(jnp.minimum(relative, jnp.finfo(relative.dtype).max))
