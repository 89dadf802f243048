"""Seeded streams for the linear learner, and a compiled pass over one."""

import functools

import jax
import numpy as np

SLOPES, INTERCEPT, NOISE = np.array([1.0, -2.0, 0.5, 3.0]), 5.0, 0.3


def numbers(length, seed=0):
    """Three normal columns and a rare indicator, and targets with the variance NOISE²."""
    random = np.random.default_rng(seed)
    rows = random.standard_normal((length, 4))
    rows[:, 3] = random.random(length) < 0.1
    return rows, rows @ SLOPES + INTERCEPT + NOISE * random.standard_normal(length)


def labels(length, classes, seed=0):
    """Such rows, labels drawn from a softmax, and its chances."""
    random, rows = np.random.default_rng(seed + 1), numbers(length, seed)[0]
    logits = rows @ np.linspace(-SLOPES, SLOPES, classes).T + np.sin(np.arange(classes))
    chances = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    return rows, np.argmax(logits + random.gumbel(size=logits.shape), axis=1), chances


@functools.partial(jax.jit, static_argnums=0)
def learn(learner, state, rows, targets, weights=None):
    """The last state, and each row's prediction."""

    def advance(state, part):
        row, target, weight = part
        return learner.update(row, target, state, 1.0 if weight is None else weight)[::-1]

    return jax.lax.scan(advance, state, (rows, targets, weights))
