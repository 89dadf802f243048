"""Problems drawn from a random key."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._compiling._cache import Compiled
from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import KeyLike
from mgd_jax.domains import Domain
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.problems._problem import Problem
from mgd_jax.problems._supervised import nearest_to_origin, squared_loss


def _shape(rounds: int, dimension: int) -> tuple[int, int]:
    return _checks.count("rounds", rounds), _checks.count("dimension", dimension)


@functools.lru_cache(maxsize=32)
def _compiled(draw: Callable[..., Tree], size: Hashable) -> Compiled[Tree]:
    """One program for a draw of this size, where JAX would compile each operation."""
    return Compiled(functools.partial(draw, size))


def _truth(dimension: int, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A point of the unit ball, and a key for the rest."""
    truth_key, data_key = jax.random.split(key)
    return jax.random.ball(truth_key, dimension), data_key


def _noisy_linear(
    shape: tuple[int, int], key: jax.Array, truth: jax.Array, noise: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    feature_key, noise_key = jax.random.split(key)
    features = jax.random.truncated_normal(feature_key, -1.0, 1.0, shape)
    signal = features @ truth if truth.ndim == 1 else jnp.vecdot(features, truth)
    return features, signal + noise * jax.random.normal(noise_key, shape[:1])


def synthetic_regression(
    key: KeyLike, domain: Domain, rounds: int = 10_000, dimension: int = 20
) -> Problem:
    """The paper's experiment: linear regression with the squared loss.

    Features are standard normal, cut off at ±1. The target is ⟨w, x⟩ plus standard
    normal noise, with w uniform in the unit ball whatever the domain.

    Args:
        key: An int or a random key.
        domain: The set to compare against.
        rounds: How many examples to draw.
        dimension: How many features each has.

    Examples:
        >>> problems.synthetic_regression(0, domains.l2_ball(), rounds=50).data[0].shape
        (50, 20)
    """
    shape = _shape(rounds, dimension)
    truth, data_key = _compiled(_truth, shape[1])(_checks.random_key(key))
    data = _compiled(_noisy_linear, shape)(data_key, truth, 1)
    return Problem(squared_loss, data, nearest_to_origin(domain, shape[1:], float), domain)


def _circle(key: jax.Array, shape: tuple[int, int], turns: ArrayLike) -> jax.Array:
    plane = jax.random.orthogonal(key, 2, m=max(shape[1], 2))[:, : shape[1]]
    angles = 2 * jnp.pi * turns * jnp.arange(shape[0]) / shape[0]
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1) @ plane


def _jumps(key: jax.Array, shape: tuple[int, int], stages: Any) -> jax.Array:
    rounds, dimension = shape
    if np.ndim(stages):
        lengths = np.array([_checks.count("Each entry of stages", length) for length in stages])
    else:
        count = _checks.count("stages", stages)
        lengths = np.diff(np.arange(count + 1) * rounds // count)
    if lengths.sum() != rounds or not lengths.all():
        raise ValueError(
            f"stages is {stages}, which does not divide up {rounds} rounds. Pass a count of at "
            "most that, or lengths that add up to it."
        )
    points = jax.random.normal(key, (len(lengths), dimension))
    points /= jnp.linalg.norm(points, axis=1, keepdims=True)
    return points[np.repeat(np.arange(len(lengths)), lengths)]


def drifting_regression(
    key: KeyLike,
    domain: Domain,
    rounds: int = 10_000,
    dimension: int = 20,
    *,
    turns: ArrayLike = 3.0,
    noise: ArrayLike = 0.5,
    stages: int | Sequence[int] | None = None,
) -> Problem:
    """Linear regression whose true weights move. They are the problem's `optima`.

    They go round a random great circle of the unit sphere, or with `stages` jump between its random
    points. Either way they are projected on the domain.

    Args:
        key: An int or a random key.
        domain: The set that holds the optima.
        rounds: How many examples to draw.
        dimension: How many features each has.
        turns: How many times the weights go round.
        noise: The standard deviation of the noise in the targets.
        stages: How many equally long stages there are, or a list of their lengths. It overrides
            `turns`.

    Examples:
        >>> problems.drifting_regression(0, domains.l2_ball(), 50, 3).optima.shape
        (50, 3)
    """
    shape = _shape(rounds, dimension)
    _checks.non_negative("turns", turns)
    _checks.non_negative("noise", noise)
    path_key, data_key = jax.random.split(_checks.random_key(key))
    path = _circle(path_key, shape, turns) if stages is None else _jumps(path_key, shape, stages)
    optima = jax.vmap(as_convex_set(domain).project)(path)
    data = _compiled(_noisy_linear, shape)(data_key, optima, noise)
    start = nearest_to_origin(domain, shape[1:], float)
    return Problem(squared_loss, data, start, domain, optima)


def _linear_loss(params: jax.Array, gradient: jax.Array) -> jax.Array:
    return _tree.dot(gradient, params)


def lower_bound(
    key: KeyLike,
    domain: Domain,
    rounds: int = 10_000,
    dimension: int = 20,
    *,
    gradient_bound: ArrayLike = 1.0,
) -> Problem:
    """The Main Lemma's instance, on which no learner beats regret of order √T.

    Each loss is ⟨v, x⟩, with v uniform among the 2d vectors ±G·eᵢ. Every learner's
    expected loss is 0, so on a ball of radius r its expected regret is r·E‖Σv‖.

    Args:
        key: An int or a random key.
        domain: The set to compare against.
        rounds: How many losses to draw.
        dimension: d.
        gradient_bound: G.

    Examples:
        >>> problem = problems.lower_bound(0, domains.l2_ball(), 3, 5)
        >>> print(jnp.abs(problem.data).sum(axis=1))
        [1. 1. 1.]
    """
    shape = _shape(rounds, dimension)
    _checks.positive("gradient_bound", gradient_bound)
    axis_key, sign_key = jax.random.split(_checks.random_key(key))
    axes = jax.nn.one_hot(jax.random.randint(axis_key, shape[:1], 0, shape[1]), shape[1])
    data = gradient_bound * jax.random.rademacher(sign_key, (shape[0], 1)) * axes
    return Problem(_linear_loss, data, nearest_to_origin(domain, shape[1:], float), domain)
