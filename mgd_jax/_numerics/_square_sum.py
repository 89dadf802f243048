"""A running sum of squares that holds across the whole floating-point range."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgd_jax._core import _plain, _tree


def clip_growth(size: jax.Array, largest: jax.Array, factor: float) -> jax.Array:
    """`size`, clipped to `factor` times the `largest` so far, so that no outlier sets a range."""
    return jnp.where(largest == 0, size, jnp.minimum(size, factor * largest))


@_plain.saved
class SquareSum(NamedTuple):
    """Σv², kept as `largest`² · `multiple`, with `largest` the largest |v| so far."""

    largest: jax.Array
    multiple: jax.Array

    @classmethod
    def zeros(cls, dtype: jnp.dtype, shape: tuple[int, ...] = ()) -> "SquareSum":
        """The empty sum."""
        return cls(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    @jax.jit
    def add(self, value: jax.Array) -> "SquareSum":
        """The sum with `value`² added."""
        largest = jnp.maximum(self.largest, jnp.abs(value))
        old, new = _tree.ratio(self.largest, largest), _tree.ratio(value, largest)
        return SquareSum(largest, self.multiple * old**2 + new**2)

    def root(self) -> jax.Array:
        """√Σv²."""
        return self.largest * _tree.root(self.multiple)

    @jax.jit
    def rate(self, scale: jax.typing.ArrayLike) -> jax.Array:
        """scale/√Σv², which is 0 while the sum is empty and never overflows."""
        rate = _tree.ratio(scale, self.root())
        return jnp.minimum(rate, jnp.finfo(rate.dtype).max)
