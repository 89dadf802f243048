"""`zeroth_order` on a loss that is noisy, that fails, or that is badly scaled."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, step

from mgd_jax import domains, experts, zeroth_order

BOX = domains.box(-2.0, 2.0)


def bowl(x, *_):
    return jnp.sum((x - 1) ** 2)


def run(optimizer, loss, rounds, start=(0.0, 0.0, 0.0), points=2):
    """Each round's params. `loss(x, key, round, call)` gets a key of its own in each call."""

    def advance(carry, round_):
        calls = itertools.count()

        def value_fn(x):
            call = next(calls)
            return loss(x, jax.random.key(2 * round_ + call), round_, call)

        given = {"value_fn": value_fn} if points == 2 else {"value": value_fn(carry[0])}
        carry = step(optimizer, jnp.zeros_like(carry[0]), *carry, **given)
        return carry, carry[0]

    start = jnp.asarray(start)
    return jax.lax.scan(advance, (start, optimizer.init(start)), jnp.arange(rounds))[1]


@pytest.mark.parametrize(("dimension", "spsa"), [(3, 0.0006), (20, 0.002)])
def test_with_noise_in_each_value_it_does_as_well_as_spsa(dimension, spsa):
    """SPSA's figures are from benchmarks/black_box.py."""
    path = run(
        zeroth_order(experts.ogd(BOX), 0),
        lambda x, key, *_: bowl(x) + 0.3 * jax.random.normal(key),
        20_000,
        np.zeros(dimension, np.float32),
    )
    assert jax.vmap(bowl)(path[-5000:]).mean() < 1.5 * spsa


def test_with_noise_it_follows_an_optimum_that_jumps():
    def loss(x, key, round_, _):
        return bowl(jnp.where(round_ < 5000, x, -x)) + 0.3 * jax.random.normal(key)

    assert_close(run(zeroth_order(experts.ogd(BOX), 0), loss, 5300)[-1], -np.ones(3), 0.1)


def test_an_exact_loss_keeps_a_small_radius():
    """A wide one would miss the least value of an asymmetric loss."""
    path = run(
        zeroth_order(experts.ogd(BOX), 0), lambda x, *_: jnp.sum(jnp.exp(2 * x) - 2 * x), 3000
    )
    assert_close(path[-1], np.zeros(3), 1e-3)


@pytest.mark.parametrize("points", [1, 2])
def test_a_failed_value_or_an_outlier_is_skipped(points):
    @jax.jit
    def end(bad, first, every):
        def loss(x, _, round_, call):
            return jnp.where((round_ % every == first) & (call == 0), bad, bowl(x))

        optimizer = optax.apply_if_finite(zeroth_order(experts.ogd(BOX), 0, points=points), 3)
        return run(optimizer, loss, 4000, points=points)[-500:].mean(axis=0)

    for bad, (first, every) in itertools.product(
        [np.nan, np.inf, 1e6, -1e6, 3.4e38], [(0, 9999), (1, 9999), (3, 9999), (50, 9999), (2, 7)]
    ):
        assert_close(end(bad, first, every), np.ones(3), 1e-3 if points == 2 else 0.1)


def test_it_finds_its_way_out_of_a_region_that_fails():
    @jax.jit
    def end(bad, seed):
        optimizer = zeroth_order(experts.ogd(BOX), seed)
        return run(optimizer, lambda x, *_: jnp.where(x[0] > 1.3, bad, bowl(x)), 3000)[-1]

    for bad, seed in itertools.product([np.nan, 1e6, 3.4e38], range(6)):
        assert_close(end(bad, seed), np.ones(3), 1e-3)


@pytest.mark.parametrize("points", [1, 2])
def test_an_outage_does_no_harm(points):
    @jax.jit
    def end(bad, first):
        def loss(x, _, round_, call):
            return jnp.where((round_ >= first) & (round_ < first + 30), bad, bowl(x))

        return run(zeroth_order(experts.ogd(BOX), 0, points=points), loss, 4000, points=points)

    for bad, first in itertools.product([np.nan, 1e6], [0, 50]):
        assert_close(end(bad, first)[-500:].mean(axis=0), np.ones(3), 1e-3 if points == 2 else 0.1)


def test_slight_noise_keeps_the_radius_small():
    def loss(x, key, *_):
        return jnp.sum(jnp.exp(2 * x) - 2 * x) + 0.01 * jax.random.normal(key)

    assert_close(run(zeroth_order(experts.ogd(BOX), 0), loss, 20_000)[-1], np.zeros(3), 0.01)


def test_a_generous_bound_does_not_blur_its_coordinate():
    box = domains.box(np.float32([0, 0, -1e6]), np.float32([2, 1e6, 1e6]))
    optimizer = zeroth_order(optax.sgd(0.05), 0, box)
    path = run(optimizer, lambda x, *_: jnp.sum(jnp.sqrt(1 + (x - 1) ** 2) + 0.1 * x), 10_000)
    assert_close(path[-1], np.full(3, 1 - 0.1 / 0.99**0.5), 0.01)


def test_at_a_given_radius_a_failed_value_is_skipped_too():
    def loss(x, _, round_, call):
        return jnp.where(round_ == 5, jnp.nan, bowl(x))

    path = run(zeroth_order(optax.sgd(0.1), 0, radius=0.1), loss, 200)
    assert_close(path[5], path[4], 0)
    assert_close(path[-1], np.ones(3), 1e-3)


def test_a_rare_steep_round_is_not_an_outlier():
    def loss(x, _, round_, call):
        return jnp.where(round_ % 100 == 50, 99 * bowl(x), bowl(-x))

    path = run(zeroth_order(optax.sgd(1e-3), 0), loss, 20_000)
    assert_close(path[10_000:].mean(axis=0), np.zeros(3), 0.2)


@pytest.mark.parametrize("points", [1, 2])
def test_a_float64_loss_far_from_0_gives_the_same_path(points):
    def end(offset):
        def loss(x):
            return np.sum((np.asarray(x, float) - 1) ** 2) + offset

        optimizer, point = zeroth_order(experts.ogd(BOX), 0, points=points), jnp.zeros(3)
        state = optimizer.init(point)
        for _ in range(20):
            point, state = step(optimizer, None, point, state, value=loss(point), value_fn=loss)
        return point

    assert np.abs(end(0)).max() > 0.1
    assert_close(end(1e9), end(0), 1e-3)


def test_each_side_of_a_box_has_its_own_radius():
    sides = np.float32([1e-4, 1, 1e6])
    box = domains.box(0 * sides, 2 * sides)
    path = run(zeroth_order(experts.agile_adagrad(box), 0), lambda x, *_: bowl(x / sides), 2000)
    assert_close(path[-1] / sides, np.ones(3), 0.01)
    wide = domains.box(-2 * sides - 2, 2 * sides + 2)
    assert_close(run(zeroth_order(experts.ogd(wide, 0.1), 0), bowl, 2000)[-1], np.ones(3), 0.01)
