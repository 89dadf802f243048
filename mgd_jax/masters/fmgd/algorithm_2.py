"""The paper's Algorithm 2, and the layer that drops an arm whose point is not finite."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, MetaState, Scalars
from mgd_jax._numerics import _draws
from mgd_jax.experts._history import Record, read
from mgd_jax.masters._prior import first_weights
from mgd_jax.masters.fmgd._arms import Arms, ClosedFormInputs
from mgd_jax.masters.fmgd._observer import Observer, next_mean
from mgd_jax.masters.fmgd._staying import Transition
from mgd_jax.meta import BanditLearner
from mgd_jax.meta._calling import among_living, reweigh


class FMGDState(NamedTuple):
    """The state of `fmgd`.

    `arm` is the expert whose point is being played. `mean_point` averages the points played, and
    its loss is the baseline from which the arms' losses are measured.
    """

    expert_weights: jax.Array
    alive: jax.Array
    arm: jax.Array
    start: Tree
    history: Record
    constants: tuple[Scalars, ...]
    mean_point: Tree
    meta_state: MetaState
    key_data: jax.Array


Advance: TypeAlias = Callable[[Tree, FMGDState, Tree], tuple[Tree, FMGDState]]


def first_state(
    arms: Arms, learner: BanditLearner, prior: AnyArray | None, key: jax.Array, start: Tree
) -> FMGDState:
    """The state before the first round, with an arm drawn from the prior."""
    weights = first_weights(prior, arms.size, start)
    key_data, draw_key = _draws.split(jax.random.key_data(key), key, 1)
    return FMGDState(
        expert_weights=weights,
        alive=jnp.ones(arms.size, bool),
        arm=_draws.draw(draw_key, weights),
        start=start,
        history=arms.recorder.begin(start),
        constants=arms.prepare(start),
        mean_point=start,
        meta_state=learner.init(weights),
        key_data=key_data,
    )


def algorithm_2(
    arms: Arms, learner: BanditLearner, observer: Observer, transition: Transition, key: jax.Array
) -> Advance:
    """A round of FMGD, from the gradient at the played point to the next point."""

    def advance(gradient: Tree, state: FMGDState, point: Tree) -> tuple[Tree, FMGDState]:
        key_data, observe_key, meta_key, draw_key = _draws.split(state.key_data, key, 3)
        inputs = ClosedFormInputs(state.start, state.history, state.constants)

        # The loss of the arm that was played is the surrogate ⟨g, x⟩. Others may be observed too.
        observed, losses, baseline = observer(
            observe_key, gradient, point, state.arm, state.mean_point, inputs
        )
        alive = arms.survivors(state.alive, observed, jnp.isfinite(losses))
        # The meta-learner estimates all K losses from those, and gives the next weights.
        weights, meta_state = reweigh(
            learner, losses, state.meta_state, alive, arms=observed, key=meta_key, baseline=baseline
        )
        # Draw the next arm from them. It may be coupled to the last, where the paper draws afresh.
        arm = _draws.draw(
            draw_key, transition(state.arm, state.expert_weights, weights, read(inputs.history))
        )
        # Evaluate its closed form Υ on all gradients so far.
        inputs = inputs._replace(history=arms.recorder.extend(inputs.history, gradient))
        mean_point = next_mean(state.mean_point, point, read(inputs.history))
        state = FMGDState(weights, alive, arm, *inputs, mean_point, meta_state, key_data)
        return arms.evaluate(arm, inputs), state

    return advance


def dropping_failed_arms(advance: Advance, arms: Arms) -> Advance:
    """An arm whose point proves not to be finite loses its weight, and the last point stands."""

    def guarded(gradient: Tree, state: FMGDState, point: Tree) -> tuple[Tree, FMGDState]:
        proposal, state = advance(gradient, state, point)
        finite = _tree.is_finite(proposal)
        alive = arms.survivors(state.alive, state.arm, finite)
        state = state._replace(
            expert_weights=among_living(state.expert_weights, alive), alive=alive
        )
        return optax.tree.where(finite | ~jnp.any(alive), proposal, point), state

    return guarded
