"""Scores autotune on networks, beside the tuning-free optimizers that optax ships.

A score is the final validation loss ÷ that of AdamW at its best rate, both as means over seeds.
"""

import argparse
import functools
import hashlib
import itertools
import json
import multiprocessing
import os
import sys
from pathlib import Path

import jax
import network_tasks
import numpy as np
import optax
from measure import versions
from network_tasks import CHAINS, DEVELOPMENT, HABITS, HELD_OUT, LARGEST, Folders
from optax import contrib
from tqdm import tqdm
from training_kinds import KINDS, Kind

import mgd_jax

BASES = {
    "AdamW": lambda rate, decay: optax.adamw(rate, weight_decay=decay),
    "Muon": lambda rate, decay: contrib.muon(rate, weight_decay=decay, adam_weight_decay=decay),
    "Lion": lambda rate, decay: optax.lion(rate, weight_decay=decay),
}
FIRST_GUESS = {"AdamW": 1, "Muon": 2, "Lion": -2}  # Rates are 3e-3 times a power of 2.
MAIN = ["AdamW", "autotune AdamW", "mechanize", "prodigy"]
PEERS = ["mechanize", "prodigy", "schedule-free", "AdamW 3e-3"]
NOISY_SEEDS = 8
SMALL_PAIR = [DEVELOPMENT[0], DEVELOPMENT[2]]
OTHER_BASES = {
    base: [base, f"autotune {base}", f"autotune {base} one rate"] for base in ("Muon", "Lion")
}


def runner(workload, contender, folders):
    """A compiled function from a seed and a rate, which only a base uses, to the final loss."""
    shape, decay = network_tasks.schedule(workload), workload.habit.weight_decay
    data = loaded = None
    if not isinstance(workload, Kind):
        data = network_tasks.load(workload.data, folders)
        loaded = network_tasks.pretrained(workload.pretraining, folders)

    @jax.jit
    def run(data, loaded, seed, rate):
        evaluation = {}
        if contender in BASES:
            optimizer = BASES[contender](lambda step: rate * shape(step), decay)
        elif contender == "mechanize":
            optimizer = contrib.mechanize(BASES["AdamW"](shape, decay))
        elif contender == "prodigy":
            optimizer = contrib.prodigy(shape, weight_decay=decay, safeguard_warmup=True)
        elif contender == "schedule-free":
            warmup = workload.steps // 20
            optimizer = contrib.schedule_free_adamw(warmup_steps=warmup, weight_decay=decay)
            evaluation = {"evaluated": contrib.schedule_free_eval_params}
        else:
            base = BASES[contender.split()[1]](shape, decay)
            optimizer = mgd_jax.autotune(base, per_leaf=not contender.endswith("one rate"))
        if isinstance(workload, Kind):
            return workload.train(optimizer, jax.random.key(seed), workload.steps)
        return network_tasks.train(workload, optimizer, seed, data, loaded, **evaluation)[0]

    return functools.partial(run, data, loaded)


def tune(losses_at, first):
    """The losses on a grid of powers, widened until the best is inside it."""
    grid = {first: losses_at(first)}
    while True:
        best = min(grid, key=lambda power: np.nan_to_num(np.mean(grid[power]), nan=np.inf))
        wanted = {best - 1, best + 1} - set(grid)
        if not wanted:
            return grid, best
        grid |= {power: losses_at(power) for power in wanted}


def cache_path(workload, contender, folders, seeds):
    """A result is kept for as long as what it came from is unchanged."""
    sources = sorted(Path(mgd_jax.__file__).parent.rglob("*.py"))
    library = [path.read_text() for path in sources] if "autotune" in contender else []
    digest = hashlib.sha256(repr((workload, seeds, library, versions())).encode()).hexdigest()
    return folders.cache / f"{workload.name}, {contender}, {digest[:12]}.json"


def measure(job):
    """One contender's loss for each seed, and for a base also its best rate and its grid."""
    workload, contender, folders, seeds = job
    seeds = max(seeds, NOISY_SEEDS) if isinstance(workload, Kind) else seeds
    path = cache_path(workload, contender, folders, seeds)
    if not path.exists():
        run = runner(workload, contender, folders)

        def losses_at(power):
            return [float(run(seed, 3e-3 * 2.0**power)) for seed in range(seeds)]

        if contender in BASES:
            grid, best = tune(losses_at, FIRST_GUESS[contender])
            result = {"losses": grid[best], "rate": 3e-3 * 2.0**best, "grid": grid}
            if contender == "AdamW":
                result["untuned"] = grid.get(0) or losses_at(0)
        else:
            result = {"losses": losses_at(0)}
        path.write_text(json.dumps(result))
        jax.clear_caches()
    return json.loads(path.read_text())


def take_a_core(cores):
    """Small runs go faster on a core each than on shared ones."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def measure_all(pairs, folders, seeds, processes):
    for pretraining in {workload.pretraining for workload, _ in pairs if workload not in KINDS}:
        network_tasks.pretrained(pretraining, folders)
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    allowed = sorted(getattr(os, "sched_getaffinity", lambda _: [0])(0))
    for index in range(processes):
        cores.put(allowed[index % len(allowed)])
    with context.Pool(processes, take_a_core, (cores,)) as pool:
        jobs = pool.imap(measure, [(*pair, folders, seeds) for pair in pairs])
        return dict(zip(pairs, tqdm(jobs, total=len(pairs), file=sys.stderr), strict=True))


def row(*cells):
    print("| " + " | ".join(c if isinstance(c, str) else f"{c:.3f}" for c in cells) + " |")


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def scores(results, workload, contenders):
    tuned = results[workload, "AdamW"]
    losses = [
        tuned["untuned"] if name == "AdamW 3e-3" else results[workload, name]["losses"]
        for name in contenders
    ]
    return np.nan_to_num(np.mean(losses, axis=1), nan=np.inf) / np.mean(tuned["losses"])


def best_of(tuned):
    return f"{tuned['rate']:.2g}", f"{np.mean(tuned['losses']):.3g}"


def ten_networks(results):
    def summarize(title, workloads, summary=lambda table: np.exp(np.log(table).mean(axis=0))):
        table = np.array([scores(results, workload, columns) for workload in workloads])
        row(f"**{title}**", "", "", *summary(table))

    columns = ["autotune AdamW", *PEERS]
    header("workload", "best rate", "its loss", "autotune", *PEERS)
    for half, workloads in {"development": DEVELOPMENT, "held out": HELD_OUT}.items():
        for workload in workloads:
            tuned = results[workload, "AdamW"]
            row(workload.name, *best_of(tuned), *scores(results, workload, columns))
        summarize(f"{half}: geometric mean", workloads)
    summarize("both: geometric mean", DEVELOPMENT + HELD_OUT)
    summarize("worst", DEVELOPMENT + HELD_OUT, lambda table: table.max(axis=0))


def compare(results, title, workloads):
    """Each contender's score, and for a noisy workload its worst seed ÷ tuned AdamW's median."""
    header(title, "best rate", "its loss", "autotune", "mechanize", "prodigy")
    for workload in workloads:
        tuned = results[workload, "AdamW"]
        cells = list(map("{:.3f}".format, scores(results, workload, MAIN[1:])))
        if isinstance(workload, Kind):
            for index, name in enumerate(MAIN[1:]):
                worst = np.max(results[workload, name]["losses"]) / np.median(tuned["losses"])
                cells[index] += f"; {worst:.2f}"
        row(workload.name, *best_of(tuned), *cells)


def other_bases(results):
    header("workload", "base", "its best rate", "at that rate", "autotune", "per_leaf=False")
    for workload in SMALL_PAIR:
        for base, contenders in OTHER_BASES.items():
            rate = f"{results[workload, base]['rate']:.2g}"
            row(workload.name, base, rate, *scores(results, workload, contenders))


def comparison(title, workloads):
    return workloads, MAIN, functools.partial(compare, title=title, workloads=workloads)


SECTIONS = {  # The workloads of each table, its contenders, and what prints it.
    "networks": (DEVELOPMENT + HELD_OUT, [*MAIN, "schedule-free"], ten_networks),
    "largest": comparison("workload", [LARGEST]),
    "habits": comparison("habit", HABITS),
    "chains": comparison("chained after it", CHAINS),
    "kinds": comparison("training", KINDS),
    "bases": (SMALL_PAIR, ["AdamW", *itertools.chain(*OTHER_BASES.values())], other_bases),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="the folder of Fashion-MNIST's four .gz files")
    parser.add_argument("text", type=Path, help="the folder of the fortunes package's texts")
    parser.add_argument("--cache", type=Path, default=Path("build/networks"))
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)

    sections = [SECTIONS[name] for name in options.only]
    pairs = {pair: None for section in sections for pair in itertools.product(*section[:2])}
    folders = Folders(options.images, options.text, options.cache)
    results = measure_all(pairs, folders, options.seeds, options.processes)
    print(versions())
    for *_, report in sections:
        report(results)


if __name__ == "__main__":
    main()
