"""Optima that jump, no domain, loss values alone, switching costs, and any regularizer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measure import seconds, versions

import mgd_jax
from mgd_jax import domains, experts, meta, problems, regularizers, simulate

BALL, SEEDS, NOISES = domains.l2_ball(), range(8), (0.5, 0.1, 0.02)
OGD, GRID = (
    experts.ogd(BALL),
    mgd_jax.family(experts.ogd, domain=BALL, learning_rate=np.logspace(-4, 0, 9)),
)


def table(heading, rows):
    print(f"\n| {' | '.join(heading)} |\n" + "| --- " * len(heading) + "|")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(f'{cell:.2f}' for cell in cells)} |")


def totals(optimizer, streams):
    """The total loss on each kind of stream, as a mean over its seeds."""
    return np.array([[simulate(optimizer, p).losses.sum() for p in row] for row in streams]).mean(1)


def streams(dimension, rounds, *kinds):
    make = functools.partial(
        problems.drifting_regression, domain=BALL, rounds=rounds, dimension=dimension
    )
    return [[make(seed, noise=n, stages=k) for seed in SEEDS] for k in kinds for n in NOISES]


def jumps():
    kinds = {"calm": 1, "late jumps": [15_000] + [500] * 10, "100 stages": 100}
    made = streams(20, 20_000, *kinds.values())
    optimizers = {
        "`cbce(ogd)`": mgd_jax.cbce(OGD),
        "`saol(ogd)`": mgd_jax.saol(OGD),
        "`ader`": mgd_jax.ader(BALL, 20_000),
        "`sword`": mgd_jax.sword(BALL, 20_000),
        "`mgd`, nine rates, `fixed_share`": mgd_jax.mgd(GRID, meta.fixed_share()),
    }
    plain = totals(OGD, made)
    best = seconds(
        {
            name: functools.partial(simulate, o, made[0][0])
            for name, o in (optimizers | {"": OGD}).items()
        }
    )
    rows = {
        name: [*totals(o, made) / plain, best[name] / best[""]] for name, o in optimizers.items()
    }
    truth = [np.mean([jax.vmap(p.loss)(p.optima, p.data).sum() for p in row]) for row in made]
    heading = [f"{kind}, {n}" if n == NOISES[0] else f"{n}" for kind in kinds for n in NOISES]
    table(["", *heading, "time"], rows | {"the optima themselves": [*truth / plain, 0]})


def loss_values():
    made = streams(8, 10_000, 1)
    rows = {
        f"`points={n}`": totals(mgd_jax.zeroth_order(OGD, 0, points=n), made) / totals(OGD, made)
        for n in (2, 1)
    }
    table(["noise", *map(str, NOISES)], rows)


def distances():
    norms, rows = (0.1, 1.0, 10.0, 100.0, 1000.0), {}

    def ratio(power, is_relative, norm, seed):
        keys = jax.random.split(jax.random.key(seed), 3)
        optimum, features = (
            jax.random.normal(keys[0], (20,)),
            jax.random.normal(keys[1], (10_000, 20)),
        )
        noise = jax.random.normal(keys[2], (10_000,)) * (norm / 2 if is_relative else 1)
        data = features, features @ optimum * (norm / jnp.linalg.norm(optimum)) + noise
        problem = problems.Problem(
            lambda x, row: jnp.abs(row[0] @ x - row[1]) ** power,
            data,
            jnp.zeros(20),
            domains.unconstrained(),
        )
        tuned = jax.vmap(lambda rate: simulate(optax.sgd(rate), problem).losses.sum())
        return simulate(experts.coin_betting(), problem).losses.sum() / jnp.nanmin(
            tuned(jnp.logspace(-6, 2, 33))
        )

    for name, power in (("absolute", 1), ("squared", 2)):
        for noise, is_relative in (("1", False), ("‖u‖/2", True)):
            run = jax.jit(functools.partial(ratio, power, is_relative))
            rows[f"{name}, noise {noise}"] = [np.mean([run(n, s) for s in SEEDS]) for n in norms]
    table(["loss", *(f"‖u‖ = {norm:g}" for norm in norms)], rows)


def switching():
    prices, made = (0.1, 1.0, 10.0), streams(5, 10_000, 20)[1]

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def cost(make, is_told, price, problem):
        optimizer = make(switching_cost=price if is_told else None)
        trace = simulate(optimizer, problem, record=lambda x, _: x)
        moves = jnp.linalg.norm(jnp.diff(trace.records, axis=0), axis=1)
        return trace.losses.sum() + price * moves.sum()

    masters = {
        "`mgd`, nine rates": functools.partial(mgd_jax.mgd, GRID),
        "`ader`": functools.partial(mgd_jax.ader, BALL, 10_000),
    }
    rows = {
        name: [
            np.mean([cost(make, True, c, p) / cost(make, False, c, p) for p in made])
            for c in prices
        ]
        for name, make in masters.items()
    }
    table(["λ", *map(str, prices)], rows)


def any_regularizer():
    maps = {
        "built-in": regularizers.hypentropy(0.1),
        "`separable`, hypentropy's formula": regularizers.separable(
            lambda x: x * jnp.arcsinh(x / 0.1) - jnp.sqrt(x**2 + 0.01)
        ),
        "`p_norm(1.5)`": regularizers.p_norm(1.5),
    }
    places, times = {"simplex": domains.simplex(), "ball": BALL}, []
    for domain in places.values():
        problem = problems.synthetic_regression(0, domain, 2000)
        runs = {
            k: jax.jit(functools.partial(simulate, experts.lazy_omd(r, domain, 0.05)))
            for k, r in maps.items()
        }
        times.append(seconds({k: functools.partial(run, problem) for k, run in runs.items()}, 3))
    table(
        ["time", *places],
        {k: [best[k] / best["built-in"] for best in times] for k in list(maps)[1:]},
    )


if __name__ == "__main__":
    print(versions())
    for part in (jumps, loss_values, distances, switching, any_regularizer):
        part()
