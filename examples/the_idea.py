"""Why one gradient is enough, and what a master does with five learning rates."""

import common
import matplotlib.pyplot as plt
import numpy as np

import mgd_jax
from mgd_jax import domains, experts, plot, problems

options = common.options(__doc__, "the_idea.png")
ROUNDS, RATES = 200 if options.small else 2_000, [0.0001, 0.001, 0.01, 0.1, 1.0]


def draw_one_round(axes):
    """A convex loss, and the tangent at the master's point on which the experts are scored."""
    points, weights = np.array([-0.6, 0.1, 1.3]), np.array([0.2, 0.3, 0.5])
    played, line = weights @ points, np.linspace(-1, 1.7, 100)

    def loss(x):
        return (x + 0.3) ** 2

    def tangent(x):
        return loss(played) + 2 * (played + 0.3) * (x - played)

    axes.plot(line, loss(line), color="0.3", label="this round's loss")
    axes.plot(line, tangent(line), "--", color="tab:blue", label="its tangent: one gradient")
    axes.vlines(points, tangent(points), loss(points), color="0.7", linewidth=1)
    axes.plot(points, tangent(points), "o", color="tab:blue", label="the experts' scores")
    axes.plot(played, loss(played), "*", color="crimson", markersize=15, label="the master's point")
    axes.set(title="One round", xlabel="point", ylabel="loss", xticks=[], yticks=[])
    axes.legend()


ball = domains.l2_ball()
problem = problems.synthetic_regression(0, ball, ROUNDS)
family = mgd_jax.family(experts.ogd, domain=ball, learning_rate=RATES)
trace = mgd_jax.simulate(
    mgd_jax.mgd(family), problem, record=lambda params, state: mgd_jax.weights(state)
)
alone = mgd_jax.sweep(
    lambda rate: mgd_jax.simulate(experts.ogd(ball, rate), problem), {"rate": RATES}
)
names = [f"rate {rate:g}" for rate in RATES]
regrets = dict(zip(names, mgd_jax.regret(alone, problem), strict=True))
regrets["MGD"] = mgd_jax.regret(trace, problem)

figure, panels = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
draw_one_round(panels[0])
print(f"Regret after {ROUNDS:,} rounds")
for name, curve in regrets.items():
    print(f"{name:<14}{curve[-1]:>8.0f}")
    panels[1].plot(curve, label=name, **({"color": "black"} if name == "MGD" else {}))
panels[1].set(title="Each rate alone, and the master", xlabel="round", ylabel="regret")
panels[1].legend()
plot.weights(trace.records, panels[2], labels=names).set_title("The master's weights")
common.save(figure, options.output)
