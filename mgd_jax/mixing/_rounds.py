"""The rounds of a mixture, as one scan."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax import _checks, _tree
from mgd_jax._compiling import Compiled, is_stock
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._full_information import Round, StockLearner, among
from mgd_jax.mixing._losses import Loss
from mgd_jax.mixing._memory import Memory, first_memory, spares
from mgd_jax.mixing._table import Table
from mgd_jax.simulation._warning import warner

_FEWEST_ROWS, _MANY_ROWS = 32, 20_000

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

    predictions: Any
    weights: Any
    losses: Any
    forecaster_losses: Any
    even_losses: Any
    filled_losses: Any


def _tell(learner: MetaLearner, losses: jax.Array, awake: jax.Array, last: Any) -> Any:
    """The next weights and state. A user's learner need not know of sleepers."""
    weights, state = last
    if isinstance(learner, StockLearner):
        return learner.update(losses, state, awake=awake)
    losses = jnp.where(awake > 0, losses, 0)
    losses = awake * losses + (1 - awake) * jnp.sum(among(weights, awake, 0) * losses)
    learned = _tree.cast_like(tuple(learner.update(losses, state)), last)
    return optax.tree.where(jnp.any(awake > 0), learned, last)


def _tell_centered(learner: MetaLearner, losses: jax.Array, awake: jax.Array, last: Any) -> Any:
    """`_tell`, for losses among which the prediction's is 0. That saves a third of a round."""
    if not isinstance(learner, StockLearner):
        return _tell(learner, losses, awake, last)
    losses, asleep, state = awake * losses, awake == 0, last[1]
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
    even = blend(jnp.ones_like(weights), table)[0][:, None]
    filled = table.awake * table.forecasts + (1 - table.awake) * jnp.nan_to_num(even)
    return Rows(
        predictions,
        shares,
        losses_of(predictions[:, None])[:, 0],
        losses_of(jnp.where(table.awake > 0, table.forecasts, jnp.nan)),
        losses_of(even)[:, 0],
        losses_of(jnp.where(jnp.isnan(even), jnp.nan, filled)),
    )


def _check_slopes(loss: Loss, predictions: jax.Array, table: Table, known: jax.Array) -> None:
    """Warns of a user's loss whose slope teaches nothing, since its values may look right."""
    slopes = loss.slope(predictions, table.targets, table.center, None)
    bad = known & ~jnp.isfinite(slopes)
    is_flat = jnp.all(slopes == 0, where=known) & (
        jnp.sum(known & (predictions != table.targets)) > 20
    )
    _warn_of_slopes(
        2.0 * (bad.any() | is_flat), jnp.sum(bad | (known & is_flat), dtype=slopes.dtype)
    )


def _play(
    learner: MetaLearner, loss: Loss, linearize: bool, memory: Memory, table: Table, rows: Any
) -> tuple[Rows, Memory]:
    """Plays the table, of which only the first `rows` are real and the rest are empty."""
    size = table.forecasts.shape[1]

    def one_round(last: Any, row: Table) -> tuple[Any, jax.Array]:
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


def _compiled(
    function: Callable[..., Any], learner: MetaLearner, *settings: Any, is_long: bool = False
) -> Compiled:
    """A stock learner keeps its programs, so that a call for each new row is not traced again."""
    step = functools.partial(function, learner, *settings)
    functions = [setting.function for setting in settings if isinstance(setting, Loss)]
    if not (isinstance(learner, StockLearner) and learner.fixed and is_stock(*functions)):
        return Compiled(step, is_long=is_long)
    programs = vars(learner).setdefault("programs", {})
    return programs.setdefault((function, settings, is_long), Compiled(step, True, is_long))


def begin(learner: MetaLearner, prior: Any) -> Memory:
    """`first_memory`, compiled."""
    return _compiled(first_memory, learner)(prior)


def _padded_length(rows: int) -> int:
    """One of few lengths, so that tables of nearly the same length share a compile."""
    step = 2 ** max(rows.bit_length() - (1 if rows < 2048 else 4), 0)
    return max(-(-rows // step) * step, _FEWEST_ROWS)


def play(
    learner: MetaLearner, loss: Loss, linearize: bool, memory: Memory, table: Table
) -> tuple[Rows, Memory]:
    """The rows of the table, in NumPy unless they are traced, and the memory after them."""
    rows = len(table.forecasts)
    run = _compiled(_play, learner, loss, linearize, is_long=rows > _MANY_ROWS)
    table = Table(*(part.astype(jnp.result_type(memory.weights)) for part in table))
    if not _checks.is_traced(table):
        padding = (0, _padded_length(rows) - rows)
        table = Table(*(np.pad(x, (padding, (0, 0))[: x.ndim]) for x in table))
    played, memory = run(memory, table, np.int32(rows))
    as_array: Any = jnp.asarray if _checks.is_traced(played) else np.asarray
    return Rows(*(as_array(part)[:rows] for part in played)), memory
