"""The process's memory over a thousand chunks of a stream. It reads Linux's /proc."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measure import versions

import mgd_jax
from mgd_jax import domains, experts, problems
from mgd_jax.estimators import MGDRegressor

CHUNKS, WARM_UP, ROWS = 1000, 100, 50
BALL, WEIGHTS = domains.l2_ball(), jnp.linspace(0, 1, 400)
OPTIMIZER = experts.ogd(BALL)


@jax.jit
def own_loss(point, row):
    return jnp.mean(WEIGHTS) * (row[0] @ point - row[1]) ** 2


def simulate(last, features, targets, _):
    return mgd_jax.simulate(OPTIMIZER, problems.regression(features, targets, BALL), resume=last)


def simulate_with_own_loss(last, features, targets, _):
    problem = problems.Problem(own_loss, (features, targets), jnp.zeros(5), BALL)
    return mgd_jax.simulate(experts.ogd(BALL), problem, resume=last)


def mix(last, features, targets, _):
    return mgd_jax.mix(features, targets, resume=last)


def mix_panel(last, features, targets, chunk):
    frame = pd.DataFrame(features).assign(unique_id=np.arange(ROWS), ds=chunk, y=targets)
    return mgd_jax.mix_panel(frame, resume=last)


def partial_fit(last, features, targets, _):
    return (last or MGDRegressor()).partial_fit(features, targets)


def resident():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def growth(advance):
    generator, last = np.random.default_rng(0), None
    for chunk in range(WARM_UP + CHUNKS):
        if chunk == WARM_UP:
            before = resident()
        features = generator.normal(size=(ROWS, 5))
        last = advance(last, features, features.mean(axis=1), chunk)
    return resident() - before


if __name__ == "__main__":
    print(versions(), "\n\n| chunks through | growth, in MB |\n| --- | --- |")
    for way in (simulate, simulate_with_own_loss, mix, mix_panel, partial_fit):
        print(f"| {way.__name__} | {growth(way) / 1e6:.1f} |", flush=True)
