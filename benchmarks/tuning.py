"""Scores autotune against the tuning-free optimizers that optax ships.

A score is the mean online loss ÷ that of the best of 11 constant Adam rates.
"""

import argparse
import multiprocessing
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import tuning_tasks
from measure import versions
from optax import contrib
from tqdm import tqdm

import mgd_jax

RATES = np.logspace(-5, 0, 11)
CONTENDERS = {
    "autotune Adam": lambda: mgd_jax.autotune(optax.adam(1.0)),
    "Adam 1e-3": lambda: optax.adam(1e-3),
    "mechanize": lambda: contrib.mechanize(optax.adam(1.0)),
    "cocob": contrib.cocob,
    "prodigy": contrib.prodigy,
    "dog": contrib.dog,
    "dadapt_adamw": contrib.dadapt_adamw,
    "autotune SGD": lambda: mgd_jax.autotune(optax.sgd(1.0)),
    "mgd, 11 Adams": lambda: mgd_jax.mgd(mgd_jax.family(optax.adam, learning_rate=RATES)),
}


def score(job):
    """The best rate, each contender's score, and autotune SGD's last loss ÷ its first."""
    task, folder, seeds = job
    streams = list(map(jax.jit(tuning_tasks.builder(task, folder)), range(seeds)))

    def losses(optimizer):
        run = jax.jit(lambda problem: mgd_jax.simulate(optimizer, problem).losses)
        return np.array([run(problem) for problem in streams], float)

    adam = jax.jit(lambda rate, p: mgd_jax.simulate(optax.adam(rate), p).losses.mean())
    tuned = [np.mean([adam(jnp.float32(rate), problem) for problem in streams]) for rate in RATES]
    curves = {name: losses(make()) for name, make in CONTENDERS.items()}
    scores = np.array([curve.mean() for curve in curves.values()]) / np.nanmin(tuned)
    sgd = curves["autotune SGD"]
    jax.clear_caches()
    return (
        RATES[np.nanargmin(tuned)],
        np.where(np.isnan(scores), np.inf, scores),
        sgd[:, -100:].mean(1).max() / sgd[:, 0].mean(),
    )


def row(name, rate, scores):
    cells = (f"{value:.2f}" if value < 100 else f"{value:.0e}" for value in scores)
    print(f"| {name} | {rate} | {' | '.join(cells)} |")


def summarize(name, scores):
    row(f"**{name}: geometric mean**", "", np.exp(np.log(scores).mean(axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a folder that holds libsvm/; see docs/benchmarks/")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    groups = {
        "development": tuning_tasks.DEVELOPMENT,
        "held out": tuning_tasks.HELD_OUT,
        "stress": tuning_tasks.STRESS,
    }
    tasks = [task for group in groups.values() for task in group]
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        jobs = pool.imap(score, [(task, options.data, options.seeds) for task in tasks])
        results = dict(zip(tasks, tqdm(jobs, total=len(tasks), file=sys.stderr), strict=True))

    def scores(chosen):
        return np.array([results[task][1] for task in chosen])

    print(f"{versions()}\n\n| task | best rate | {' | '.join(CONTENDERS)} |")
    print("| --- " * (len(CONTENDERS) + 2) + "|")
    for name, group in groups.items():
        for task in group:
            row(task.name, f"{results[task][0]:.0e}", results[task][1])
        summarize(name, scores(group))
    halves = groups["development"] + groups["held out"]
    summarize("both halves", scores(halves))
    summarize("their convex tasks", scores([task for task in halves if not task.hidden]))
    row("**their worst task**", "", scores(halves).max(axis=0))
    worst = np.max([result[2] for result in results.values()])
    print(f"\nautotune SGD's last 100 losses ÷ the first, on its worst task and seed: {worst:.2f}")


if __name__ == "__main__":
    main()
