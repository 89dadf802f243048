"""Regret against cost for MGD, blocks and FMGD, and for grids of 1,000 experts."""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np
from measure import seconds, versions
from published import REGRET, load

import mgd_jax
from mgd_jax import domains, experts, fmgd, meta, mgd, problems, regularizers, simulate, sweep

jax.config.update("jax_num_cpu_devices", 2)

BALL, SIMPLEX = domains.l2_ball(), domains.simplex()


def rates(size):
    """Experts that really differ: lazy mirror descent at rates from 1e-5 to 1."""
    expert = functools.partial(experts.lazy_omd, regularizers.hypentropy(1.0), BALL)
    return mgd_jax.family(expert, learning_rate=np.logspace(-5, 0, size))


def betas(size):
    """The paper's experts on the simplex, with more values of β over the same range."""
    return experts.regularizer_grid(SIMPLEX, np.logspace(-5, 2, size - 2, base=2))


def size_of(grid):
    return len(mgd_jax.labels(grid))


MASTERS = {
    "`mgd`": lambda grid, key: mgd(grid),
    "`mgd`, `block=K`": lambda grid, key: mgd(grid, block=size_of(grid)),
    "`mgd`, `block=4K`": lambda grid, key: mgd(grid, block=4 * size_of(grid)),
    "`fmgd`": fmgd,
    "`fmgd`, `num_observed=2`": functools.partial(fmgd, num_observed=2),
    "`fmgd`, `num_observed=4`": functools.partial(fmgd, num_observed=4),
    "`fmgd`, `num_observed=K`": lambda grid, key: fmgd(grid, key, num_observed=size_of(grid)),
    "`fmgd`, `thompson`": functools.partial(fmgd, meta=meta.thompson()),
}


class Streams:
    """The paper's problem on one domain, for many seeds."""

    def __init__(self, domain, seeds):
        each = [problems.synthetic_regression(seed, domain) for seed in range(seeds)]
        self.least = np.array([mgd_jax.best_in_hindsight(problem).loss for problem in each])
        self.stack = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *each)

    def regrets(self, make):
        def total(seed):
            problem = jax.tree.map(lambda stack: stack[seed], self.stack)
            return simulate(make(seed + 1000), problem).losses.sum()

        return np.asarray(sweep(total, {"seed": range(len(self.least))})) - self.least


def with_error(values):
    return f"{values.mean():.1f} ± {values.std(ddof=1) / np.sqrt(values.size):.1f}"


def libsvm_regrets(folder, name, keys=16):
    """Each master's mean regret on the ball of benchmarks/published.py."""
    problem = load(folder, name)
    best = mgd_jax.best_in_hindsight(problem)
    grid = experts.regularizer_grid(domains.l2_ball(3 * float(np.linalg.norm(best.params))))

    def total(make, key):
        return simulate(make(grid, key), problem).losses.sum()

    runs = (
        sweep(functools.partial(total, make), {"key": range(keys)}) for make in MASTERS.values()
    )
    return np.array([totals.mean() - best.loss for totals in runs])


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def masters(folder, streams):
    cases = [(betas(10), streams[SIMPLEX]), (experts.regularizer_grid(BALL), streams[BALL])]
    cases.append((rates(10), streams[BALL]))
    real = np.array([libsvm_regrets(folder, name) for name in REGRET if name != "a9a"])
    real /= real[:, :1]
    wide = problems.synthetic_regression(0, SIMPLEX, 1000, 20_000)
    runs = {k: functools.partial(simulate, make(betas(10), 0), wide) for k, make in MASTERS.items()}
    times = seconds(runs, 3)

    row("master", "simplex", "ball", "rates", "LIBSVM: mean", "worst", "µs a round")
    row(*["---"] * 7)
    alone = [
        [own.regrets(lambda _, e=e: e) for e in mgd_jax.members(g).values()] for g, own in cases
    ]
    row(
        "the best expert alone", *(with_error(min(each, key=np.mean)) for each in alone), "", "", ""
    )
    for (name, make), ratios in zip(MASTERS.items(), real.T, strict=True):
        regrets = (with_error(own.regrets(functools.partial(make, grid))) for grid, own in cases)
        figures = f"{np.exp(np.log(ratios).mean()):.2f}", f"{ratios.max():.2f}"
        row(name, *regrets, *figures, f"{times[name] * 1e3:.0f}")


def intervals(streams):
    row("K", "block", "β, on the simplex", "the rate, on the ball", "µs a round")
    row(*["---"] * 5)
    settings = (10, 1), (10, 10), (1000, 100), (1000, 1000)
    wide = problems.synthetic_regression(0, SIMPLEX, 10_000, 2000)
    times = seconds(
        {s: functools.partial(simulate, mgd(betas(s[0]), block=s[1]), wide) for s in settings}, 1
    )
    for size, block in settings:
        cases = (mgd(betas(size), block=block), SIMPLEX), (mgd(rates(size), block=block), BALL)
        regrets = (with_error(streams[d].regrets(lambda _, m=master: m)) for master, d in cases)
        row(f"{size:,}", f"{block:,}", *regrets, f"{times[size, block] * 100:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds libsvm/")
    parser.add_argument("--seeds", type=int, default=32)
    options = parser.parse_args()
    print(f"{versions()}\n")
    by_domain = {domain: Streams(domain, options.seeds) for domain in (SIMPLEX, BALL)}
    masters(options.data, by_domain)
    print()
    intervals(by_domain)
