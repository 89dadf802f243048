"""Two players learn a zero-sum game. With optimism they settle, and without it they cycle."""

import common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

from mgd_jax import domains, experts, regularizers

options = common.options(__doc__, "self_play.png")
ROUNDS = 100 if options.small else 1000

# What the row player pays in rock, paper, scissors for uneven stakes.
PAYOFF = jnp.array([[0, 1, -1.5], [-1, 0, 0.75], [1.5, -0.75, 0]])
EQUILIBRIUM = np.array([0.75, 1.5, 1]) / 3.25

simplex, quadratic = domains.simplex(), regularizers.quadratic()
players = {
    "OGD, rate 0.1": experts.ogd(simplex, 0.1),
    "optimistic, rate 0.1": experts.optimistic_omd(quadratic, simplex, 0.1),
    "optimistic, default": experts.optimistic_omd(quadratic, simplex),
}


def self_play(player):
    """The row player's strategy in each round."""

    def learn(gradient, strategy, state):
        updates, state = player.update(gradient, state, strategy)
        return optax.apply_updates(strategy, updates), state

    def one_round(pair, _):
        row, column = pair
        return (learn(PAYOFF @ column[0], *row), learn(-row[0] @ PAYOFF, *column)), row[0]

    even = jnp.ones(3) / 3
    return np.asarray(jax.lax.scan(one_round, ((even, player.init(even)),) * 2, length=ROUNDS)[1])


figure, (triangle, distances) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
print(f"{'':22}last distance from the equilibrium")
for name, player in players.items():
    strategies = self_play(player)
    distance = np.linalg.norm(strategies - EQUILIBRIUM, axis=1)
    print(f"{name:22}{distance[-1]:.1e}")
    triangle.plot(*(strategies @ corners).T, linewidth=0.8)
    distances.semilogy(distance, label=name)

triangle.fill(*corners.T, fill=False, color="gray")
triangle.plot(*EQUILIBRIUM @ corners, "k*")
for corner, move, side in zip(
    corners, ["rock", "paper", "scissors"], ["top", "top", "bottom"], strict=True
):
    triangle.text(*corner, move, ha="center", va=side)
triangle.set(aspect="equal", title="The row player's strategy")
triangle.set_axis_off()
distances.set(xlabel="round", title="Its distance from the equilibrium")
distances.legend()
common.save(figure, options.output)
