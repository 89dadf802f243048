"""`zeroth_order` beside textbook SPSA, when each evaluation has noise of its own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measure import versions

import mgd_jax
from mgd_jax import domains, experts

BOX, ROUNDS, SEEDS = domains.box(-2.0, 2.0), 20_000, 16
LOSSES = {  # Each has the least value 0.
    "‖x − 1‖²": lambda x: jnp.sum((x - 1) ** 2),
    "curvatures from 0.1 to 10": lambda x: jnp.logspace(-1, 1, x.size) @ (x - 1) ** 2,
    "lopsided": lambda x: jnp.sum(jnp.exp(x - 0.5) - x - 0.5),
    "‖x − 1‖₁": lambda x: jnp.sum(jnp.abs(x - 1)),
    "least on the edge": lambda x: jnp.sum((x - 3) ** 2 - 1),
}


def noisy(loss, noise, key):
    keys = iter(jax.random.split(key))
    return lambda x: loss(x) + noise * jax.random.normal(next(keys))


def ours(loss, noise, dimension, seed):
    optimizer, start = mgd_jax.zeroth_order(experts.ogd(BOX), seed), jnp.zeros(dimension)

    def one_round(carry, key):
        point, state = carry
        updates, state = optimizer.update(None, state, point, value_fn=noisy(loss, noise, key))
        return (optax.apply_updates(point, updates), state), None

    keys = jax.random.split(jax.random.key(seed + 1000), ROUNDS)
    return loss(jax.lax.scan(one_round, (start, optimizer.init(start)), keys)[0][0])


def spsa(first_step, loss, noise, dimension, seed):
    """Spall (1998): c is the noise, A a tenth of the rounds, and a gives this first step."""

    def estimate(point, radius, key):
        ways, values = jax.random.split(key)
        way, value = radius * jax.random.rademacher(ways, point.shape), noisy(loss, noise, values)
        middle = jnp.clip(point, radius - 2, 2 - radius)
        return (value(middle + way) - value(middle - way)) / (2 * way)

    start, keys = jnp.zeros(dimension), jax.random.split(jax.random.key(seed), ROUNDS + 20)
    size = jnp.abs(jax.vmap(functools.partial(estimate, start, noise))(keys[:20])).mean()

    def one_round(point, turn):
        count, key = turn
        gain = first_step / size * ((1 + ROUNDS / 10) / (count + ROUNDS / 10)) ** 0.602
        return BOX.project(point - gain * estimate(point, noise / count**0.101, key)), None

    return loss(jax.lax.scan(one_round, start, (jnp.arange(1.0, ROUNDS + 1), keys[20:]))[0])


def mean(method, *setting):
    return jax.jit(jax.vmap(functools.partial(method, *setting)))(jnp.arange(SEEDS)).mean()


def best_spsa(*setting):
    runs = jax.vmap(lambda step: mean(functools.partial(spsa, step), *setting))
    return np.nanmin(runs(jnp.logspace(-4, 0, 9)))


if __name__ == "__main__":
    print(versions(), "\n\n| loss | noise | d | ours | SPSA at its best gain | ratio |")
    print("| --- " * 6 + "|")
    cases = [(name, 0.3) for name in LOSSES] + [("‖x − 1‖²", 0.01)]
    for name, noise in cases:
        for dimension in (3, 20):
            setting = LOSSES[name], noise, dimension
            own, theirs = mean(ours, *setting), best_spsa(*setting)
            cells = f"{noise} | {dimension} | {own:.2g} | {theirs:.2g} | {own / theirs:.2f}"
            print(f"| {name} | {cells} |", flush=True)
