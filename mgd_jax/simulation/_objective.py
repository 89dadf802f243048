"""A problem's total loss, as the searches for its minimum see it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.problems import Problem

_MOST_ELEMENTS = 2**22


class Iterate(NamedTuple):
    """A point, and what is known there.

    Attributes:
        point: A point of the domain.
        loss: The total loss.
        gradient: The gradient of the total loss.
        gap: The Frank–Wolfe gap, which is infinite on an unbounded domain.
        magnitude: The sum of the losses' absolute values.
        rounding: About how far rounding may have moved `loss`.
    """

    point: Tree
    loss: jax.Array
    gradient: Tree
    gap: jax.Array
    magnitude: jax.Array
    rounding: jax.Array


class Solution(NamedTuple):
    """What the searches hand on to each other.

    Attributes:
        best: The best point so far.
        lower_bound: No point of the domain has a lower loss.
        estimate: How much lower the least loss may be, to judge by the curvature.
        first_magnitude: The sum of the losses' absolute values at the start.
    """

    best: Iterate
    lower_bound: jax.Array
    estimate: jax.Array
    first_magnitude: jax.Array

    @property
    def negligible(self) -> jax.Array:
        """A loss that counts as 0, which that of separable classes only ever nears.

        On raw columns, the loss at the start can well be 1e18 times the least.
        """
        return 1e-25 * self.first_magnitude

    @property
    def gap(self) -> jax.Array:
        """A bound on how much lower the least loss is."""
        return jnp.maximum(self.best.loss - self.lower_bound, self.best.rounding)

    @property
    def suboptimality(self) -> jax.Array:
        """An estimate of how much lower the least loss is. The gap can be far too cautious."""
        return jnp.fmin(self.gap, self.estimate)

    def is_within(self, share: float) -> jax.Array:
        """Whether the suboptimality is down to rounding, or to this share of the loss."""
        best = self.best
        return self.suboptimality <= 3 * best.rounding + share * best.magnitude + self.negligible


def lower_bound_from(iterate: Iterate) -> jax.Array:
    """The lower bound on the least loss that convexity gives."""
    return jnp.nan_to_num(
        iterate.loss - iterate.gap - iterate.rounding, nan=-jnp.inf, neginf=-jnp.inf
    )


def losses_at(problem: Problem, params: Tree) -> jax.Array:
    """Each round's loss at one fixed point, at float32 or wider."""
    return _tree.widen(jax.vmap(problem.loss, (None, 0))(params, problem.data))


def evaluate(problem: Problem, point: Tree) -> Iterate:
    """Evaluates the total loss."""

    def total(x: Tree) -> tuple[jax.Array, jax.Array]:
        losses = losses_at(problem, x).astype(_tree.float_dtype(x))
        return jnp.sum(losses), jnp.sum(jnp.abs(losses))

    (loss, magnitude), gradient = jax.value_and_grad(total, has_aux=True)(point)
    vertex = as_convex_set(problem.domain).linear_minimizer(gradient)
    gap = _tree.dot(gradient, optax.tree.sub(point, vertex))
    sensitivity = _tree.l1_norm(optax.tree.mul(gradient, point))
    rounding = 4 * jnp.finfo(loss.dtype).eps * (magnitude + sensitivity)
    return Iterate(point, loss, gradient, jnp.where(gap == gap, gap, jnp.inf), magnitude, rounding)


def sum_over_rounds(function: Callable[[Tree], Tree], problem: Problem, width: int) -> Tree:
    """Σ function(example), where each term has about `width` elements, in bounded memory.

    XLA adds the terms as a tree, which loses less precision than a matrix product does.
    """
    chunks, rest = divmod(problem.rounds, size := max(_MOST_ELEMENTS // width, 32))

    def add(stack: Tree) -> Tree:
        return jax.tree.map(lambda terms: jnp.sum(terms, axis=0), stack)

    def part(examples: Tree) -> Tree:
        return add(jax.vmap(function)(examples))

    last = part(jax.tree.map(lambda array: array[problem.rounds - rest :], problem.data))
    if not chunks:
        return last
    whole = jax.tree.map(
        lambda array: array[: chunks * size].reshape(chunks, size, *array.shape[1:]), problem.data
    )
    return optax.tree.add(add(jax.lax.map(part, whole)), last)


def gradient_moments(problem: Problem, point: Tree) -> tuple[Tree, Tree]:
    """Σg and Σg² over the rounds, in each coordinate. The second shows each one's scale."""

    def moments(example: Tree) -> tuple[Tree, Tree]:
        gradient = jax.grad(problem.loss)(point, example)
        return gradient, optax.tree.mul(gradient, gradient)

    return sum_over_rounds(moments, problem, _tree.size(point))
