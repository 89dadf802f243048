"""Trains each contender of networks.py on each workload, and keeps the losses."""

import functools
import hashlib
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
from optax import contrib
from tqdm import tqdm

import mgd_jax

BASES = {
    "AdamW": lambda rate, decay: optax.adamw(rate, weight_decay=decay),
    "Muon": lambda rate, decay: contrib.muon(rate, weight_decay=decay, adam_weight_decay=decay),
    "Lion": lambda rate, decay: optax.lion(rate, weight_decay=decay),
}
FIRST_GUESS = {"AdamW": 1, "Muon": 1, "Lion": -2}  # Rates are 3e-3 times a power of 2.


def build(contender, workload, rate):
    """The optimizer that a name stands for. Only a base uses the rate."""
    shape, decay = network_tasks.schedule(workload), workload.habit.weight_decay
    if contender in BASES:
        return BASES[contender](lambda step: rate * shape(step), decay)
    if contender == "mechanize":
        return contrib.mechanize(BASES["AdamW"](shape, decay))
    if contender == "prodigy":
        return contrib.prodigy(shape, weight_decay=decay, safeguard_warmup=True)
    if contender == "schedule-free":
        return contrib.schedule_free_adamw(warmup_steps=workload.steps // 20, weight_decay=decay)
    bases = [BASES[word](shape, decay) for word in contender.split() if word in BASES]
    return mgd_jax.autotune(bases, per_leaf=not contender.endswith("one rate"))


@functools.lru_cache(maxsize=1)
def runner(workload, contender, folders):
    """A compiled function from a seed and a rate to the final loss."""
    jax.clear_caches()
    averages = contender == "schedule-free"
    evaluation = {"evaluated": contrib.schedule_free_eval_params} if averages else {}

    @jax.jit
    def run(inputs, seed, rate):
        return workload.final_loss(build(contender, workload, rate), seed, inputs, **evaluation)

    return functools.partial(run, workload.inputs(folders))


def cache_path(workload, contender, folders):
    """Losses are kept for as long as what they came from is unchanged."""
    sources = sorted(Path(mgd_jax.__file__).parent.rglob("*.py"))
    library = [path.read_text() for path in sources] if "autotune" in contender else []
    digest = hashlib.sha256(repr((workload, library, versions())).encode()).hexdigest()
    return folders.cache / f"{workload.name}, {contender}, {digest[:12]}.json"


def tune(losses_at, first):
    """The best of a grid of powers, which is widened until the best is inside it."""
    grid = {first: losses_at(first)}
    while True:
        best = min(grid, key=lambda power: np.nan_to_num(np.mean(grid[power]), nan=np.inf))
        wanted = {best - 1, best + 1} - set(grid)
        if not wanted:
            return best
        grid |= {power: losses_at(power) for power in wanted}


def measure(job):
    """One contender's loss for each seed, and for a base also its best rate."""
    workload, contender, folders, seeds = job
    path = cache_path(workload, contender, folders)
    known = json.loads(path.read_text()) if path.exists() else {}

    def losses_at(power):
        losses = known.setdefault(str(power), [])
        for seed in range(len(losses), seeds):
            losses.append(float(runner(workload, contender, folders)(seed, 3e-3 * 2.0**power)))
            path.write_text(json.dumps(known))
        return losses[:seeds]

    if contender not in BASES:
        return {"losses": losses_at(0)}
    best = tune(losses_at, FIRST_GUESS[contender])
    result = {"losses": losses_at(best), "rate": 3e-3 * 2.0**best}
    return result | {"untuned": losses_at(0)} if contender == "AdamW" else result


def take_a_core(cores):
    """Small runs go faster on a core each than on shared ones."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def measure_all(runs, folders, processes):
    """The result of each (workload, contender, number of seeds)."""
    for workload, _, _ in runs:
        workload.inputs(folders)  # So that two processes do not both pretrain.
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    allowed = sorted(getattr(os, "sched_getaffinity", lambda _: [0])(0))
    for index in range(processes):
        cores.put(allowed[index % len(allowed)])
    jobs = [(workload, contender, folders, seeds) for workload, contender, seeds in runs]
    with context.Pool(processes, take_a_core, (cores,)) as pool:
        results = tqdm(pool.imap(measure, jobs), total=len(jobs), file=sys.stderr)
        return dict(zip(runs, results, strict=True))
