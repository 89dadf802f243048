"""Checks the options that `mix` and `mix_panel` share, and holds them to those of `resume`."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks
from mgd_jax._core._types import AnyArray, MetaState, Values
from mgd_jax._tables._labels import Labels
from mgd_jax._tables._matching import in_order_of
from mgd_jax.meta import MetaLearner, fixed_share
from mgd_jax.meta._calling import check_learner
from mgd_jax.mixing._predictors import own_state, spares
from mgd_jax.mixing._table import read_values
from mgd_jax.predictors._aggregate import AggregateState
from mgd_jax.predictors._losses import ForecastLoss, Loss, as_loss

DEFAULT_LEARNER = fixed_share()


def check(
    meta: MetaLearner | None, block: ArrayLike | None, delay: int | None, correct: bool | None
) -> None:
    """Checks those that are given."""
    if meta is not None:
        check_learner(meta, bandit=False)
    if block is not None:
        _checks.length("block", block)
    if delay is not None:
        _checks.count("delay", delay, least=0)
    if not isinstance(correct, bool | np.bool_ | None):
        raise TypeError(f"correct is {correct!r}. Pass True or False.")


def prior(given: Values | None, labels: Labels, size: int) -> AnyArray:
    """The first weights, in the order of the forecasts."""
    if given is None:
        return np.full(size, 1 / size)
    array, own = read_values("prior", given, is_row=True)
    _checks.prior(array, size)
    return in_order_of("prior", array / array.sum(), own, labels)


def require_same(name: str, given: Any, kept: Any) -> None:
    """Requires that an option is left out, or is what `resume` was made with."""
    if given is None or _checks.is_traced((given, kept)):
        return
    if not (given == kept if isinstance(kept, str | None) else np.allclose(given, kept, 1e-5, 0)):
        raise ValueError(
            f"{name} is {given}, but resume was made with {kept}. Leave it out, or start a new "
            "mixture."
        )


def functions(
    meta: MetaLearner | None,
    loss: ForecastLoss | None,
    kept_learner: MetaLearner | None,
    kept_loss: Loss | None,
) -> tuple[MetaLearner, Loss]:
    """The learner and the loss to go on with."""
    learner = kept_learner if meta is None else meta
    chosen = as_loss(loss, None) if callable(loss) else kept_loss
    if learner is None or chosen is None:
        raise ValueError(
            "resume has been pickled or passed through JAX, which keeps no function. Pass the "
            f"{'meta' if learner is None else 'loss'} that it was made with again."
        )
    return learner, chosen


def _layout(state: MetaState) -> object:
    return jax.tree.structure(state), [leaf.shape for leaf in jax.tree.leaves(state)]


def check_kind(learner: MetaLearner, forecasters: int, state: AggregateState) -> None:
    """Requires a learner that can go on from this state."""
    own = own_state(state)
    prior = jax.ShapeDtypeStruct((forecasters + spares(learner),), own.expert_weights.dtype)
    wanted = jax.eval_shape(lambda prior: learner.init(prior), prior)
    if prior.shape != own.expert_weights.shape or _layout(wanted) != _layout(own.meta_state):
        raise ValueError(
            "meta is not the kind of learner that resume was made with, so it cannot go on from "
            "that state. Pass the same one, or start a new mixture."
        )
