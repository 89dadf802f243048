"""Two functions that hypentropy calls on every coordinate, to a few units in the last place.

On a CPU in float32, JAX's own take half as long again: each evaluates two transcendental
functions, where a short series near 0 and one elsewhere will do.
"""

import math

import jax
import jax.numpy as jnp

ARCSINH_RADIUS = 0.33
_EXPM1_SERIES = [1 / math.factorial(n) for n in range(1, 9)]
_ARCSINH_SERIES = [(-1) ** n * math.comb(2 * n, n) / 4**n / (2 * n + 1) for n in range(6)]


def _polynomial(coefficients: list[float], x: jax.Array) -> jax.Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


@jax.jit
def expm1(x: jax.Array) -> jax.Array:
    """eˣ − 1."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x)
    is_near = jnp.abs(x) < 0.5
    near = jnp.where(is_near, x, 0)
    return jnp.where(is_near, near * _polynomial(_EXPM1_SERIES, near), jnp.exp(x) - 1)


def arcsinh_near_zero(x: jax.Array) -> jax.Array:
    """The inverse of sinh in float32, for |x| below `ARCSINH_RADIUS`."""
    return x * _polynomial(_ARCSINH_SERIES, x**2)


@jax.jit
def arcsinh(x: jax.Array) -> jax.Array:
    """The inverse of sinh."""
    if x.dtype != jnp.float32:
        return jnp.arcsinh(x)
    is_near = jnp.abs(x) < ARCSINH_RADIUS
    size = jnp.where(is_near, 1, jnp.abs(x))
    far = jnp.log(size + jnp.where(size < 1e18, jnp.sqrt(1 + jnp.minimum(size, 1e18) ** 2), size))
    return jnp.where(is_near, arcsinh_near_zero(jnp.where(is_near, x, 0)), jnp.sign(x) * far)
