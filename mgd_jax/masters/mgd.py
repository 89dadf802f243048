"""Master Gradient Descent: the paper's Algorithm 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax import _checks, _tree
from mgd_jax._optimizer import optimizer
from mgd_jax._tree import Tree
from mgd_jax._types import KeyLike, Values
from mgd_jax.experts._family import Experts, families
from mgd_jax.masters import _switching, _weighing
from mgd_jax.masters._blocks import in_blocks
from mgd_jax.masters._ensemble import Ensemble, EnsembleState
from mgd_jax.masters._lean_ensemble import LeanEnsemble
from mgd_jax.meta import MetaLearner, squint

# Not a Python int, which `optax.inject_hyperparams` would add to every state that it makes.
_EVERY_ROUND = np.int32(1)


class MGDState(NamedTuple):
    """The state of `mgd`. `key_data` is None unless it samples."""

    expert_weights: jax.Array
    alive: jax.Array
    experts: EnsembleState
    meta_state: Any
    key_data: jax.Array | None


def mgd(
    experts: Experts,
    meta: MetaLearner | None = None,
    *,
    prior: Values | None = None,
    key: KeyLike | None = None,
    block: ArrayLike = _EVERY_ROUND,
    switching_cost: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Runs every expert on one gradient a round, and plays their weighted average.

    Expert i's loss is ⟨g, xⁱ⟩, with g the gradient at the played point. An expert whose
    point stops being finite gets weight 0 from then on.

    If all experts are plain optax optimizers or `experts.projected`, it goes on from the params
    that it is handed. With any other expert it ignores edits to them.

    Args:
        experts: A family, an optimizer, or a list or dict of those. A line search or L-BFGS
            cannot be one of several, since it needs the gradient at its own point.
        meta: A full-information meta-learner. The default is `meta.squint()`.
        prior: The first weights, one for each expert. The default is uniform.
        key: An int or a random key. With it, the master plays one expert drawn from
            the weights, and not their average.
        block: m. The point is held for m rounds. Then the experts and the meta-learner act once,
            on the sum of the gradients and the last round's extra arguments. Their schedules count
            blocks. A block after t rounds is at most t/10 long. With m above 1, no point of a
            closed form is kept, so memory does not grow with their number.
        switching_cost: λ, if each move of the point costs λ·‖xₜ − xₜ₋₁‖. Each expert's loss then
            includes λ times its own last move. Blocks then keep every expert's point.

    Example:
        >>> master = mgd_jax.mgd([optax.sgd(0.1), optax.sgd(0.3)])
        >>> params = jnp.zeros(2)
        >>> print(master.update(jnp.ones(2), master.init(params), params)[0])
        [-0.2 -0.2]

    Masoudian, Arabzadeh, Jafari Siavoshani, Jalali and Amouzad (2019), Adaptive Online
    Learning for Gradient-Based Optimizers.
    """
    _checks.length("block", block)
    has_blocks = isinstance(block, jax.Array) or block != 1
    _switching.check(switching_cost, key)
    is_lean = has_blocks and switching_cost is None
    ensemble = (LeanEnsemble if is_lean else Ensemble)(families(experts))
    learner = squint() if meta is None else meta
    _weighing.check_learner(learner, bandit=False)
    given_prior = _weighing.checked_prior(prior, ensemble.size)
    first_key: Any = None if key is None else _checks.random_key(key)
    traits = _weighing.master_traits(
        ensemble.families, learner, given_prior, first_key, block, switching_cost
    )

    if switching_cost is not None:
        learner = _switching.charging(learner, switching_cost)

    def begin(start: Tree) -> MGDState:
        weights = _weighing.first_weights(given_prior, ensemble.size, _tree.float_dtype(start))
        alive = jnp.ones(ensemble.size, bool)
        key_data = None if key is None else jax.random.key_data(first_key)
        return MGDState(weights, alive, ensemble.begin(start), learner.init(weights), key_data)

    def only(arm: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.where(jnp.arange(ensemble.size) == arm, 1, 0 * weights)

    def proposed(state: MGDState, point: Tree) -> Tree:
        shares = state.expert_weights
        if state.key_data is not None:  # The state does not hold the arm that was drawn.
            shares = only(ensemble.nearest(point, state.experts, shares > 0), shares)
        return ensemble.average(shares, state.experts)

    def advance(
        gradient: Tree, state: MGDState, point: Tree, **extra_args: Any
    ) -> tuple[Tree, MGDState]:
        experts = state.experts
        if ensemble.follows_edits:
            experts = ensemble.follow(point, proposed(state, point), state.expert_weights, experts)

        # Every expert gets the surrogate ⟨g, ·⟩, and its loss is that of its point.
        tangent = traits.tangent(gradient)
        losses = ensemble.losses(tangent, experts, point)
        moved = ensemble.step(gradient, experts, **extra_args)
        alive = state.alive & jnp.isfinite(losses) & ensemble.finite(moved)
        moves = {} if switching_cost is None else {"moves": ensemble.distances(experts, moved)}

        weights, meta_state = _weighing.learn(learner, losses, state.meta_state, alive, **moves)

        shares, key_data = weights, None
        if state.key_data is not None:
            key_data, draw_key = _weighing.split(state.key_data, first_key, 1)
            shares = only(_weighing.draw(draw_key, weights), weights)
        next_point, moved = ensemble.play(shares, moved, point)
        return next_point, MGDState(weights, alive, moved, meta_state, key_data)

    if has_blocks:
        return in_blocks(begin, advance, "mgd", traits, block, follows_edits=ensemble.follows_edits)
    return optimizer(
        begin, advance, "mgd", traits, proposed=proposed if ensemble.follows_edits else None
    )
