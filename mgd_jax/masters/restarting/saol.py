"""SAOL, the strongly adaptive online learner."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax.masters.restarting._ring import Bettor, Slots, Sums, default_prior, ring

_RATE_SCALE = 32  # The textbook rate is made for the largest regret, and most are far smaller.


def _bettor(is_textbook: bool) -> Bettor:
    def rate(slots: Slots) -> jax.Array:
        return jnp.minimum(0.5, (1 if is_textbook else _RATE_SCALE) * jax.lax.rsqrt(slots.length))

    def log_bet(sums: Sums, slots: Slots) -> jax.Array:
        return jnp.log(rate(slots)) + sums.log_wealth

    def learn(sums: Sums, slots: Slots, regrets: jax.Array) -> Sums:
        return sums._replace(log_wealth=sums.log_wealth + jnp.log1p(rate(slots) * regrets))

    return Bettor(
        log_bet, learn, (lambda slots: jnp.ones_like(slots.age)) if is_textbook else default_prior
    )


def saol(
    expert: optax.GradientTransformation,
    *,
    shortest: int | None = None,
    loss_bound: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The restarting copies of `cbce`, under multiplicative weights.

    A copy starts with the weight prior·η, which each round multiplies by 1 + ηr. By default
    η = min(½, 32/√length), and the restarts, the units of r and the prior are those of `cbce`.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        expert: As for `cbce`.
        shortest: As for `cbce`.
        loss_bound: F, with |r| ≤ 2F; G·D/2 will do. It gives the textbook algorithm: restarts from
            the first point, η = min(½, 1/√length), and a uniform prior.

    Examples:
        >>> master, params = mgd_jax.saol(experts.ogd(domains.l2_ball())), jnp.zeros(2)
        >>> print(master.update(jnp.ones(2), master.init(params), params)[0])
        [-0.5 -0.5]

    Daniely, Gonen and Shalev-Shwartz (2015), Strongly Adaptive Online Learning.
    """
    return ring("saol", expert, _bettor(loss_bound is not None), shortest, loss_bound)
