"""The grids of rates that Ader and Sword++ run on a bounded domain."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray
from mgd_jax._numerics._square_sum import SquareSum, clip_growth
from mgd_jax.domains._base import ConvexSet, Domain, require_bounded
from mgd_jax.domains._custom import as_convex_set

MOST_EXPERTS = 17  # Enough for any horizon that an int32 holds.
ADER_GROWTH = 4 / 7
_MOST_GROWTH = 8
_LEAST_SCALE = 2**-2.5  # Half of `ogd`'s from the center of a ball, in diameters.


def checked(who: str, domain: Domain, rounds: int, gradient_bound: ArrayLike | None) -> ConvexSet:
    """Checks the arguments that both masters take."""
    convex_set = as_convex_set(domain)
    require_bounded(convex_set, who, "Pass a ball or a box that holds the optimum.")
    _checks.number(
        "rounds", rounds, "a whole number of at least 1", lambda t: t >= 1 and t % 1 == 0
    )
    _checks.positive("gradient_bound", gradient_bound, optional=True)
    return convex_set


def diameter(domain: ConvexSet, params: Tree) -> jax.Array:
    """D, which for a box depends on the shape of the params. A single point counts as 1."""
    length = domain.diameter(_tree.widen(params))
    return jnp.where(length > 0, length, 1)


def indices(rounds: int | jax.Array, growth: float = ADER_GROWTH) -> tuple[np.ndarray, AnyArray]:
    """i = 1…N, and N = ⌈½·log₂(1 + growth·T)⌉ + 1. For a T that cannot set a shape, i runs on."""
    padded = isinstance(rounds, jax.Array)
    xp = jnp if padded else np
    needed = xp.ceil(xp.log2(1 + growth * rounds) / 2) + 1
    return np.arange(1, (MOST_EXPERTS if padded else int(needed)) + 1), needed


def prior(index: np.ndarray, needed: AnyArray) -> AnyArray:
    """1/(i(i + 1)) up to N, and 0 beyond."""
    return (index <= needed) / (index * (index + 1))


def rate_scales(index: np.ndarray, needed: AnyArray) -> AnyArray:
    """The default rates times √Σ‖g‖²/D. They end where Ader's do, but begin far lower.

    Ader's least rate is five times that of `ogd`, which a stationary stream pays for.
    """
    largest = math.sqrt(7 / 2) * 2.0 ** (needed - 1)
    return _LEAST_SCALE * (largest / _LEAST_SCALE) ** ((index - 1) / (needed - 1)).clip(0, 1)


def was_outlier(norms: SquareSum, gradient: Tree) -> jax.Array:
    """Whether `norms` holds only one gradient, and this one shows that it was far too large."""
    size = _tree.norm(gradient)
    return (norms.multiple == 1) & (size > 0) & (_MOST_GROWTH**2 * size < norms.largest)


def clipped(vector: Tree, norms: SquareSum) -> Tree:
    """The vector, clipped to 8 times the largest of `norms`, which never forget an outlier."""
    size = _tree.norm(vector)
    kept = clip_growth(size, norms.largest, _MOST_GROWTH)
    return optax.tree.where(kept < size, optax.tree.scale(_tree.ratio(kept, size), vector), vector)
