"""Ader, which tracks a moving optimum."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax import _checks, _tree
from mgd_jax._optimizer import Optimizer
from mgd_jax._tree import Tree
from mgd_jax.domains._base import Domain, require_bounded
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.experts._family import family
from mgd_jax.experts.mirror_descent import ogd, scaled_ogd
from mgd_jax.masters.mgd import mgd
from mgd_jax.meta import adahedge, hedge

_MOST_EXPERTS = 17  # Enough for any horizon that an int32 holds.


def ader(
    domain: Domain, rounds: int, gradient_bound: ArrayLike | None = None
) -> optax.GradientTransformationExtraArgs:
    """MGD over gradient descent at doubling rates, for low dynamic regret.

    Expert i = 1…N has the rate 2^(i−1)·(D/G)·√(7/(2T)) and the prior
    (1 + 1/N)/(i(i + 1)), with N = ⌈½·log₂(1 + 4T/7)⌉ + 1 and D the diameter. Hedge
    runs at the rate √(2/(TG²D²)).

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        domain: A bounded domain.
        rounds: The horizon T. As a JAX array it cannot set N, so the master then has
            17 experts, and those past N have weight 0.
        gradient_bound: G ≥ ‖g‖. Without it, √Σ‖g‖² so far stands in for G·√T, and
            AdaHedge for Hedge.

    Example:
        >>> master = mgd_jax.ader(domains.l2_ball(), rounds=5)
        >>> print(mgd_jax.weights(master.init(jnp.zeros(3))))
        [0.75 0.25]

    Zhang, Lu and Zhou (2018), Adaptive Online Learning in Dynamic Environments.
    """
    convex_set = as_convex_set(domain)
    require_bounded(convex_set, "ader", "Pass a ball or a box that holds the optimum.")
    _checks.number(
        "rounds", rounds, "a whole number of at least 1", lambda t: t >= 1 and t % 1 == 0
    )
    _checks.positive("gradient_bound", gradient_bound, optional=True)

    padded = isinstance(rounds, jax.Array)
    xp: Any = jnp if padded else np
    needed = xp.ceil(xp.log2(1 + 4 / 7 * rounds) / 2) + 1
    index = np.arange(1, (_MOST_EXPERTS if padded else int(needed)) + 1)
    prior = (index <= needed) / (index * (index + 1))

    def master(params: Tree) -> optax.GradientTransformationExtraArgs:
        # The diameter of a box depends on the shape of the params.
        diameter = convex_set.diameter(_tree.widen(params))
        diameter = jnp.where(diameter > 0, diameter, 1)
        strides = diameter * 2.0 ** (index - 1) * math.sqrt(7 / 2)
        if gradient_bound is None:
            return mgd(family(scaled_ogd, domain=domain, stride=strides), adahedge(), prior=prior)
        unit = gradient_bound * xp.sqrt(rounds)
        experts = family(ogd, domain=domain, learning_rate=strides / unit)
        return mgd(experts, hedge(math.sqrt(2) / (unit * diameter)), prior=prior)

    def update(updates: Tree, state: Any, params: Tree = None, **extra_args: Any) -> Any:
        return master(updates).update(updates, state, params, **extra_args)

    made = Optimizer(lambda params: master(params).init(params), update)
    made.label, made.traits = "ader", convex_set.traits(rounds, gradient_bound)
    return made
