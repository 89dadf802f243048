"""Six rounds on the unit disc, for which the check values were worked out in float64."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import step

import mgd_jax
from mgd_jax import domains

DISC = domains.l2_ball()
GRADIENTS = np.float32(
    [[0.6, -0.8], [0.5, -0.5], [0.3, -0.4], [-0.8, -0.1], [-0.7, 0.2], [0.4, 0.6]]
)


def played(optimizer, gradients=GRADIENTS, *, weighs=False):
    """The point that each round plays, from the origin. It can have the weights after it."""

    def advance(carry, gradient):
        seen = jnp.r_[carry[0], mgd_jax.weights(carry[1])] if weighs else carry[0]
        return step(optimizer, gradient, *carry), seen

    def run(gradients):
        start = jnp.zeros(gradients.shape[1])
        return jax.lax.scan(advance, (start, optimizer.init(start)), gradients)[1]

    return np.asarray(jax.jit(run)(gradients))


def hard_streams(rounds=256, dimension=2):
    """Gradients of norm at most 1: random, constant, switching, alternating and drifting."""
    noise = np.random.default_rng(0).normal(size=(rounds, dimension))
    steps = np.arange(rounds)[:, None] + np.zeros(dimension)
    streams = [noise, 1 + 0 * steps, (-1) ** (steps // 37), (-1) ** steps, noise.cumsum(axis=0)]
    return [np.float32(g / np.linalg.norm(g, axis=1).max()) for g in streams]
