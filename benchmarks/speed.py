"""Prints the ratios in docs/benchmarks/speed.md. Run it on an idle machine."""

import argparse
import ctypes
import dataclasses
import functools
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import saved
from measure import seconds, versions

import mgd_jax
from mgd_jax import domains, experts, meta, problems, simulate, sweep

jax.config.update("jax_num_cpu_devices", 2)

ROOT = Path(__file__).resolve().parent.parent
BALL, SIMPLEX = domains.l2_ball(), domains.simplex()
RATES, HEDGE_RATE = np.logspace(-3, 0, 10, dtype=np.float32), 0.1


def report(what, ratio, target=""):
    meets = target and (
        ratio <= float(target[2:]) if target[0] == "≤" else ratio >= float(target[2:])
    )
    print(
        f"  {what:<66}{ratio:7.2f}  {target:<6}{'' if meets or not target else 'missed'}",
        flush=True,
    )


def runner(optimizer, problem):
    return lambda: simulate(optimizer, problem).losses


def numpy_loop(features, targets):
    points, totals = np.zeros((10, 20), np.float32), np.zeros(10, np.float32)
    losses = np.empty_like(targets)
    for index, (row, target) in enumerate(zip(features, targets, strict=True)):
        weights = np.exp(-HEDGE_RATE * (totals - totals.min()))
        error = weights @ points @ row / weights.sum() - target
        gradient, losses[index] = 2 * error * row, error**2
        totals += points @ gradient
        points -= RATES[:, None] * gradient
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    return losses


@jax.jit
def handwritten_scan(features, targets):
    def play(carry, example):
        (points, totals), (row, target) = carry, example
        error = jax.nn.softmax(-HEDGE_RATE * totals) @ points @ row - target
        gradient = 2 * error * row
        moved = points - RATES[:, None] * gradient
        moved /= jnp.maximum(jnp.linalg.norm(moved, axis=1, keepdims=True), 1)
        return (moved, totals + points @ gradient), error**2

    return jax.lax.scan(play, (jnp.zeros((10, 20)), jnp.zeros(10)), (features, targets))[1]


def c_loop(features, targets):
    """The same in plain C, or None with no C compiler."""
    if not (compiler := shutil.which("cc")):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("small_round.c"), f"{folder}/small_round.so"
        flags = (
            "-O3",
            "-march=native",
            "-fassociative-math",
            "-fno-signed-zeros",
            "-fno-trapping-math",
            "-fno-math-errno",
            "-ffinite-math-only",
            "-shared",
            "-fPIC",
        )
        subprocess.run([compiler, *flags, source, "-o", library, "-lm"], check=True)
        play = ctypes.CDLL(library).play
    array = np.ctypeslib.ndpointer(np.float32, flags="C")
    play.argtypes = [ctypes.c_int, array, array, array, ctypes.c_float, array]

    def run():
        losses = np.empty_like(targets)
        play(len(targets), features, targets, RATES, HEDGE_RATE, losses)
        return losses

    return run


def small():
    """Ten OGD experts under Hedge on the ball, d = 20, 10,000 rounds"""
    problem = problems.synthetic_regression(0, BALL)
    master = mgd_jax.mgd(
        mgd_jax.family(experts.ogd, domain=BALL, learning_rate=RATES), meta.hedge(HEDGE_RATE)
    )
    contenders = {
        "ours": runner(master, problem),
        "numpy": functools.partial(numpy_loop, *map(np.asarray, problem.data)),
        "scan": functools.partial(handwritten_scan, *problem.data),
    }
    if in_c := c_loop(*map(np.asarray, problem.data)):
        contenders["c"] = in_c
    for other in contenders.keys() - {"ours"}:
        np.testing.assert_allclose(contenders["ours"](), contenders[other](), atol=1e-3)
    streams = jax.vmap(lambda seed: problems.synthetic_regression(seed, BALL))(jnp.arange(64))

    def run(seed):
        return simulate(master, jax.tree.map(lambda stack: stack[seed], streams)).params

    sweepers = {count: sweeper(run, 64, devices=count) for count in (1, 2)}
    times = seconds(contenders | sweepers, 15)
    each = {"simulate": times["ours"], "sweep of 64 seeds": times[2] / 64}
    each |= {"NumPy loop": times["numpy"], "JAX scan by hand": times["scan"]}
    saved.save("rounds", {"µs a round": {name: 100 * taken for name, taken in each.items()}})
    report("µs a round", times["ours"] * 100)
    report("NumPy loop ÷ simulate", times["numpy"] / times["ours"], "≥ 20")
    report("simulate ÷ handwritten scan", times["ours"] / times["scan"], "≤ 1.3")
    report(
        "one of 64 seeds in a sweep on one device ÷ handwritten scan",
        times[1] / 64 / times["scan"],
        "≤ 1.3",
    )
    report("NumPy loop ÷ one of 64 seeds in a sweep on two devices", times["numpy"] / times[2] * 64)
    if in_c:
        report("simulate ÷ plain C", times["ours"] / times["c"])
        report(
            "one of 64 seeds in a sweep on one device ÷ plain C", times[1] / 64 / times["c"], "≤ 2"
        )


def wide_grid(domain, size):
    """The paper's experts, with more values of β over the same range."""
    low = -5 if domain is SIMPLEX else -4
    return experts.regularizer_grid(domain, np.logspace(low, low + 7, size - 2, base=2))


def masters():
    """The paper's experts"""
    for name, domain in (("simplex", SIMPLEX), ("ball", BALL)):
        for dimension, rounds in ((20, 10_000), (2_000, 1_000), (20_000, 1_000)):
            problem = problems.synthetic_regression(0, domain, rounds, dimension)
            grid = experts.regularizer_grid(domain)
            alone = mgd_jax.members(grid)
            optimizers = alone | {
                "mgd": mgd_jax.mgd(grid),
                "fmgd": mgd_jax.fmgd(grid, 0),
                "blocks": mgd_jax.mgd(grid, block=len(alone)),
                "wide": mgd_jax.fmgd(wide_grid(domain, 1000), 0),
            }
            runs = {k: runner(o, problem) for k, o in optimizers.items()}
            start = domain.project(
                jax.random.uniform(jax.random.key(1), (dimension,)) * 2 / dimension
            )
            uneven = dataclasses.replace(problem, start=start)
            runs |= {(k, "uneven"): runner(optimizers[k], uneven) for k in (*alone, "fmgd")}
            times = seconds(runs, 3)
            each, main = ([times[k] for k in alone], domain is SIMPLEX and dimension == 20_000)
            print(f" {name}, d = {dimension:,}")
            report("FMGD, µs a round", times["fmgd"] / rounds * 1e6)
            report("MGD ÷ FMGD", times["mgd"] / times["fmgd"], "≥ 5" * main)
            report("FMGD ÷ the costliest expert alone", times["fmgd"] / max(each), "≤ 1.3" * main)
            costliest = max(times[k, "uneven"] for k in alone)
            report(
                "the same from a random start", times["fmgd", "uneven"] / costliest, "≤ 1.3" * main
            )
            report("MGD with block=K ÷ FMGD", times["blocks"] / times["fmgd"], "≤ 1.5" * main)
            report(
                "FMGD at K = 1,000 ÷ at the paper's K",
                times["wide"] / times["fmgd"],
                "≤ 1.3" * main,
            )
            report("MGD ÷ its experts one after another", times["mgd"] / sum(each), "≤ 1" * main)


def seeded(master, rounds, dimension):
    """A function of a seed. Only FMGD's arms and a scale depend on it, so it draws no data."""
    problem = problems.synthetic_regression(0, SIMPLEX, rounds, dimension)
    features, targets = problem.data

    def run(seed):
        own = problems.regression(features, targets * (1 + seed / 1000), SIMPLEX)
        return simulate(master(experts.regularizer_grid(SIMPLEX), key=seed), own).losses.sum()

    return run


def averaging(grid, key):
    return mgd_jax.mgd(grid)


def sweeper(function, seeds, **options):
    """Jitted, so that the time is the run's. A bare `sweep` also traces `function` again."""
    return functools.partial(
        jax.jit(lambda values: sweep(function, {"seed": values}, **options)), jnp.arange(seeds)
    )


def sweeps():
    """Sweeps over seeds, on the simplex"""
    times = seconds({m: sweeper(seeded(m, 1000, 2000), 8) for m in (averaging, mgd_jax.fmgd)}, 4)
    report("MGD ÷ FMGD at d = 2,000", times[averaging] / times[mgd_jax.fmgd], "≥ 3")
    run = seeded(averaging, 2000, 20)
    times = seconds({count: sweeper(run, 128, devices=count) for count in (1, 2)})
    report("one device ÷ two, MGD at d = 20", times[1] / times[2], "≥ 1.6")


def projection():
    """The simplex projection at d = 20,000: optax's time ÷ ours"""
    normal = np.random.default_rng(0).standard_normal(20_000)
    # Michelot's method is slowest when each pass can drop only the farthest few entries.
    inputs = {
        "standard normal": normal,
        "near the simplex": (1 + normal) / 20_000,
        "uniform in [0, 1]": np.linspace(0, 1, 20_000),
        "all equal": np.ones(20_000),
        "geometric gaps": -np.geomspace(1e-30, 1, 20_000),
        "heavy tail, sorted": np.sort(-(np.abs(normal) ** 6)),
    }
    theirs, ours = (jax.jit(optax.projections.projection_simplex), jax.jit(SIMPLEX.project))
    for name, values in inputs.items():
        x = jnp.asarray(values, float)
        times = seconds({f: functools.partial(f, x) for f in (theirs, ours)}, 200)
        report(name, times[theirs] / times[ours], "≥ 10" if name == "standard normal" else "≥ 1")


def compiling():
    """Building, tracing and compiling: K = 1,000 ÷ K = 10"""
    problem = problems.synthetic_regression(0, SIMPLEX, 100)

    def build(master, size):
        jax.clear_caches()
        optimizer = master(wide_grid(SIMPLEX, size), key=0)
        jax.jit(lambda p: simulate(optimizer, p)).lower(problem).compile()

    for name, master in (("MGD", averaging), ("FMGD", mgd_jax.fmgd)):
        times = seconds({size: functools.partial(build, master, size) for size in (10, 1000)}, 2)
        report(name, times[1000] / times[10], "≤ 1.5")


def peak_megabytes(work, size):
    """Runs on Linux, in a process of its own."""
    jax.block_until_ready(work(size))
    # Not getrusage, whose peak a child inherits from its parent.
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def memory_ratio(work, small, large):
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        few, many = pool.starmap(peak_megabytes, [(work, small), (work, large)], chunksize=1)
    return many / few


def many_seeds(seeds):
    """Each point draws 0.8 MB of data."""

    def run(seed):
        return simulate(experts.ogd(BALL), problems.synthetic_regression(seed, BALL)).params

    return sweep(run, {"seed": range(seeds)}, batch_size=50)


def many_experts(size):
    master = mgd_jax.mgd(wide_grid(SIMPLEX, size), block=size)
    return simulate(master, problems.synthetic_regression(0, SIMPLEX, 2, 1_000_000))


def memory():
    """Peak memory"""
    report("a sweep of 2,000 points ÷ of 200", memory_ratio(many_seeds, 200, 2000), "≤ 1.1")
    report(
        "blocks at d = 1,000,000: K = 1,000 ÷ K = 10", memory_ratio(many_experts, 10, 1000), "≤ 1.2"
    )


FIRST_CALL = """
import time, jax
from mgd_jax import domains, experts, fmgd, mgd, problems, simulate
problem = jax.block_until_ready(problems.synthetic_regression(0, domains.simplex()))
grid = experts.regularizer_grid(problem.domain)
master, began = {}, time.perf_counter()
jax.block_until_ready(simulate(master, problem))
print(time.perf_counter() - began)
"""


def first_call():
    """The first simulate of a process, on the paper's problem"""
    for master in ("mgd(grid)", "fmgd(grid, 0)"):
        command = [sys.executable, "-c", FIRST_CALL.format(master)]
        turns = [float(subprocess.check_output(command, cwd=ROOT)) for _ in range(4)]
        report(f"{master}, seconds", min(turns))


def main_job():
    """examples/best_regularizer.py from start to end, with no compiles kept on disk"""

    def run(checkout):
        settings = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
        script = checkout / "examples" / "best_regularizer.py"
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            subprocess.check_output([sys.executable, script], cwd=folder, env=settings)
            return time.perf_counter() - began

    checkouts = [ROOT, *([OPTIONS.baseline.resolve()] if OPTIONS.baseline else [])]
    ours, *theirs = np.min([list(map(run, checkouts)) for _ in range(3)], axis=0)
    report("seconds", ours)
    for taken in theirs:
        report("÷ the baseline's", ours / taken, "≤ 1.15")


def scaling():
    """Ten times the work"""
    for name, master in (("MGD", averaging), ("FMGD", mgd_jax.fmgd)):
        optimizer = master(experts.regularizer_grid(SIMPLEX), key=0)
        shapes = (1000, 2000), (10_000, 2000), (1000, 20_000)
        times = seconds(
            {s: runner(optimizer, problems.synthetic_regression(0, SIMPLEX, *s)) for s in shapes}, 3
        )
        report(f"{name}: rounds, 1,000 to 10,000", times[shapes[1]] / times[shapes[0]], "≤ 11")
        report(f"{name}: dimension, 2,000 to 20,000", times[shapes[2]] / times[shapes[0]], "≤ 11")
        run = seeded(master, 500, 20)
        times = seconds({seeds: sweeper(run, seeds) for seeds in (100, 1000)}, 3)
        report(f"{name}: grid, 100 to 1,000 points", times[1000] / times[100], "≤ 11")


def autotune():
    """A step of Adam on a million parameters"""
    params, gradient = (
        {f"layer {i}": jax.random.normal(jax.random.key(i + s), (500, 500)) for i in range(4)}
        for s in (0, 4)
    )

    def step(optimizer, carry, gradient):
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    def stepper(optimizer):
        compiled = jax.jit(functools.partial(step, optimizer), donate_argnums=0)
        carry = jax.tree.map(jnp.copy, (params, optimizer.init(params)))

        def twenty_steps():
            nonlocal carry
            for sign in (gradient, params) * 10:
                carry = compiled(carry, sign)
            return carry

        return twenty_steps

    adam = optax.adam(1.0)
    optimizers = {
        "ours": mgd_jax.autotune(adam),
        "mechanize": optax.contrib.mechanize(adam),
        "adam": adam,
    }
    times = seconds({name: stepper(optimizer) for name, optimizer in optimizers.items()}, 15)
    report("autotune ÷ mechanize", times["ours"] / times["mechanize"], "≤ 1")
    report("autotune ÷ Adam alone", times["ours"] / times["adam"])

    # Leaves of many shapes, so that the compiler cannot share their kernels.
    model = [jnp.ones((16 + i % 50, 32) if i % 2 else 16 + i % 50) for i in range(300)]

    def compiler(optimizer):
        state = optimizer.init(model)

        def compile_step():
            jax.clear_caches()
            jax.jit(functools.partial(step, optimizer)).lower((model, state), model).compile()

        return compile_step

    times = seconds({name: compiler(optimizers[name]) for name in ("ours", "mechanize")}, 1)
    report("compiling for 300 leaves ÷ mechanize", times["ours"] / times["mechanize"], "≤ 2")


SECTIONS = {
    f.__name__: f
    for f in (
        small,
        masters,
        sweeps,
        projection,
        compiling,
        first_call,
        main_job,
        scaling,
        memory,
        autotune,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--baseline", type=Path, help="another checkout, for the main job")
    OPTIONS, began = parser.parse_args(), time.perf_counter()
    print(versions())
    for section in map(SECTIONS.get, OPTIONS.only):
        print(section.__doc__)
        section()
    print(f"Took {time.perf_counter() - began:.0f} s.")
