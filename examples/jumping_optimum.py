"""Tracks an optimum that stands still for a long time, and then jumps again and again."""

import common
import matplotlib.pyplot as plt
import numpy as np

import mgd_jax
from mgd_jax import domains, experts, problems

options = common.options(__doc__, "jumping_optimum.png")
STAGE = 20 if options.small else 500
CALM, ROUNDS, WINDOW = 30 * STAGE, 40 * STAGE, STAGE // 2

ball = domains.l2_ball()
problem = problems.drifting_regression(0, ball, ROUNDS, 5, noise=0.1, stages=[CALM] + [STAGE] * 10)
optimizers = {
    "ogd": experts.ogd(ball),
    "ader": mgd_jax.ader(ball, ROUNDS),
    "cbce": mgd_jax.cbce(experts.ogd(ball)),
}

figure, (paths, windows) = plt.subplots(2, figsize=(10, 7), layout="constrained")
print(f"{'':6}{'loss while calm':>18}{'among the jumps':>18}{'worst window':>15}")
for name, optimizer in optimizers.items():
    trace = mgd_jax.simulate(optimizer, problem, record=lambda params, state: params[0])
    regrets = mgd_jax.interval_regret(trace, problem, WINDOW)
    calm, later = trace.losses[:CALM].sum(), trace.losses[CALM:].sum()
    print(f"{name:6}{calm:18.1f}{later:18.1f}{regrets.max():15.1f}")
    paths.plot(trace.records, linewidth=1, label=name)
    windows.stairs(regrets, WINDOW * np.arange(len(regrets) + 1), baseline=None, label=name)

paths.plot(problem.optima[:, 0], "k:", label="the optimum")
paths.set(xlim=(CALM - 2 * STAGE, ROUNDS), title="The first coordinate, once the jumps begin")
paths.legend(loc="lower left")
windows.set(xlabel="round", yscale="log", title=f"Regret on each window of {WINDOW} rounds")
common.save(figure, options.output)
