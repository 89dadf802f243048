"""`fmgd`, which puts Algorithm 2 together from its parts."""

import functools

import optax

from mgd_jax._core import _checks
from mgd_jax._core._optimizer import optimizer
from mgd_jax._core._types import KeyLike, Values
from mgd_jax.experts._family import Experts
from mgd_jax.masters._prior import checked_prior
from mgd_jax.masters.fmgd._arms import Arms
from mgd_jax.masters.fmgd._observer import Observer
from mgd_jax.masters.fmgd._staying import transition_for
from mgd_jax.masters.fmgd.algorithm_2 import algorithm_2, dropping_failed_arms, first_state
from mgd_jax.meta import BanditLearner, gbpa
from mgd_jax.meta._calling import check_learner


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
            uniformly, so it costs m evaluations. From 2 on, the default learner learns an expert's
            loss from those scores, and need not play it.

    Examples:
        >>> domain = domains.simplex()
        >>> problem = problems.synthetic_regression(0, domain, rounds=100)
        >>> master = mgd_jax.fmgd(experts.regularizer_grid(domain), key=0)
        >>> print(domain.contains(mgd_jax.simulate(master, problem).params))
        True

    Masoudian, Arabzadeh, Jafari Siavoshani, Jalali and Amouzad (2019), Adaptive Online
    Learning for Gradient-Based Optimizers.
    """
    arms, first_key = Arms(experts), _checks.random_key(key)
    learner = gbpa() if meta is None else meta
    check_learner(learner, bandit=True)
    observer = Observer(arms, learner, num_observed)
    transition = transition_for(learner, num_observed)
    begin = functools.partial(
        first_state, arms, learner, checked_prior(prior, arms.size), first_key
    )
    advance = dropping_failed_arms(
        algorithm_2(arms, learner, observer, transition, first_key), arms
    )
    return optimizer(begin, lambda *args, **_: advance(*args), arms.traits)
