"""The regret bounds, each with the learning rate that achieves it.

They are the paper's, with its misprints corrected, for convex losses on a bounded
domain. `rounds` may be an array, which gives a curve. A meta-learner's bound is for a
uniform prior and losses in [0, 1]; given a `loss_bound` F, it is for losses in [−F, F],
and the rate is the one to pass along with that `loss_bound`. In the formulas T is `rounds`, K is
`num_experts` and G is `gradient_bound`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree

__all__ = [
    "Bound",
    "ader",
    "best_regularizer",
    "exp3",
    "fmgd",
    "gbpa",
    "hedge",
    "mgd",
    "mirror_descent",
    "squint",
]


class Bound(NamedTuple):
    """A bound on the regret after T rounds, and the constant rate that achieves it.

    Attributes:
        regret: The bound.
        learning_rate: The constant learning rate that achieves the bound.
    """

    regret: jax.Array
    learning_rate: jax.Array


def _at_least(name: str, value: ArrayLike, least: float) -> jax.Array:
    if not _checks.is_traced(value) and not np.all(np.asarray(value, float) >= least):
        raise ValueError(f"{name} is {value}. Pass numbers of at least {least}.")
    return jnp.asarray(value, float)


def _balanced(cost: ArrayLike, growth: ArrayLike, loss_bound: ArrayLike | None = None) -> Bound:
    """The least value of cost/η + growth·η, and where it is taken."""
    regret = 2 * jnp.sqrt(cost) * jnp.sqrt(growth)
    return Bound(_width(loss_bound) * regret, jnp.sqrt(cost) / jnp.sqrt(growth))


def _width(loss_bound: ArrayLike | None) -> jax.Array:
    _checks.positive("loss_bound", loss_bound, optional=True)
    return jnp.asarray(1 if loss_bound is None else 2 * loss_bound)


def mirror_descent(
    rounds: ArrayLike,
    gradient_bound: ArrayLike,
    divergence: ArrayLike,
    strong_convexity: ArrayLike = 1.0,
) -> Bound:
    """G·√(2DT/ρ), at the rate √(2ρD/T)/G, for the lazy form and the agile.

    Args:
        rounds: T.
        gradient_bound: G, in the dual norm.
        divergence: D, the largest divergence from the start to a point of the domain.
        strong_convexity: ρ, the regularizer's strong convexity in the primal norm.

    Examples:
        >>> print(*bounds.mirror_descent(100, 1.0, 0.5))
        10.0 0.1
    """
    _checks.positive("gradient_bound", gradient_bound)
    _checks.positive("divergence", divergence)
    _checks.positive("strong_convexity", strong_convexity)
    growth = _at_least("rounds", rounds, 1) * gradient_bound**2 / (2 * strong_convexity)
    return _balanced(jnp.asarray(divergence, float), growth)


def hedge(rounds: ArrayLike, num_experts: ArrayLike, loss_bound: ArrayLike | None = None) -> Bound:
    """2·√(T·ln K), at the rate √(ln K/T)."""
    cost = jnp.log(_at_least("num_experts", num_experts, 1))
    return _balanced(cost, _at_least("rounds", rounds, 1), loss_bound)


def squint(
    rounds: ArrayLike,
    num_experts: ArrayLike,
    loss_bound: ArrayLike | None = None,
    *,
    variance: ArrayLike | None = None,
) -> Bound:
    """ln K/η + ηV, at η = min(√(ln K/V), ½). That is 2·√(V·ln K) unless V is small.

    `variance` is V, a bound on the expert's Σr² that holds when η is used. T always is.
    """
    total = _at_least("rounds", rounds, 1)
    total = total if variance is None else _at_least("variance", variance, 0)
    cost = jnp.log(_at_least("num_experts", num_experts, 1))
    rate = jnp.minimum(jnp.sqrt(_tree.ratio(cost, total, 1)), 0.5)
    return Bound(_width(loss_bound) * (_tree.ratio(cost, rate) + rate * total), rate)


def gbpa(
    rounds: ArrayLike,
    num_experts: ArrayLike,
    loss_bound: ArrayLike | None = None,
    *,
    alpha: ArrayLike = 0.5,
) -> Bound:
    """The least (K^(1−α) − 1)/((1 − α)·η) + η·K^α·T/(2α), a bound in expectation.

    For α = ½ it is below the 4·√(KT) that the paper rounds it up to.
    """
    _checks.number("alpha", alpha, "a number in (0, 1]", lambda x: 0 < x <= 1)
    size = _at_least("num_experts", num_experts, 1)
    cost = _tree.ratio(jnp.expm1((1 - alpha) * jnp.log(size)), 1 - alpha, jnp.log(size))
    return _balanced(cost, size**alpha * _at_least("rounds", rounds, 1) / (2 * alpha), loss_bound)


def exp3(rounds: ArrayLike, num_experts: ArrayLike, loss_bound: ArrayLike | None = None) -> Bound:
    """√(2·KT·ln K) in expectation, at the rate √(2·ln K/(KT))."""
    return gbpa(rounds, num_experts, loss_bound, alpha=1.0)


def _plus(bound: Bound, expert_regret: ArrayLike) -> Bound:
    return bound._replace(regret=bound.regret + expert_regret)


def mgd(
    rounds: ArrayLike,
    num_experts: ArrayLike,
    loss_bound: ArrayLike,
    expert_regret: ArrayLike = 0.0,
    *,
    block: ArrayLike = 1,
) -> Bound:
    """4F·√(mT·ln K) more than any expert, with Squint or Hedge at the rate √(m·ln K/T).

    Args:
        rounds: T.
        num_experts: K.
        loss_bound: F, a bound on |⟨g, x⟩| over the domain.
        expert_regret: That expert's regret on the master's gradients, or a bound on it.
        block: m, the longest block. A block is one round whose bound is m·F, so pass that to the
            meta-learner as its `loss_bound`. An expert sees gradients of up to m·G.
    """
    length = _at_least("block", block, 1)
    _checks.positive("loss_bound", loss_bound)
    # A block of n ≤ m rounds adds at most (n/m)² to the variance, however the blocks grow.
    bound = squint(
        rounds, num_experts, loss_bound, variance=_at_least("rounds", rounds, 1) / length
    )
    return _plus(bound._replace(regret=length * bound.regret), expert_regret)


def fmgd(
    rounds: ArrayLike,
    num_experts: ArrayLike,
    loss_bound: ArrayLike,
    expert_regret: ArrayLike = 0.0,
    *,
    alpha: ArrayLike = 0.5,
) -> Bound:
    """2F times the bound of `gbpa` more than any expert, in expectation.

    The arguments are those of `mgd`. For α = ½ it is below the paper's 8F·√(KT).
    """
    return _plus(gbpa(rounds, num_experts, loss_bound, alpha=alpha), expert_regret)


def best_regularizer(
    rounds: ArrayLike,
    num_experts: ArrayLike,
    loss_bound: ArrayLike,
    gradient_bound: ArrayLike,
    divergence: ArrayLike,
    strong_convexity: ArrayLike = 1.0,
    *,
    bandit: bool = False,
) -> Bound:
    """The bound of `mgd`, or with `bandit` of `fmgd`, over lazy mirror descent.

    The last three numbers describe any one of the regularizers, as in `mirror_descent`,
    which also gives that expert's rate. The rate here is the meta-learner's.
    """
    expert = mirror_descent(rounds, gradient_bound, divergence, strong_convexity)
    master: Any = fmgd if bandit else mgd
    return master(rounds, num_experts, loss_bound, expert.regret)


def ader(
    rounds: ArrayLike, gradient_bound: ArrayLike, diameter: ArrayLike, path_length: ArrayLike
) -> Bound:
    """Ader's dynamic regret against comparators that travel a distance P.

    It is ¾G·√(2T(7D² + 4DP)) + ½GD·√(2T)·(1 + 2·ln(k + 1)), with
    k = ⌊½·log₂(1 + 4P/(7D))⌋ + 1. The rate is Hedge's, which `mgd_jax.ader` sets itself.

    Zhang, Lu and Zhou (2018), Adaptive Online Learning in Dynamic Environments.
    """
    _checks.positive("gradient_bound", gradient_bound)
    _checks.positive("diameter", diameter)
    stretch = 1 + 4 * _at_least("path_length", path_length, 0) / (7 * diameter)
    unit = jnp.sqrt(2 * _at_least("rounds", rounds, 1)) * gradient_bound * diameter
    index = jnp.floor(jnp.log2(stretch) / 2) + 1
    return Bound(unit * (0.75 * jnp.sqrt(7 * stretch) + 0.5 + jnp.log1p(index)), 2 / unit)
