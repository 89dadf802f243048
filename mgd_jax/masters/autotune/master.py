"""MGD over a grid of learning rates, at the cost of one optimizer."""

import math
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _checks, _tree
from mgd_jax._core._optimizer import optimizer
from mgd_jax._core._traits import Need, Optimizer, Traits, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, Values
from mgd_jax.experts._family import Experts, families
from mgd_jax.masters._prior import checked_prior, first_weights
from mgd_jax.masters.autotune import _leaves, _rule
from mgd_jax.masters.autotune._state import (
    AnchorState,
    init_high_precision,
    require_current,
    restore_high_precision,
    store_high_precision,
)
from mgd_jax.masters.autotune._tuner import Tuner
from mgd_jax.meta import MetaLearner, scaled_hedge
from mgd_jax.meta._calling import check_learner

_DEFAULT_RATES = np.logspace(-10, 2, 25)
_PRIOR_ETA = 5e-3


def _checked_rates(learning_rates: Values) -> AnyArray:
    rates = (jnp if _checks.is_traced(learning_rates) else np).asarray(learning_rates)
    if rates.ndim != 1 or rates.size == 0:
        raise ValueError(
            f"learning_rates has shape {rates.shape}. Pass a vector of positive rates."
        )
    if not _checks.is_traced(rates):
        for index, rate in enumerate(rates):
            _checks.positive(f"learning_rates[{index}]", rate)
    return rates * 1.0


def _refuse_constraint() -> NoReturn:
    raise TypeError(
        "optimizers holds an expert or master with a domain, whose steps autotune would scale out "
        "of it. Write experts.projected(autotune(optax.adam(1.0)), domain), or pass a family of "
        "experts to mgd."
    )


def autotune(
    optimizers: Experts,
    learning_rates: Values | None = None,
    *,
    meta: MetaLearner | None = None,
    prior: Values | None = None,
    per_leaf: bool = True,
    exact: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer with no learning rate to pick. It finds one for each leaf of the params.

    Experts that differ only in their rate η all stand on one line, a + ηΔ, where Δ adds up the
    updates u of one optimizer at rate 1. So one slope ⟨g, Δ⟩ tells whether a higher rate would
    have done better. As the rate goes from η to η′, the leaf moves by (η′ − η)·Δ + η′·u.

    It goes on from the params that it is handed, and reads Δ from them, so it holds under whatever
    is chained after it. A leaf with a zero gradient or update learns nothing and moves only by
    η·u. `mgd_jax.learning_rate` reads the rates.

    Args:
        optimizers: One optax optimizer or a list, each built with learning rate 1, or with a
            schedule that peaks at 1. Its update must be its learning rate times something.
        learning_rates: The grid. The default has two rates a decade, from 1e-10 to 100. If a
            leaf's first two updates are longer than Adam's, as SGD's may be, its default grid is
            divided to match. Its steps are also clipped to a share of the leaf's own size. A grid
            of yours is neither divided nor clipped.
        meta: A full-information meta-learner to weigh the grid. Without one, the rate moves by
            the rule in the manual, and the weight is on the two rates around it. With
            `exact=True` the default is `meta.scaled_hedge()`.
        prior: A weight for each rate of the first optimizer, then of the second, and so on. The
            run starts at its mean, and the rule keeps within the rates that have any. By default
            it starts at 0.003, or for a meta-learner from weights ∝ 1/(1 + (η/0.005)²).
        per_leaf: False gives one rate for the whole model.
        exact: True gives plain MGD, whose convex guarantee holds if the optimizer does not read
            the params. It has none of the limits that networks need, and Δ ignores what is
            chained after it.

    Examples:
        >>> problem = problems.synthetic_regression(0, domains.unconstrained(), 500)
        >>> trace = mgd_jax.simulate(mgd_jax.autotune(optax.adam(1.0)), problem)
        >>> print(1e-4 < mgd_jax.learning_rate(trace.state) < 1e-1)
        True
    """
    given = [base for found in families(optimizers, "optimizers") for base in found]
    if any(traits_of(base).constrained for base in given):
        _refuse_constraint()
    bases = list(map(optax.with_extra_args_support, given))
    grid = _checked_rates(_DEFAULT_RATES if learning_rates is None else learning_rates)
    learner = scaled_hedge() if meta is None and exact else meta
    shape = len(bases), len(grid)
    if learner is not None:
        check_learner(learner, bandit=False)
        if prior is None:
            prior = (1 / (1 + (grid / _PRIOR_ETA) ** 2))[np.tile(np.arange(len(grid)), len(bases))]
    start_weights = checked_prior(prior, math.prod(shape))
    allowed = np.ones(shape, bool) if start_weights is None else start_weights.reshape(shape) > 0
    tuner = Tuner(grid, learner, allowed, learning_rates is None, exact)

    def begin(start: Tree) -> AnchorState:
        optimizer_states = tuple(base.init(start) for base in bases)
        traits = list(map(traits_of, given, optimizer_states))
        if any(each.constrained for each in traits):  # Inside a chain, only its state tells.
            _refuse_constraint()
        if any(Need.TWO_POINTS in each.needs for each in traits):
            raise TypeError(
                "optimizers holds optax.lookahead, whose update is not its rate times something. "
                "Write optax.lookahead(autotune(optax.adam(1.0)), ...), or pass a family to mgd."
            )
        if start_weights is None:
            rates = jnp.full(len(bases), _rule.FIRST_RATE / len(bases), _tree.float_dtype(start))
            weights = tuner.weights_for(rates)
        else:
            weights = first_weights(start_weights, math.prod(shape), start)
        tuning = tuner.begin(weights, max(len(jax.tree.leaves(start)), 1) if per_leaf else 1)
        stored = len(bases) if exact or len(bases) > 1 else 0
        directions = (optax.tree.zeros_like(start),) * stored
        return AnchorState(None if exact else start, directions, optimizer_states, tuning, None)

    def advance(
        gradient: Tree, state: AnchorState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, AnchorState]:
        require_current(state)
        structure = _tree.structure(point)
        if not structure.num_leaves:
            return point, state
        stepped = [
            base.update(gradient, own, point, **extra_args)
            for base, own in zip(bases, state.optimizer_states, strict=True)
        ]
        steps, optimizer_states = zip(*stepped, strict=True)
        leaves = _leaves.by_leaf(gradient, point, state.anchor, state.directions, steps)
        leaves = _leaves.move_anchors(leaves, _rule.anchor_rates(state.tuning))

        stats = _leaves.measure(leaves, state.tuning.rates)
        largest_steps = _leaves.largest_steps(leaves) if exact else None
        tuning, move = tuner.learn(stats, largest_steps, state.tuning)

        points, directions = zip(*_leaves.move(leaves, move), strict=True)
        next_point = structure.unflatten(points)
        return next_point, AnchorState(
            anchor=None if exact else structure.unflatten(leaf.anchor for leaf in leaves),
            directions=tuple(map(structure.unflatten, zip(*directions, strict=True))),
            optimizer_states=optimizer_states,
            tuning=tuning,
            digits=store_high_precision(state.digits, next_point),
        )

    def proposed(state: AnchorState, point: Tree) -> Tree:
        require_current(state)
        return restore_high_precision(state.digits, point)

    def init(params: Tree) -> AnchorState:
        return widened.init(params)._replace(digits=init_high_precision(params))

    widened = optimizer(begin, advance, Traits("autotune"), proposed=proposed, shows_nan=True)
    return Optimizer(init, widened.update).telling(Traits("autotune"))
