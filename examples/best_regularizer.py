"""The paper's experiment on the simplex and the ball, the masters' cost, and handwritten digits."""

import dataclasses
import os
import time
from concurrent.futures import ThreadPoolExecutor

import common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mgd_jax
from mgd_jax import bounds, domains, experts, fmgd, meta, mgd, problems, regularizers, simulate

# Compiling is most of this script's time, and this takes a third off it. See docs/sweeps.md.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling")
jax.config.update("jax_num_cpu_devices", 2)  # One for each core that a sweep is to use.

options = common.options(__doc__, "best_regularizer.png")
ROUNDS, SEEDS, WIDE = (200, 2, 50) if options.small else (10_000, 16, 4_000)
STYLES = {
    "MGD": {"color": "black"},
    "MGD, blocks of K": {"color": "tab:green"},
    "FMGD": {"color": "crimson"},
    "MGD, the paper's Hedge": {"color": "black", "linestyle": "--"},
    "FMGD, the paper's EXP3": {"color": "crimson", "linestyle": "--"},
}


def masters(grid, seed):
    """The masters at their defaults, which need nothing but the experts."""
    size = len(mgd_jax.labels(grid))
    return {"MGD": mgd(grid), "MGD, blocks of K": mgd(grid, block=size), "FMGD": fmgd(grid, seed)}


def papers_masters(grid, seed, problem):
    """The same with the paper's meta-learners, at the rates that its bounds ask for."""
    size, bound = len(mgd_jax.labels(grid)), loss_bound(problem)
    hedge = meta.hedge(bounds.hedge(ROUNDS, size).learning_rate, bound)
    exp3 = meta.exp3(bounds.exp3(ROUNDS, size).learning_rate, bound)
    return {
        "MGD, the paper's Hedge": mgd(grid, hedge),
        "FMGD, the paper's EXP3": fmgd(grid, seed, exp3),
    }


def loss_bound(problem):
    """The paper's F ≥ |⟨g, x⟩|, which its learners need before they start."""
    features, targets = problem.data
    extreme = jax.vmap(problem.domain.linear_minimizer)
    largest = jnp.maximum(*(-jnp.vecdot(rows, extreme(rows)) for rows in (features, -features)))
    return jnp.max(2 * (largest + jnp.abs(targets)) * largest)


def regrets(domain, powers):
    """Each expert's and each master's regret, with a row for each seed."""
    each = [problems.synthetic_regression(seed, domain, ROUNDS) for seed in range(SEEDS)]
    features, targets = map(np.stack, zip(*(problem.data for problem in each), strict=True))
    best = np.array([mgd_jax.best_in_hindsight(problem).params for problem in each])
    least = (np.einsum("std,sd->st", features, best) - targets) ** 2
    streams = jax.device_put((features, targets))
    grid = experts.regularizer_grid(domain, 2.0**powers)

    def losses(seed):
        problem = dataclasses.replace(each[0], data=tuple(stack[seed] for stack in streams))

        def of_family(beta):
            return simulate(experts.lazy_omd(regularizers.hypentropy(beta), domain), problem).losses

        mixed = masters(grid, seed) | papers_masters(grid, seed, problem)
        others = [simulate(optimizer, problem).losses for optimizer in (*grid[1:], *mixed.values())]
        return [*jax.vmap(of_family)(2.0**powers), *others]

    swept = np.asarray(mgd_jax.sweep(losses, {"seed": range(SEEDS)}, batch_size=SEEDS))
    names = [label[len("lazy_omd(") : -1] for label in mgd_jax.labels(grid)]
    return dict(zip([*names, *STYLES], np.cumsum(swept - least, axis=-1), strict=True))


def show(title, regrets, axes):
    alone = {name: curves for name, curves in regrets.items() if name not in STYLES}
    winner = min(alone, key=lambda name: alone[name][:, -1].mean())
    print(f"\n{title}: d = 20, {ROUNDS:,} rounds, {SEEDS} seeds")
    print(f"{'':<24}{'regret ± s.e.':>16}{'÷ best expert':>15}")
    rounds = np.linspace(ROUNDS // 50, ROUNDS - 1, 500, dtype=int)
    for name, curves in regrets.items():
        ratios = curves.mean(axis=0)[rounds] / alone[winner].mean(axis=0)[rounds]
        mean, error = curves[:, -1].mean(), curves[:, -1].std(ddof=1) / np.sqrt(SEEDS)
        print(f"{name:<24}{mean:>9.1f} ± {error:4.1f}{ratios[-1]:>15.2f}", flush=True)
        faint = {"color": "0.75", "linewidth": 0.8, "label": "experts" if name == winner else None}
        axes.plot(
            rounds + 1, ratios, **(STYLES[name] | {"label": name} if name in STYLES else faint)
        )
    axes.set(title=f"{title}: the best expert is {winner}", xlabel="round")


def warmed_up():
    """A wide problem and compiled masters. At d = 20, a round's fixed costs hide the experts'."""
    problem = problems.synthetic_regression(0, domains.simplex(), ROUNDS // 10, WIDE)
    timed = masters(experts.regularizer_grid(problem.domain), 0)
    for master in timed.values():
        simulate(master, problem)
    return problem, timed


def cost(problem, timed, axes):
    print(f"\nA round on the simplex at d = {WIDE:,}, after compiling")
    for name, master in timed.items():
        began = time.perf_counter()
        jax.block_until_ready(simulate(master, problem))
        taken = 1e6 * (time.perf_counter() - began) / problem.rounds
        print(f"{name:<24}{taken:>9.0f} µs", flush=True)
        axes.barh(name, taken, **STYLES[name])
    axes.set(title=f"Simplex, d = {WIDE:,}", xlabel="µs a round")
    axes.invert_yaxis()


def digits():
    from sklearn.datasets import load_digits  # It is slow to load, and the others need not wait.

    images, labels = (array[:ROUNDS] for array in load_digits(return_X_y=True))
    problem = problems.classification(images / 16, labels, domains.l2_ball(20.0))
    betas = [1 / 16, 1, 16]
    grid = experts.regularizer_grid(problem.domain, betas)

    def run(optimizer):
        trace = simulate(optimizer, problem, record=lambda params, state: params)
        return trace.losses, trace.records

    def of_family(beta):
        return run(experts.lazy_omd(regularizers.hypentropy(beta), problem.domain))

    def scores(losses, points):
        return losses.sum(), np.mean(np.einsum("tf,tfc->tc", images, points).argmax(1) == labels)

    runs = [*zip(*jax.device_get(mgd_jax.sweep(of_family, {"beta": betas})), strict=True)]
    runs += jax.device_get([run(each) for each in (grid[1], mgd(grid), fmgd(grid, 0))])
    rows = [scores(*each) for each in runs]
    least, names = (
        float(mgd_jax.best_in_hindsight(problem).loss),
        [*mgd_jax.labels(grid), "MGD", "FMGD"],
    )
    return [
        f"\nDigits: ten classes, one pass over {len(labels):,} images, a ball of radius 20",
        f"{'':<30}{'regret':>8}{'online accuracy':>20}",
        *(
            f"{n:<30}{row[0] - least:>8.1f}{row[1]:>20.1%}"
            for n, row in zip(names, rows, strict=True)
        ),
    ]


print("Running the paper's experiment, which takes up to a minute.", flush=True)
figure, panels = plt.subplots(1, 3, figsize=(14, 4.8), width_ratios=(5, 5, 2), layout="constrained")
with ThreadPoolExecutor(4) as pool:  # Compiling takes longer than running, so all go at once.
    ball = pool.submit(regrets, domains.l2_ball(), np.arange(-4, 4))
    simplex = pool.submit(regrets, domains.simplex(), np.arange(-5, 3))
    table, wide = pool.submit(digits), pool.submit(warmed_up)
    show("Simplex", simplex.result(), panels[0])
    show("Ball", ball.result(), panels[1])
    print(*table.result(), sep="\n")
cost(*wide.result(), panels[2])
panels[0].set_ylabel("mean regret ÷ the best expert's")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
common.save(figure, options.output)
