"""Small tools that several test files use."""

import contextlib
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax import domains

DOMAINS = {
    "simplex": domains.simplex(),
    "l2_ball": domains.l2_ball(1.5),
    "shifted l2_ball": domains.l2_ball(0.5, center=0.3),
    "l1_ball": domains.l1_ball(2.0),
    "box": domains.box(-0.5, 1.0),
    "unconstrained": domains.unconstrained(),
}
BOUNDED = [name for name in DOMAINS if name != "unconstrained"]


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def assert_close(actual, expected, atol=1e-5, rtol=0):
    """Compares trees, or an array with a list. NaN is never close."""
    if isinstance(actual, jax.Array | np.ndarray):
        actual, expected = [actual], [np.asarray(expected)]
    for got, wanted in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        got, wanted = np.asarray(got, float), np.asarray(wanted, float)
        np.testing.assert_allclose(got, wanted, rtol, atol, equal_nan=False)


def step(optimizer, gradient, params, state, **extra_args):
    updates, state = optimizer.update(gradient, state, params, **extra_args)
    return optax.apply_updates(params, updates), state


@functools.partial(jax.jit, static_argnums=0)
def first_step(optimizer, gradient, params, start):
    """A step from `params`, with the state that `init` made at `start`."""
    return step(optimizer, gradient, params, optimizer.init(start))


@functools.partial(jax.jit, static_argnums=0)
def play(optimizer, params, gradients):
    """The point after each of the stacked gradients, and the last state."""

    def advance(carry, gradient):
        carry = step(optimizer, gradient, *carry)
        return carry, carry[0]

    (_, state), points = jax.lax.scan(advance, (params, optimizer.init(params)), gradients)
    return points, state


@functools.partial(jax.jit, static_argnums=0)
def weigh(learner, prior, losses):
    """A full-information learner's weights after each row of losses."""

    def advance(state, row):
        return learner.update(row, state)[::-1]

    return jax.lax.scan(advance, learner.init(jnp.asarray(prior)), jnp.asarray(losses))[1]


def state_size(optimizer, params):
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(optimizer.init, params)))


_each_inside = jax.jit(lambda domain, points: jax.vmap(domain.contains)(points))


def all_inside(domain, points):
    return bool(_each_inside(domain, points).all())


@contextlib.contextmanager
def compiles():
    """A list that gains an entry for each compile."""
    seen = []

    def listen(event, seconds, **about):
        if event.endswith("backend_compile_duration"):
            seen.append(about)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def in_turn(first, second):
    """Pairs in which every entry of both stands, for two choices that do not interact."""
    count = max(len(first), len(second))
    return list(itertools.islice(zip(*map(itertools.cycle, (first, second)), strict=True), count))
