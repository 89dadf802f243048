"""Checks to run on your own expert, regularizer or meta-learner.

They need the `testing` extra. Each raises `AssertionError` with the broken property.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _checks, _tree
from mgd_jax._core._traits import Need, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import KeyLike
from mgd_jax.domains import Domain
from mgd_jax.experts._history import Recorder
from mgd_jax.experts._rules import ClosedForm
from mgd_jax.meta import BanditLearner, MetaLearner
from mgd_jax.regularizers import Regularizer

chex = _checks.extra("chex", "testing")

__all__ = ["check_closed_form", "check_expert", "check_meta_learner", "check_regularizer"]

#: What a step shows, such as a point, and the state behind it.
Carry: TypeAlias = tuple[Tree, optax.OptState]
Step: TypeAlias = Callable[[Tree, Carry], Carry]


@contextlib.contextmanager
def _requires(quality: str) -> Iterator[None]:
    try:
        yield
    except (AssertionError, jax.errors.JAXTypeError) as error:
        raise AssertionError(f"Expected {quality}.\n{error}") from error


def _plain(tree: Tree) -> Tree:
    return optax.tree.unwrap_random_key_data(jax.tree.map(jnp.asarray, tree))


def _assert_close(actual: Tree, expected: Tree, tolerance: float) -> None:
    chex.assert_trees_all_close(_plain(actual), _plain(expected), rtol=tolerance, atol=tolerance)


def _normal_trees(key: KeyLike, like: Tree, count: int) -> list[Tree]:
    keys = jax.random.split(_checks.random_key(key), count)
    return [optax.tree.random_like(each, like) for each in keys]


def _check_steps(
    begin: Callable[[], Carry], step: Step, inputs: list[Tree], tolerance: float
) -> list[Tree]:
    """Checks `step(input, carry) -> carry`, and returns what each step shows."""
    first = begin()
    with _requires("a pure init: the same state from the same input"):
        chex.assert_trees_all_equal(_plain(begin()), _plain(first))
    with _requires("a pure update: the same result twice, and its input unchanged"):
        before = jax.tree.map(np.array, _plain(first))
        eager = step(inputs[0], first)
        chex.assert_trees_all_equal(_plain(step(inputs[0], first)), _plain(eager))
        chex.assert_trees_all_equal(jax.tree.map(np.array, _plain(first)), before)
    with _requires("a state whose shapes and dtypes never change"):
        chex.assert_trees_all_equal_shapes_and_dtypes(_plain(eager), _plain(first))

    traces: list[None] = []

    @jax.jit
    def compiled(value: Tree, carry: Carry) -> Carry:
        traces.append(None)
        return step(value, carry)

    with _requires("the same result under jit"):
        carries = list(itertools.accumulate(inputs, lambda c, v: compiled(v, c), initial=first))
        _assert_close(carries[1], eager, tolerance)
    with _requires("one compile: init must not return weakly typed scalars"):
        chex.assert_equal(len(traces), 1)
    with _requires("the same result under vmap"):
        stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(inputs, carries, strict=False))
        expected = jax.tree.map(lambda *leaves: jnp.stack(leaves), *carries[1:])
        _assert_close(jax.jit(jax.vmap(step))(*stack), expected, tolerance)
    visible = [carry[0] for carry in carries[1:]]
    with _requires("finite results from finite input"):
        chex.assert_tree_all_finite(visible)
    return visible


def check_expert(
    expert: optax.GradientTransformation,
    params: Tree,
    domain: Domain | None = None,
    *,
    rounds: int = 10,
    key: KeyLike = 0,
    tolerance: float = 1e-4,
) -> None:
    """Checks an optimizer on random gradients, or `zeroth_order` on their linear losses.

    It must be pure, keep its shapes and dtypes, compile once, and give the same result
    under `jit` and `vmap`. If it has a closed form, that must give its points.

    Args:
        expert: Any optax optimizer, a master too.
        params: The first point.
        domain: If given, every later point must lie in it.
        rounds: How many gradients to try.
        key: The seed of the gradients.
        tolerance: How far results that should be equal may differ.

    Examples:
        >>> ball = domains.l2_ball()
        >>> mgd_jax.testing.check_expert(experts.ogd(ball), jnp.zeros(3), ball)
    """
    params = _tree.fresh(params)

    def step(gradient: Tree, carry: Carry) -> Carry:
        loss, feedback = functools.partial(_tree.dot, gradient), {}
        if Need.VALUES in traits_of(expert, carry[1]).needs:
            feedback = {"value": loss(carry[0]), "value_fn": loss}
        updates, state = expert.update(gradient, carry[1], carry[0], **feedback)
        with _requires("updates with the gradient's shapes and dtypes"):
            chex.assert_trees_all_equal_shapes_and_dtypes(updates, gradient)
        return optax.apply_updates(carry[0], updates), state

    gradients = _normal_trees(key, params, rounds)
    points = _check_steps(lambda: (params, expert.init(params)), step, gradients, tolerance)
    if domain is not None:
        _check_inside(domain, points)
    rule = traits_of(expert).rule
    if isinstance(rule, ClosedForm):
        start = _tree.widen(params)
        constants, evaluate = rule.prepare(start)[1], jax.jit(rule.evaluate)
        recorder = Recorder([rule.centered])
        histories = itertools.accumulate(gradients, recorder.extend, initial=recorder.begin(start))
        with _requires("a closed form equal to the iterated update"):
            evaluated = [evaluate(start, history, constants) for history in list(histories)[1:]]
            _assert_close(evaluated, points, tolerance)


def _check_inside(domain: Domain, points: list[Tree]) -> None:
    for index, point in enumerate(points):
        if not domain.contains(point):
            raise AssertionError(f"Expected points in the domain, but point {index} is {point}.")


def check_closed_form(
    closed: optax.GradientTransformation,
    iterated: optax.GradientTransformation,
    params: Tree,
    *,
    rounds: int = 10,
    key: KeyLike = 0,
    tolerance: float = 1e-4,
) -> None:
    """Checks that a closed-form expert plays the points of the update it stands for.

    Args:
        closed: An expert with a closed form.
        iterated: The same algorithm, as any optax optimizer.
        params: The first point.
        rounds: As for `check_expert`.
        key: As for `check_expert`.
        tolerance: As for `check_expert`.

    Examples:
        >>> closed = experts.closed_form(lambda x, history: x - 0.1 * history.gradient_sum)
        >>> mgd_jax.testing.check_closed_form(closed, optax.sgd(0.1), jnp.zeros(3))
    """
    if not isinstance(traits_of(closed).rule, ClosedForm):
        raise AssertionError("Expected an expert with a closed form; see experts.closed_form.")

    def points(expert: optax.GradientTransformation) -> Iterator[Tree]:
        point, state, update = params, expert.init(params), jax.jit(expert.update)
        for gradient in _normal_trees(key, params, rounds):
            updates, state = update(gradient, state, point)
            yield (point := optax.apply_updates(point, updates))

    with _requires("a closed form equal to the iterated update"):
        _assert_close(list(points(closed)), list(points(iterated)), tolerance)


def check_regularizer(
    regularizer: Regularizer,
    domain: Domain,
    like: Tree,
    *,
    draws: int = 8,
    key: KeyLike = 0,
    tolerance: float = 1e-4,
) -> None:
    """Checks a regularizer's four methods against each other, on random dual points.

    `to_primal` must be pure, the same under `jit` and `vmap`, in the domain, and
    optimal. `to_dual` must be the gradient of `value`, and `divergence` their remainder.

    Args:
        regularizer: What to check.
        domain: Where to project.
        like: A tree with the shapes of the points.
        draws: How many dual points to try.
        key: The seed of the dual points.
        tolerance: As for `check_expert`.

    Examples:
        >>> mgd_jax.testing.check_regularizer(
        ...     regularizers.hypentropy(0.5), domains.simplex(), jnp.zeros(3)
        ... )
    """
    like = _tree.fresh(like)
    thetas = _normal_trees(key, like, draws)
    points = _check_steps(
        lambda: (like, ()),
        lambda theta, _: (regularizer.to_primal(theta, domain), ()),
        thetas,
        tolerance,
    )
    _check_inside(domain, points)
    middle = jax.tree.map(lambda *leaves: sum(leaves) / draws, *points)
    slope = regularizer.to_dual(middle)
    with _requires("to_dual to be the gradient of value"):
        _assert_close(slope, jax.grad(regularizer.value)(middle), tolerance)

    def objective(x: Tree, theta: Tree) -> jax.Array:
        return regularizer.value(x) - _tree.dot(theta, x)

    for theta, point in zip(thetas, points, strict=True):
        with _requires("divergence to be φ(x) − φ(y) − ⟨∇φ(y), x − y⟩"):
            remainder = objective(point, slope) - objective(middle, slope)
            _assert_close(regularizer.divergence(point, middle), remainder, tolerance)
        with _requires("to_primal to minimize φ(x) − ⟨θ, x⟩"):
            # At the minimum, a short projected gradient step goes nowhere.
            descent = optax.tree.sub(theta, regularizer.to_dual(point))
            moved = domain.project(optax.tree.add_scale(point, 0.1, descent))
            _assert_close(moved, point, tolerance)


def check_meta_learner(
    learner: MetaLearner,
    num_experts: int = 4,
    *,
    rounds: int = 10,
    key: KeyLike = 0,
    tolerance: float = 1e-4,
) -> None:
    """Checks a meta-learner on random losses in [0, 1], as a bandit if it is one.

    It must pass the checks of `check_expert`, ignore a keyword that it does not know,
    and give weights on the simplex.

    Args:
        learner: What to check.
        num_experts: How many experts to weigh.
        rounds: As for `check_expert`.
        key: The seed of the losses and the arms.
        tolerance: As for `check_expert`.

    Examples:
        >>> mgd_jax.testing.check_meta_learner(meta.hedge(0.5))
    """
    prior = jnp.ones(num_experts) / num_experts

    def step(round_key: jax.Array, carry: Carry) -> Carry:
        loss_key, arm_key, own_key = jax.random.split(round_key, 3)
        losses, keywords = (jax.random.uniform(loss_key, prior.shape), {"not_a_keyword": 0})
        if isinstance(learner, BanditLearner):
            arms = jax.random.choice(arm_key, num_experts, (1,), p=carry[0])
            losses, keywords = losses[arms], keywords | {"arms": arms, "key": own_key}
        try:
            return learner.update(losses, carry[1], **keywords)
        except TypeError as error:
            if "keyword" not in str(error):
                raise
            raise AssertionError(f"Expected unknown keywords to be ignored.\n{error}") from error

    keys = list(jax.random.split(_checks.random_key(key), rounds))
    weights = np.array(_check_steps(lambda: (prior, learner.init(prior)), step, keys, tolerance))
    with _requires("weights on the simplex"):
        np.testing.assert_array_less(-tolerance, weights)
        np.testing.assert_allclose(weights.sum(axis=1), 1, atol=tolerance)
