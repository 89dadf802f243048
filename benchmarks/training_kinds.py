"""Training that is not supervised learning, for networks.py.

Each function takes an optimizer, a key and a number of steps, and returns a final loss.
"""

import dataclasses
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from network_tasks import Habit
from sklearn.datasets import load_breast_cancer


class Network(nn.Module):
    """Two hidden layers of 64 units."""

    outputs: int
    activation: Callable = nn.tanh

    @nn.compact
    def __call__(self, values):
        for _ in range(2):
            values = self.activation(nn.Dense(64)(values))
        return nn.Dense(self.outputs)(values)


def descend(optimizer, loss, carry, batches):
    """The params and state after a step on each batch."""

    def step(carry, batch):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, carry, batches)[0]


def fit(optimizer, loss, start, key, steps):
    """The params after `steps` steps on `loss(params, key)`."""
    carry = start, optimizer.init(start)
    return descend(optimizer, loss, carry, jax.random.split(key, steps))[0]


def temporal_differences(optimizer, key, steps, side=12, discount=0.95):
    """TD(0) on a random walk in a square. The loss is the squared error of its values."""
    cells = np.indices((side, side)).reshape(2, -1).T
    moves = np.clip(cells[:, None] + [(0, 1), (0, -1), (1, 0), (-1, 0)], 0, side - 1)
    successors, places = moves @ [side, 1], 2 * cells / (side - 1) - 1
    rewards = 0.5 + np.sin(3 * places[:, 0]) * np.cos(2 * places[:, 1])
    chances = np.eye(side**2)[successors].mean(axis=1)
    truth = np.linalg.solve(np.eye(side**2) - discount * chances, rewards)
    successors, places, rewards = map(jnp.asarray, (successors, places, rewards))
    model, (first, key) = Network(1, nn.relu), jax.random.split(key)

    def loss(params, key):
        here, move = jnp.divmod(jax.random.randint(key, (32,), 0, successors.size), 4)
        later = model.apply(params, places[successors[here, move]])[:, 0]
        target = rewards[here] + discount * jax.lax.stop_gradient(later)
        return jnp.mean((model.apply(params, places[here])[:, 0] - target) ** 2)

    params = fit(optimizer, loss, model.init(first, places), key, steps)
    return jnp.mean((model.apply(params, places)[:, 0] - truth) ** 2)


def physics(optimizer, key, steps):
    """A network solves u″ + u = f on ±1. The loss is its own, on a grid."""
    model, (first, key) = Network(1), jax.random.split(key)

    def solution(x):
        return jnp.sin(jnp.pi * x) + 0.2 * jnp.sin(3 * jnp.pi * x)

    def residual(params, points):
        def error(x):
            return model.apply(params, x[:, None])[:, 0] - solution(x)

        def derivative(function):
            return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

        inside = derivative(derivative(error))(points) + error(points)
        return jnp.mean(inside**2) + 10 * jnp.mean(error(jnp.array([-1.0, 1.0])) ** 2)

    def loss(params, key):
        return residual(params, jax.random.uniform(key, (32,), minval=-1))

    params = fit(optimizer, loss, model.init(first, jnp.zeros((1, 1))), key, steps)
    return residual(params, jnp.linspace(-1, 1, 500))


def variational(optimizer, key, steps):
    """A Gaussian posterior for logistic regression, from one draw a step. The loss is −ELBO."""
    features, labels = load_breast_cancer(return_X_y=True)
    features = np.c_[(features - features.mean(0)) / features.std(0), np.ones(len(labels))]
    size = features.shape[1]

    def loss(params, key):
        spreads = jnp.exp(params["log spreads"])
        factor = jnp.tril(params["factor"], -1) + jnp.diag(spreads)
        logits = features @ (params["mean"] + factor @ jax.random.normal(key, (size,)))
        divergence = (jnp.sum(factor**2) + jnp.sum(params["mean"] ** 2) - size) / 2
        misfit = optax.sigmoid_binary_cross_entropy(logits, labels).sum()
        return misfit + divergence - params["log spreads"].sum()

    zeros = jnp.zeros(size)
    start = {"mean": zeros, "log spreads": zeros - 2, "factor": jnp.zeros((size, size))}
    params = fit(optimizer, loss, start, key, steps)
    return jax.vmap(loss, (None, 0))(params, jax.random.split(jax.random.key(0), 2000)).mean()


def push(carts, actions):
    """Barto, Sutton and Anderson's cart and pole, 20 ms on, and whether each has fallen."""
    _, speed, angle, spin = carts.T
    shove = (20 * actions - 10 + 0.05 * spin**2 * jnp.sin(angle)) / 1.1
    lever = 0.5 * (4 / 3 - 0.1 * jnp.cos(angle) ** 2 / 1.1)
    turn = (9.8 * jnp.sin(angle) - jnp.cos(angle) * shove) / lever
    carts += 0.02 * jnp.stack([speed, shove - 0.05 * turn * jnp.cos(angle) / 1.1, spin, turn], 1)
    return carts, (jnp.abs(carts[:, 0]) > 2.4) | (jnp.abs(carts[:, 2]) > 0.2095)


def cart_pole(optimizer, key, steps, count=8, length=64):
    """PPO, with 16 steps on each batch of play. The loss is the falls in 1,000 moves, over all."""
    actor, critic = Network(2), Network(1)

    def fresh(key):
        return jax.random.uniform(key, (count, 4), minval=-0.05, maxval=0.05)

    def judge(params, carts):
        logits = jax.nn.log_softmax(actor.apply(params[0], carts))
        return logits, critic.apply(params[1], carts)[..., 0]

    def play(params, carts, key):
        def move(carts, keys):
            logits, values = judge(params, carts)
            actions = jax.random.categorical(keys[0], logits)
            moved, fell = push(carts, actions)
            moved = jnp.where(fell[:, None], fresh(keys[1]), moved)
            surprises = 1 + 0.99 * ~fell * judge(params, moved)[1] - values
            return moved, (carts, actions, logits, values, surprises, fell)

        def discounted(later, now):
            return (now[0] + 0.99 * 0.95 * ~now[1] * later,) * 2

        carts, played = jax.lax.scan(move, carts, jax.random.split(key, (length, 2)))
        gains = jax.lax.scan(discounted, jnp.zeros(count), played[4:], reverse=True)[1]
        return carts, (*played[:4], gains), played[5].mean()

    def loss(params, batch):
        carts, actions, old_logits, old_values, gains = batch
        logits, values = judge(params, carts)
        ratios = jnp.exp(jnp.take_along_axis(logits - old_logits, actions[:, None], 1)[:, 0])
        scaled = (gains - gains.mean()) / (gains.std() + 1e-8)
        policy = -jnp.minimum(ratios * scaled, ratios.clip(0.8, 1.2) * scaled).mean()
        entropy = -jnp.sum(jnp.exp(logits) * logits, axis=1).mean()
        return policy + 0.25 * jnp.mean((values - old_values - gains) ** 2) - 0.01 * entropy

    def iterate(carry, keys):
        carts, played, falls = play(carry[0][0], carry[1], keys[0])
        orders = jax.vmap(jax.random.permutation, (0, None))(keys[1:], count * length)
        rows = orders.reshape(16, -1)
        batches = [part.reshape(count * length, *part.shape[2:])[rows] for part in played]
        return (descend(optimizer, loss, carry[0], batches), carts), falls

    keys = jax.random.split(key, 4)
    carts = fresh(keys[0])
    params = actor.init(keys[1], carts), critic.init(keys[2], carts)
    carry = (params, optimizer.init(params)), carts
    return (
        1000 * jax.lax.scan(iterate, carry, jax.random.split(keys[3], (steps // 16, 5)))[1].mean()
    )


DECAYING, STEADY = Habit(weight_decay=0.0), Habit(weight_decay=0.0, decays=False)


@dataclasses.dataclass(frozen=True)
class Kind:
    """One of the functions above, with its length and schedule. All are noisy."""

    name: str
    train: Callable = dataclasses.field(repr=False)
    steps: int
    habit: Habit = DECAYING

    def inputs(self, folders):
        return None

    def final_loss(self, optimizer, seed, inputs):
        return self.train(optimizer, jax.random.key(seed), self.steps)


KINDS = [
    Kind("TD learning", temporal_differences, 3000),
    Kind("PPO on cart-pole", cart_pole, 1280, STEADY),
    Kind("physics-informed network", physics, 3000),
    Kind("variational inference", variational, 3000),
]
