"""`mgd`, which wraps Algorithm 1 in the layers that its arguments ask for."""

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks
from mgd_jax._core._optimizer import optimizer
from mgd_jax._core._types import KeyLike, Values
from mgd_jax.experts._family import Experts, families
from mgd_jax.masters._prior import checked_prior
from mgd_jax.masters.mgd import _switching
from mgd_jax.masters.mgd._blocks import in_blocks
from mgd_jax.masters.mgd._edits import following_edits
from mgd_jax.masters.mgd._ensemble import Ensemble
from mgd_jax.masters.mgd._lean_ensemble import LeanEnsemble
from mgd_jax.masters.mgd._sampling import sampling
from mgd_jax.masters.mgd.algorithm_1 import algorithm_1
from mgd_jax.meta import MetaLearner, squint
from mgd_jax.meta._calling import check_learner

# Not a Python int, which `optax.inject_hyperparams` would add to every state that it makes.
_EVERY_ROUND = np.int32(1)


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

    Examples:
        >>> master = mgd_jax.mgd([optax.sgd(0.1), optax.sgd(0.3)])
        >>> params = jnp.zeros(2)
        >>> print(master.update(jnp.ones(2), master.init(params), params)[0])
        [-0.2 -0.2]

    Masoudian, Arabzadeh, Jafari Siavoshani, Jalali and Amouzad (2019), Adaptive Online
    Learning for Gradient-Based Optimizers.
    """
    _checks.length("block", block)
    _switching.check(switching_cost, key)
    has_blocks = isinstance(block, jax.Array) or block != 1
    is_lean = has_blocks and switching_cost is None
    ensemble = (LeanEnsemble if is_lean else Ensemble)(families(experts))
    learner = squint() if meta is None else meta
    check_learner(learner, bandit=False)
    given_prior = checked_prior(prior, ensemble.size)

    if switching_cost is None:
        rounds = algorithm_1(ensemble, learner, given_prior)
    else:
        rounds = _switching.charging_moves(ensemble, learner, given_prior, switching_cost)
    if key is not None:
        rounds = sampling(rounds, ensemble, _checks.random_key(key))
    if ensemble.follows_edits:
        rounds = following_edits(rounds, ensemble)
    if has_blocks:
        return in_blocks(rounds, ensemble, block)
    proposed = rounds.proposed if ensemble.follows_edits else None
    return optimizer(rounds.begin, rounds.advance, ensemble.traits, proposed=proposed)
