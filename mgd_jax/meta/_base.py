"""The meta-learners' interface, and the input handling that they share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import MetaState, Values


class MetaLearner(NamedTuple):
    """A pure `(init, update)` pair that sees every expert's loss.

    Attributes:
        init: `init(prior) -> state`. The prior is the first weights.
        update: `update(losses, state, **keywords) -> (weights, state)`. It ignores
            keywords that it does not know. The built-in learners know `awake`, each expert's
            confidence from 0 to 1 in the round just played, and `alive`, a mask of the experts
            that are not asleep and may get weight.
    """

    init: Callable[[Values], MetaState]
    update: Callable[..., tuple[jax.Array, MetaState]]


class BanditLearner(MetaLearner):
    """A `MetaLearner` that sees only the losses of the observed arms.

    `update` gets the keywords `arms`, of which the first was played and the rest were
    drawn uniformly, and `key`. `fmgd` also passes `alive`, and `baseline`, the loss of
    a point that does not depend on the arms.
    """


class _HasWeights(Protocol):
    """The state of a built-in learner, which is a NamedTuple with at least these fields."""

    @property
    def weights(self) -> jax.Array: ...
    @property
    def prior(self) -> jax.Array: ...
    def _replace(self, *, weights: jax.Array = ..., prior: jax.Array = ...) -> Self: ...


State = TypeVar("State", bound=_HasWeights)


class BuiltIn:
    """What a master may assume of this package's learners.

    Attributes:
        advance: A cheaper `update(losses, state, alive, **keywords)`, for a caller whose living
            experts have finite losses and whose dead ones never return.
        relative: Adding a number to every loss and to the baseline changes nothing.
        stays: `fmgd` is to change its arm as seldom as the weights allow.
    """

    advance: Callable[..., tuple[jax.Array, MetaState]] | None = None
    relative: bool = False
    stays: bool = False


def as_prior(prior: Values) -> jax.Array:
    """Checks a prior, and scales it to sum to 1."""
    _checks.prior(prior)
    weights = _tree.widen(as_array(prior))
    return weights / jnp.sum(weights)


def as_array(values: Values) -> jax.Array:
    """A list, a series or an array as a JAX array. Of a copy, JAX recalls no dtype from x64."""
    return jnp.asarray(values if _checks.is_traced(values) else np.array(values))


def for_each_expert(name: str, values: Values, weights: jax.Array) -> jax.Array:
    """Checks that there is one of `values` for each expert."""
    array = as_array(values)
    if array.shape != weights.shape:
        remedy = ", or use a bandit learner such as meta.gbpa()" if name == "losses" else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but the weights have {weights.shape}. Pass one "
            f"entry for each expert{remedy}."
        )
    return array


def as_mask(alive: Values | None, weights: jax.Array) -> jax.Array:
    """`alive` as an array. By default, everyone is."""
    if alive is None:
        return jnp.ones(weights.shape, bool)
    return jnp.broadcast_to(as_array(alive).astype(bool), weights.shape)


def checked_init(begin: Callable[[jax.Array], State]) -> Callable[[Values], State]:
    """An `init` that checks the prior and passes it to `begin`."""
    return lambda prior: _tree.fresh(begin(as_prior(prior)))


def in_units(losses: jax.Array, loss_bound: ArrayLike | None) -> jax.Array:
    """The paper's l/(2F) + ½, less the ½ that full information cannot see."""
    return losses if loss_bound is None else losses / (2 * loss_bound)


def weigh(
    prior: jax.Array, log_gain: jax.Array, alive: jax.Array, top: float | None = None
) -> jax.Array:
    """Weights ∝ prior·exp(log_gain) among the living, whose `top` gain may be known."""
    scores = jnp.where(alive & (prior > 0), log_gain, -jnp.inf)
    # The prior stays out of the exponent, where a large score would round it away.
    shares = prior * jnp.exp(
        scores - jax.lax.stop_gradient(jnp.max(scores) if top is None else top)
    )
    return shares / jnp.sum(shares)


def log_count(prior: jax.Array) -> jax.Array:
    """ln K, over the experts that the prior allows. One counts as two, to keep η > 0."""
    return jnp.log(jnp.maximum(jnp.sum(prior > 0), 2).astype(prior.dtype))


def excess_losses(total_losses: jax.Array, prior: jax.Array, alive: jax.Array) -> jax.Array:
    """Total losses less the leader's, which keeps their precision on a long stream."""
    running = alive & (prior > 0)
    least = jnp.min(total_losses, where=running, initial=jnp.inf)
    return total_losses - jax.lax.stop_gradient(least)  # No learner sees a common shift.


def instant_regrets(losses: jax.Array, weights: jax.Array) -> jax.Array:
    """r = ⟨p, ℓ⟩ − ℓ, which is exactly 0 when all losses are equal."""
    reference = jnp.max(losses, where=weights >= jnp.max(weights), initial=-jnp.inf)
    losses = losses - reference
    return jnp.sum(weights * losses) - losses
