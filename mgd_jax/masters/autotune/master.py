"""MGD over a grid of learning rates, at the cost of one optimizer."""

import contextlib
import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _checks, _tree
from mgd_jax._core._optimizer import optimizer
from mgd_jax._core._traits import Need, Traits, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, ExtraArgs, Values
from mgd_jax.experts._family import Experts, families
from mgd_jax.masters._prior import first_weights
from mgd_jax.masters.autotune import _directions
from mgd_jax.masters.autotune._state import TunerState, require_current
from mgd_jax.masters.autotune._tuner import Tuner
from mgd_jax.meta import MetaLearner, scaled_hedge
from mgd_jax.meta._calling import check_learner

_DEFAULT_RATES = np.logspace(-10, 2, 25)
_BOLD_RATE = 5e-3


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


def _not_differentiated(*args: object, **kwargs: object) -> NoReturn:
    raise NotImplementedError


def _steps(
    base: optax.GradientTransformationExtraArgs,
    gradient: Tree,
    state: optax.OptState,
    point: Tree,
    direction: Tree | None,
    extra_args: ExtraArgs,
) -> tuple[Tree, Tree, optax.OptState]:
    """The base's update, its derivative in the params along `direction`, and the base's state.

    The derivative is 0 for a base that has none, or that calls the loss, which may have none.
    """
    if direction is not None:
        safe = {k: _not_differentiated if callable(v) else v for k, v in extra_args.items()}
        update = functools.partial(base.update, gradient, state, **safe)
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            return jax.jvp(update, (point,), (direction,), has_aux=True)
    step, state = base.update(gradient, state, point, **extra_args)
    return step, optax.tree.zeros_like(step), state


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
    updates u of one optimizer at rate 1. So a meta-learner can weigh a whole grid by one ⟨g, Δ⟩.
    As its mean rate goes from η to η′, the leaf moves by (η′ − η)·Δ + η′·u.

    It goes on from the params that it is handed. A leaf with a zero gradient or update learns
    nothing and moves only by η·u. `mgd_jax.learning_rate` reads the rates.

    Args:
        optimizers: One optax optimizer or a list, each built with learning rate 1, or with a
            schedule that peaks at 1. Its update must be its learning rate times something.
        learning_rates: The grid. The default has two rates a decade, from 1e-10 to 100. If a
            leaf's first two updates have a coordinate above 1, as SGD's may, its default grid is
            divided by the largest, so that its first steps are no longer than Adam's. Later
            ones are cut to ten times that.
        meta: A full-information meta-learner. The default is `meta.scaled_hedge()`.
        prior: A weight for each rate of the first optimizer, then of the second, and so
            on. The default, ∝ 1/(1 + (η/0.005)²), makes larger rates earn their place.
        per_leaf: False gives one rate for the whole model.
        exact: True gives plain MGD, whose convex guarantee holds if the optimizer does not read
            the params. It drops the safeguards against weight decay, corrupt batches, a schedule
            that has ended, and leaves with little evidence of their own.

    Example:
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
    learner = scaled_hedge() if meta is None else meta
    check_learner(learner, bandit=False)
    if prior is None:
        prior = (1 / (1 + (grid / _BOLD_RATE) ** 2))[np.tile(np.arange(len(grid)), len(bases))]
    _checks.prior(prior, len(bases) * len(grid))
    tuner = Tuner(grid, learner, learning_rates is None, exact)

    def begin(start: Tree) -> TunerState:
        optimizer_states = tuple(base.init(start) for base in bases)
        traits = list(map(traits_of, given, optimizer_states))
        if any(each.constrained for each in traits):  # Inside a chain, only its state tells.
            _refuse_constraint()
        if any(Need.TWO_POINTS in each.needs for each in traits):
            raise TypeError(
                "optimizers holds optax.lookahead, whose update is not its rate times something. "
                "Write optax.lookahead(autotune(optax.adam(1.0)), ...), or pass a family to mgd."
            )
        weights = first_weights(prior, len(bases) * len(grid), start)
        rows = max(len(jax.tree.leaves(start)), 1) if per_leaf else 1
        directions = (optax.tree.zeros_like(start),) * len(bases)
        return TunerState(start, directions, optimizer_states, tuner.begin(weights, rows))

    def advance(
        gradient: Tree, state: TunerState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, TunerState]:
        require_current(state)
        structure = _tree.structure(point)
        if not structure.num_leaves:
            return point, state
        stepped = [
            _steps(base, gradient, own, point, None if exact else delta, extra_args)
            for base, own, delta in zip(
                bases, state.optimizer_states, state.directions, strict=True
            )
        ]
        steps, drifts, optimizer_states = zip(*stepped, strict=True)
        leaves = _directions.by_leaf(
            gradient, point, state.last_point, state.directions, steps, drifts
        )

        leaves, slopes, step_sizes = _directions.measure(leaves, state.tuning.rates)
        tuning, move = tuner.learn(slopes, step_sizes, state.tuning)

        points, directions = zip(*_directions.move(leaves, move), strict=True)
        directions = tuple(map(structure.unflatten, zip(*directions, strict=True)))
        next_point = structure.unflatten(points)
        return next_point, TunerState(next_point, directions, optimizer_states, tuning)

    def proposed(state: TunerState, point: Tree) -> Tree:
        require_current(state)
        return state.last_point

    return optimizer(begin, advance, Traits("autotune"), proposed=proposed, shows_nan=True)
