"""Takes a meta-learner through the rows of a table, as one scan."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._types import AnyArray, MetaState
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._full_information import BuiltInLearner, Round, among
from mgd_jax.mixing._losses import Loss
from mgd_jax.mixing._table import Table

#: The weights that a learner last returned, and its state.
Last: TypeAlias = tuple[jax.Array, MetaState]


class Goal(NamedTuple):
    """What a learner is to make small. `quantile` is the pinball loss's level."""

    loss: Loss
    linearize: bool
    quantile: jax.Array


def spares(learner: MetaLearner) -> int:
    """How many entries follow the forecasters' in its weights. See `Memory`."""
    return int(isinstance(learner, BuiltInLearner))


def _tell(learner: MetaLearner, losses: AnyArray, awake: AnyArray, last: Last) -> Last:
    """The next weights and state. A user's learner need not know of sleepers."""
    weights, state = last
    if isinstance(learner, BuiltInLearner):
        return learner.update(losses, state, awake=awake)
    losses = jnp.where(awake > 0, losses, 0)
    losses = awake * losses + (1 - awake) * jnp.sum(among(weights, awake, 0) * losses)
    learned = _tree.cast_like(tuple(learner.update(losses, state)), last)
    return optax.tree.where(jnp.any(awake > 0), learned, last)


def tell_centered(learner: MetaLearner, losses: AnyArray, awake: AnyArray, last: Last) -> Last:
    """`_tell`, for losses among which the prediction's is 0. That saves a third of a round."""
    if not isinstance(learner, BuiltInLearner):
        return _tell(learner, losses, awake, last)
    losses, asleep, state = jnp.multiply(awake, losses), jnp.equal(awake, 0), last[1]
    learned = learner.learn(Round(losses, -losses, jnp.ones_like(asleep), asleep), state)
    state = optax.tree.where(
        _tree.is_finite(losses) & ~asleep.all(), _tree.cast_like(learned, state), state
    )
    return state.weights, state


def lessons(table: Table, size: int) -> Table:
    """The table with `size` columns and no NaN. In a row without a target, everybody sleeps."""
    known = ~jnp.isnan(table.targets) & jnp.any(table.awake != 0, axis=1)
    padding = (0, 0), (0, size - table.awake.shape[1])
    return table._replace(
        forecasts=jnp.pad(table.forecasts, padding),
        awake=jnp.pad(jnp.where(known[:, None], table.awake, 0), padding),
        targets=jnp.where(known, table.targets, 1),
        center=jnp.where(known, table.center, 0),
    )


def follow(learner: MetaLearner, goal: Goal, last: Last, table: Table) -> tuple[jax.Array, Last]:
    """The forecasters' weights before each row and after the last, and where the learner ends."""

    def one_round(last: Last, row: Table) -> tuple[Last, jax.Array]:
        facts = row.targets, row.center, goal.quantile
        if not goal.linearize:
            return _tell(learner, goal.loss.value(row.forecasts, *facts), row.awake, last), last[0]
        prediction = jnp.sum(among(last[0], row.awake, 0) * row.forecasts)
        losses = goal.loss.slope(prediction, *facts) * (row.forecasts - prediction)
        return tell_centered(learner, losses, row.awake, last), last[0]

    last, before = jax.lax.scan(one_round, last, lessons(table, last[0].size))
    return jnp.concatenate([before, last[0][None]]), last
