"""Ader, which tracks a moving optimum."""

import math

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _tree
from mgd_jax._core._traits import Optimizer
from mgd_jax._core._tree import Tree
from mgd_jax.domains._base import ConvexSet, Domain
from mgd_jax.experts._family import family
from mgd_jax.experts.mirror_descent import ogd, scaled_ogd
from mgd_jax.masters.drifting import _grids
from mgd_jax.masters.mgd import _switching
from mgd_jax.masters.mgd.algorithm_1 import MGDState
from mgd_jax.masters.mgd.master import mgd
from mgd_jax.meta import MetaLearner, adahedge, fixed_share, hedge


def _scream(
    diameter: jax.Array, rounds: int, bound: ArrayLike, cost: ArrayLike
) -> tuple[ArrayLike, MetaLearner]:
    """The least rate over D, and a Hedge that keeps each loss at the rate of its own round."""
    scale = (2 / ((2 * cost + bound) * (cost + bound))) ** 0.5 / diameter
    learner = fixed_share(lambda count: scale / jnp.sqrt(count + 1.0), 0.0)
    return (bound * (cost + bound) * rounds) ** -0.5, learner


def _without_outliers(domain: ConvexSet, gradient: Tree, state: MGDState) -> tuple[Tree, MGDState]:
    """Clips an outlier, or forgets one that came first. All experts have the same sums."""
    (members,), tangent = state.experts.members, domain.tangent(_tree.widen(gradient))
    norms = members.gradient_norms
    was_outlier = _grids.was_outlier(_tree.take(norms, 0), tangent)
    norms = optax.tree.where(was_outlier, optax.tree.zeros_like(norms), norms)
    experts = state.experts._replace(members=(members._replace(gradient_norms=norms),))
    clipped = _grids.clipped(tangent, _tree.take(norms, 0))
    is_float = jnp.issubdtype(jnp.result_type(*jax.tree.leaves(gradient)), jnp.floating)
    clipped = _tree.cast_like(clipped, gradient) if is_float else clipped
    return clipped, state._replace(experts=experts)


def ader(
    domain: Domain,
    rounds: int,
    gradient_bound: ArrayLike | None = None,
    *,
    switching_cost: ArrayLike | None = None,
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
        gradient_bound: G ≥ ‖g‖. Without it, √Σ‖g‖² so far stands in for G·√T, the same N rates
            spread down to half that of `experts.ogd`, and AdaHedge stands in for Hedge. A gradient
            is then clipped to eight times the largest before it.
        switching_cost: λ, as for `mgd`, which makes this Scream. With G, its rates double from
            D/√(G(λ + G)T), and round t's loss counts at the rate √(2/((2λ + G)(λ + G)D²t)).
            Without G the rates stay, and for λ far above ‖g‖ even the least is too high.

    Examples:
        >>> master = mgd_jax.ader(domains.l2_ball(), rounds=5)
        >>> print(mgd_jax.weights(master.init(jnp.zeros(3))))
        [0.75 0.25]

    Zhang, Lu and Zhou (2018), Adaptive Online Learning in Dynamic Environments. Zhao, Wang and Zhou
    (2022), Non-stationary Online Learning with Memory and Non-stochastic Control.
    """
    convex_set = _grids.checked("ader", domain, rounds, gradient_bound)
    _switching.check(switching_cost, None)
    is_scream = switching_cost is not None and gradient_bound is not None
    index, needed = _grids.indices(rounds, 2 if is_scream else _grids.ADER_GROWTH)
    prior = _grids.prior(index, needed)

    def master(params: Tree) -> optax.GradientTransformationExtraArgs:
        diameter = _grids.diameter(convex_set, params)
        if gradient_bound is None:
            experts = family(
                scaled_ogd, domain=domain, rate_scale=diameter * _grids.rate_scales(index, needed)
            )
            return mgd(experts, adahedge(), prior=prior, switching_cost=switching_cost)
        if switching_cost is None:
            unit = gradient_bound * rounds**0.5
            least, learner = math.sqrt(7 / 2) / unit, hedge(math.sqrt(2) / (unit * diameter))
        else:
            least, learner = _scream(diameter, rounds, gradient_bound, switching_cost)
        experts = family(ogd, domain=domain, learning_rate=diameter * least * 2.0 ** (index - 1))
        return mgd(experts, learner, prior=prior, switching_cost=switching_cost)

    def update(
        updates: Tree, state: MGDState, params: Tree = None, **extra_args: object
    ) -> tuple[Tree, MGDState]:
        if gradient_bound is None and jax.tree.leaves(params):
            updates, state = _without_outliers(convex_set, updates, state)
        return master(updates).update(updates, state, params, **extra_args)

    made = Optimizer(lambda params: master(params).init(params), update)
    return made.telling(convex_set.traits("ader"))
