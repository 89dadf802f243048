"""Fast Master Gradient Descent: the paper's Algorithm 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mgd_jax import _checks, _tree
from mgd_jax._optimizer import optimizer
from mgd_jax._tree import Tree
from mgd_jax._types import KeyLike, Values
from mgd_jax.experts._family import Experts
from mgd_jax.experts._history import Histories, History, read
from mgd_jax.masters import _weighing
from mgd_jax.masters._arms import Arms
from mgd_jax.meta import BanditLearner, gbpa


class FMGDState(NamedTuple):
    """The state of `fmgd`. `arm` is the expert whose point is being played."""

    expert_weights: jax.Array
    alive: jax.Array
    arm: jax.Array
    start: Tree
    history: History | Histories
    constants: tuple[Any, ...]
    mean_point: Tree
    meta_state: Any
    key_data: jax.Array


def fmgd(
    experts: Experts,
    key: KeyLike,
    meta: BanditLearner | None = None,
    *,
    prior: Values | None = None,
    num_observed: int = 1,
) -> optax.GradientTransformationExtraArgs:
    """Draws one expert a round from the weights, and evaluates only that one.

    A change of expert is a jump, so under a default learner it stays with one as long as the
    weights allow. Under a learner with a rate or a bound, each draw is independent.

    It keeps one history and a few scalars for each expert. An expert whose point turns
    out not to be finite gets weight 0 from then on, and the last point is played again.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        experts: As for `mgd`, but each must have a closed form.
        key: An int or a random key.
        meta: A bandit meta-learner. The default is `meta.gbpa()`.
        prior: The first weights, one for each expert. The default is uniform.
        num_observed: m, from 1 to K. Each round also scores m − 1 other experts, drawn
            uniformly, so it costs m evaluations. From 2 on, the default learner judges an expert by
            those looks, and need not play it.

    Example:
        >>> domain = domains.simplex()
        >>> problem = problems.synthetic_regression(0, domain, rounds=100)
        >>> master = mgd_jax.fmgd(experts.regularizer_grid(domain), key=0)
        >>> print(domain.contains(mgd_jax.simulate(master, problem).params))
        True

    Masoudian, Arabzadeh, Jafari Siavoshani, Jalali and Amouzad (2019), Adaptive Online
    Learning for Gradient-Based Optimizers.
    """
    arms, first_key = Arms(experts, num_observed), _checks.random_key(key)
    learner = gbpa() if meta is None else meta
    _weighing.check_learner(learner, bandit=True)
    given_prior = _weighing.checked_prior(prior, arms.size)
    traits = _weighing.master_traits(arms.families, learner, given_prior, first_key, num_observed)

    def begin(start: Tree) -> FMGDState:
        weights = _weighing.first_weights(given_prior, arms.size, _tree.float_dtype(start))
        key_data, draw_key = _weighing.split(jax.random.key_data(first_key), first_key, 1)
        return FMGDState(
            expert_weights=weights,
            alive=jnp.ones(arms.size, bool),
            arm=_weighing.draw(draw_key, weights),
            start=start,
            history=arms.recorder.begin(start),
            constants=arms.prepare(start),
            mean_point=start,
            meta_state=learner.init(weights),
            key_data=key_data,
        )

    def frame(gradient: Tree, mean_point: Tree) -> tuple[Tree, Tree, jax.Array]:
        """The g and the origin of the losses ⟨g, x − origin⟩, and the mean point's loss."""
        if not getattr(learner, "relative", False):
            return gradient, None, _tree.dot(gradient, mean_point)
        tangent = traits.tangent(gradient)
        return tangent, mean_point, jnp.zeros((), _tree.float_dtype(gradient))

    def next_law(state: FMGDState, weights: jax.Array) -> jax.Array:
        if not getattr(learner, "stays", False):
            return weights
        # With no looks, other arms must be played now and then, or a poor one could stay for good.
        refresh = (num_observed == 1) / (2 * jnp.sqrt(read(state.history).rounds + 1.0))
        return _weighing.staying(state.arm, state.expert_weights, weights, refresh).astype(
            weights.dtype
        )

    def advance(
        gradient: Tree, state: FMGDState, point: Tree, **extra_args: Any
    ) -> tuple[Tree, FMGDState]:
        key_data, observe_key, meta_key, draw_key = _weighing.split(state.key_data, first_key, 3)

        # The loss of the arm that was played, and of any others observed.
        past = state.start, state.history, state.constants
        tangent, origin, baseline = frame(gradient, state.mean_point)
        seen, losses = arms.observe(observe_key, tangent, origin, point, state.arm, *past)
        alive = arms.survivors(state.alive, seen, jnp.isfinite(losses))

        # The meta-learner estimates all K losses from those, and reweighs.
        weights, meta_state = _weighing.learn(
            learner, losses, state.meta_state, alive, arms=seen, key=meta_key, baseline=baseline
        )

        # Draw the next arm, and evaluate its closed form.
        history = arms.recorder.extend(state.history, gradient)
        arm = _weighing.draw(draw_key, next_law(state, weights))
        proposal = arms.evaluate(arm, state.start, history, state.constants)

        # An arm that proves not to be finite is dropped, and the last point stands.
        finite = _tree.is_finite(proposal)
        alive = arms.survivors(alive, arm, finite)
        next_point = optax.tree.where(finite | ~jnp.any(alive), proposal, point)

        shift = optax.tree.sub(point, state.mean_point)
        return next_point, state._replace(
            expert_weights=_weighing.among_living(weights, alive),
            alive=alive,
            arm=arm,
            history=history,
            mean_point=optax.tree.add_scale(state.mean_point, 1 / read(history).rounds, shift),
            meta_state=meta_state,
            key_data=key_data,
        )

    return optimizer(begin, advance, "fmgd", traits)
