"""The rounds of a mixture, as one scan."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._compiling._cache import compiled_for
from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import AnyArray, MetaState
from mgd_jax._numerics._branching import when
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._full_information import BuiltInLearner, Round, among
from mgd_jax.mixing._losses import Loss
from mgd_jax.mixing._memory import Memory, first_memory, spares
from mgd_jax.mixing._table import Table
from mgd_jax.simulation._warning import warner

_FEWEST_ROWS = 32

_warn_of_slopes = warner(
    "Nothing was learned from {0:.0f} rows, in which the slope of the loss was not finite or was "
    "always 0. Pass linearize=False, or make both sides of each jnp.where differentiable."
)


class Rows(NamedTuple):
    """What is known of each round. A loss is NaN if its forecast or its target is missing.

    Attributes:
        even_losses: Those of even weights.
        filled_losses: Each forecaster's, with the even mix standing in while it sleeps.
    """

    predictions: AnyArray
    weights: AnyArray
    losses: AnyArray
    forecaster_losses: AnyArray
    even_losses: AnyArray
    filled_losses: AnyArray


#: The weights that a learner last returned, and its state.
_Last: TypeAlias = tuple[jax.Array, MetaState]


def _tell(learner: MetaLearner, losses: AnyArray, awake: AnyArray, last: _Last) -> _Last:
    """The next weights and state. A user's learner need not know of sleepers."""
    weights, state = last
    if isinstance(learner, BuiltInLearner):
        return learner.update(losses, state, awake=awake)
    losses = jnp.where(awake > 0, losses, 0)
    losses = awake * losses + (1 - awake) * jnp.sum(among(weights, awake, 0) * losses)
    learned = _tree.cast_like(tuple(learner.update(losses, state)), last)
    return optax.tree.where(jnp.any(awake > 0), learned, last)


def _tell_centered(learner: MetaLearner, losses: AnyArray, awake: AnyArray, last: _Last) -> _Last:
    """`_tell`, for losses among which the prediction's is 0. That saves a third of a round."""
    if not isinstance(learner, BuiltInLearner):
        return _tell(learner, losses, awake, last)
    losses, asleep, state = jnp.multiply(awake, losses), jnp.equal(awake, 0), last[1]
    learned = learner.learn(Round(losses, -losses, jnp.ones_like(asleep), asleep), state)
    state = optax.tree.where(
        _tree.is_finite(losses) & ~asleep.all(), _tree.cast_like(learned, state), state
    )
    return state.weights, state


def blend(weights: jax.Array, table: Table) -> tuple[jax.Array, jax.Array]:
    """Each row's prediction and the weights in it. Both are NaN if nobody is awake."""
    shares = among(jnp.broadcast_to(weights, table.awake.shape), table.awake, 0)
    anybody = jnp.any(table.awake != 0, axis=1)
    predictions = jnp.where(anybody, jnp.sum(shares * table.forecasts, axis=1), jnp.nan)
    return predictions, jnp.where(anybody[:, None], shares, jnp.nan)


def _score(loss: Loss, quantile: jax.Array, weights: jax.Array, table: Table) -> Rows:
    def losses_of(columns: jax.Array) -> jax.Array:
        # No NaN enters the loss, where it would spoil the other rounds' derivatives.
        known = ~jnp.isnan(columns) & ~jnp.isnan(table.targets[:, None])
        columns, targets = (jnp.where(known, x, 1) for x in (columns, table.targets[:, None]))
        center = jnp.where(known, table.center[:, None], 0)
        return jnp.where(known, loss.value(columns, targets, center, quantile), jnp.nan)

    predictions, shares = blend(weights, table)
    even = losses_of(blend(jnp.ones_like(weights), table)[0][:, None])
    own = losses_of(jnp.where(table.awake > 0, table.forecasts, jnp.nan))

    def with_stand_ins(losses: jax.Array) -> jax.Array:
        return losses_of(jnp.where(jnp.isnan(predictions[:, None]), jnp.nan, table.filled()))

    # Only a forecaster who is partly awake has a stand-in whose loss is not known by now.
    is_partly = jnp.any((table.awake > 0) & (table.awake < 1))
    filled = when(is_partly, with_stand_ins, jnp.where(table.awake > 0, own, even))
    return Rows(predictions, shares, losses_of(predictions[:, None])[:, 0], own, even[:, 0], filled)


def _check_slopes(loss: Loss, predictions: jax.Array, table: Table, known: jax.Array) -> None:
    """Warns of a user's loss whose slope teaches nothing, since its values may look right."""
    slopes = loss.slope(predictions, table.targets, table.center, 0)
    bad = known & ~jnp.isfinite(slopes)
    is_flat = jnp.all(slopes == 0, where=known) & (
        jnp.sum(known & (predictions != table.targets)) > 20
    )
    _warn_of_slopes(
        2.0 * (bad.any() | is_flat), jnp.sum(bad | (known & is_flat), dtype=slopes.dtype)
    )


def _play(
    learner: MetaLearner, loss: Loss, linearize: bool, memory: Memory, table: Table, rows: jax.Array
) -> tuple[Rows, Memory]:
    """Plays the table, of which only the first `rows` are real and the rest are empty."""
    size = table.forecasts.shape[1]

    def one_round(last: _Last, row: Table) -> tuple[_Last, jax.Array]:
        facts = row.targets, row.center, memory.quantile
        if not linearize:
            return _tell(learner, loss.value(row.forecasts, *facts), row.awake, last), last[0]
        prediction = jnp.sum(among(last[0], row.awake, 0) * row.forecasts)
        losses = loss.slope(prediction, *facts) * (row.forecasts - prediction)
        return _tell_centered(learner, losses, row.awake, last), last[0]

    # A round without a target is one in which everybody sleeps.
    known = ~jnp.isnan(table.targets) & jnp.any(table.awake != 0, axis=1)
    padding = (0, 0), (0, spares(learner))
    taught = Table(
        jnp.pad(table.forecasts, padding),
        jnp.pad(jnp.where(known[:, None], table.awake, 0), padding),
        jnp.where(known, table.targets, 1),
        jnp.where(known, table.center, 0),
    )
    (weights, state), before = jax.lax.scan(one_round, (memory.weights, memory.meta_state), taught)
    if linearize and loss.function:
        _check_slopes(loss, jnp.where(known, blend(before, taught)[0], 1), taught, known)

    # The learner steps through every row, but a block is issued with the weights of its start.
    position, rounds = memory.position, jnp.arange(len(before) + 1)
    starts = jnp.maximum(rounds - (position + rounds) % memory.block, -1)
    issued = jnp.concatenate([memory.issued[None], before, weights[None]])[starts + 1]
    next_memory = memory._replace(
        weights=weights,
        meta_state=state,
        issued=issued[rows],
        position=(position + rows) % memory.block,
    )
    played = _score(loss, memory.quantile, issued[:-1, :size], table)
    return played, _tree.cast_like(next_memory, memory)


def begin(learner: MetaLearner, prior: AnyArray) -> Memory:
    """`first_memory`, compiled."""
    return compiled_for(first_memory, learner)(prior)


def _padded_length(rows: int) -> int:
    """One of few lengths, so that tables of nearly the same length share a compile."""
    step = 2 ** max(rows.bit_length() - (1 if rows < 2048 else 4), 0)
    return max(-(-rows // step) * step, _FEWEST_ROWS)


def play(
    learner: MetaLearner, loss: Loss, linearize: bool, memory: Memory, table: Table
) -> tuple[Rows, Memory]:
    """The rows of the table, in NumPy unless they are traced, and the memory after them."""
    rows = len(table.forecasts)
    run = compiled_for(_play, learner, loss, linearize)
    table = Table(*(part.astype(jnp.result_type(memory.weights)) for part in table))
    if not _checks.is_traced(table):
        padding = (0, _padded_length(rows) - rows)
        table = Table(*(np.pad(x, (padding, (0, 0))[: x.ndim]) for x in table))
    played, memory = run(memory, table, np.int32(rows))
    as_array = jnp.asarray if _checks.is_traced(played) else np.asarray
    return Rows(*(as_array(part)[:rows] for part in played)), memory
