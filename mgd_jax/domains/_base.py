"""What users may assume of a domain, and what the library assumes besides."""

import abc
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._traits import Traits
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import Scalars


class Domain(Protocol):
    """A closed convex set of pytrees. Any object with these methods is one.

    It may also have `diameter(like)`: the largest Euclidean distance between two of
    its points that are shaped as `like`. Default learning rates read it, and estimate
    it from `linear_minimizer` where it is missing.
    """

    def project(self, x: Tree) -> Tree:
        """The point of the set that is nearest to `x` in Euclidean distance."""

    def contains(self, x: Tree) -> jax.Array:
        """Whether `x` is in the set, up to rounding."""

    def linear_minimizer(self, gradient: Tree) -> Tree:
        """A point of the set with the least inner product with `gradient`."""


class ConvexSet(abc.ABC):
    """A `Domain` with the geometry that experts need.

    A projection has two halves. `locate` solves for a few scalars, and `place` applies
    them to each coordinate. A closed form keeps the scalars of its start, and so has
    the projected start each round without storing it or solving again.

    Methods with a loop are jitted, or each call outside `jit` would compile it anew.
    """

    constrains = True
    sums_to_one = False

    def traits(self, label: str) -> Traits:
        """The traits of an optimizer whose points stay in this set."""
        return Traits(label, self, self.constrains)

    @abc.abstractmethod
    def contains(self, x: Tree) -> jax.Array:
        """Whether `x` is in the set, up to rounding."""

    @abc.abstractmethod
    def linear_minimizer(self, gradient: Tree) -> Tree:
        """A point of the set with the least inner product with `gradient`."""

    @abc.abstractmethod
    def diameter(self, like: Tree) -> jax.Array:
        """The largest Euclidean distance between two points shaped as `like`."""

    @abc.abstractmethod
    def max_distance(self, x: Tree) -> jax.Array:
        """The largest Euclidean distance from `x` to a point of the set."""

    @abc.abstractmethod
    def extent(self, like: Tree) -> jax.Array:
        """The largest magnitude that a coordinate takes in the set."""

    @abc.abstractmethod
    def inradius(self, like: Tree) -> jax.Array:
        """The radius of the largest ball in the set, within the set's plane if it is flat."""

    @abc.abstractmethod
    def inset(self, x: Tree, margin: jax.Array) -> Tree:
        """The nearest point to `x` around which the set holds a ball of radius `margin`."""

    @abc.abstractmethod
    def place(self, x: Tree, multipliers: Scalars) -> Tree:
        """The projection of `x`, given what `locate` found for it."""

    @abc.abstractmethod
    def project_diagonal(self, x: Tree, metric: Tree) -> Tree:
        """The point y of the set that minimizes Σ metric·(y − x)², for metric ≥ 0."""

    @abc.abstractmethod
    def project_full(self, x: jax.Array, metric: jax.Array, near: Tree) -> jax.Array:
        """The point y of the set that minimizes (y − x)ᵀ·metric·(y − x).

        `x` is outside the set, and it and y are flat. `near` is a point of the set, as a
        tree, to search from.
        """

    def tangent(self, gradient: Tree) -> Tree:
        """The part of a gradient that tells points of the set apart."""
        return _tree.centered(gradient) if self.sums_to_one else gradient

    def locate(self, x: Tree) -> Scalars:
        """The Lagrange multipliers of the projection of `x`."""
        return None

    def project(self, x: Tree) -> Tree:
        """The point of the set that is nearest to `x` in Euclidean distance."""
        x = _tree.widen(x)
        return self.place(x, self.locate(x))

    def solvable(self, metric: Tree) -> Tree:
        """Raises a diagonal metric's least entries to what `project_diagonal` solves."""
        return normalize_metric(metric, jnp.finfo(_tree.float_dtype(metric)).eps ** 2)

    @property
    def bounded(self) -> bool:
        """False if the set is known to be unbounded."""
        return True


def require_bounded(domain: ConvexSet, who: str, remedy: str) -> None:
    """Raises an error unless the domain has a finite diameter."""
    if not domain.bounded:
        raise ValueError(f"{who} needs the size of the domain, but {domain} is unbounded. {remedy}")


def locate_start(domain: ConvexSet, start: Tree) -> tuple[jax.Array, Scalars]:
    """The scalars from which `first_point` rebuilds the first point."""
    return domain.contains(start), domain.locate(start)


def first_point(domain: ConvexSet, start: Tree, scalars: Scalars = None) -> Tree:
    """`start` if it is in the domain, with its exact zeros, or else its projection."""
    inside, multipliers = locate_start(domain, start) if scalars is None else scalars
    return optax.tree.where(inside, start, domain.place(start, multipliers))


def normalize_metric(metric: Tree, floor: ArrayLike) -> Tree:
    """Scales a diagonal metric to a largest entry of 1 and a least of `floor`."""
    top = _tree.largest(metric)
    return jax.tree.map(lambda m: jnp.maximum(_tree.ratio(m, top, 1), floor), metric)


def relative_tolerance(x: Tree) -> float:
    """The relative error that `contains` allows, more for half-precision leaves."""
    dtypes = [jnp.result_type(leaf, 1.0) for leaf in jax.tree.leaves(x)]
    return max([1e-5, *(2 * float(jnp.finfo(dtype).eps) for dtype in dtypes)])


def broadcast_to_leaves(name: str, value: Tree, like: Tree) -> Tree:
    """Gives a number, or a prefix of the tree `like`, one entry for each leaf of it.

    The entries broadcast against the leaves, and have their dtype.
    """

    def fit(part: ArrayLike, leaf: jax.Array) -> jax.Array:
        part = jnp.asarray(part, leaf.dtype)
        return jnp.broadcast_to(part, leaf.shape) if part.ndim else part

    if not jax.tree.leaves(like):  # As when `optax.tree_map_params` calls `init`.
        return like
    try:
        if isinstance(like, jax.Array):
            return fit(value, like)  # A list of numbers is an array here, not a tree.
        return jax.tree.map(fit, jax.tree.broadcast(value, like), like)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} has shapes {jax.tree.map(np.shape, value)}, which do not fit params "
            f"of shapes {jax.tree.map(np.shape, like)}. Pass a number, or a tree shaped "
            "like the params."
        ) from error


def check_numbers(name: str, value: Tree, *, infinite: bool) -> None:
    """Requires a tree of numbers without NaN, and without infinities unless allowed."""
    leaves = jax.tree.leaves(value)
    if _checks.is_traced(leaves):
        return
    try:
        arrays = [np.asarray(leaf, float) for leaf in leaves]
    except (TypeError, ValueError):
        arrays = []
    if not arrays or any(np.any(np.isnan(a) if infinite else ~np.isfinite(a)) for a in arrays):
        kind = "number (infinite for no bound)" if infinite else "finite number"
        raise ValueError(f"{name} is {value!r}. Pass a {kind}, or a tree of them.")
