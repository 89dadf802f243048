"""The rounds of one mixture: when each row is issued, and how it did."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._compiling._cache import compiled_for
from mgd_jax._core import _checks
from mgd_jax._core._tree import take
from mgd_jax._core._types import AnyArray
from mgd_jax._numerics._branching import when
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _blends
from mgd_jax.mixing._blends import stack
from mgd_jax.mixing._following import Goal, lessons
from mgd_jax.mixing._losses import Loss
from mgd_jax.mixing._memory import Blend, Memory, first_memory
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
        median_losses: Those of the median. Like `bias`, it is None in a pickle of format 2.
    """

    predictions: AnyArray
    weights: AnyArray
    losses: AnyArray
    forecaster_losses: AnyArray
    even_losses: AnyArray
    filled_losses: AnyArray
    median_losses: AnyArray | None = None
    bias: AnyArray | None = None


def _score(goal: Goal, blends: Blend, table: Table) -> Rows:
    def losses_of(columns: AnyArray) -> jax.Array:
        # No NaN enters the loss, where it would spoil the other rounds' derivatives.
        known = ~jnp.isnan(columns) & ~jnp.isnan(table.targets[:, None] + predictions[:, None])
        columns, targets = (jnp.where(known, x, 1) for x in (columns, table.targets[:, None]))
        center = jnp.where(known, table.center[:, None], 0)
        return jnp.where(known, goal.loss.value(columns, targets, center, goal.quantile), jnp.nan)

    predictions, weights, bias = _blends.issue(blends, table)
    mean = _blends.issue(jnp.ones_like(weights), table)[0]
    mixed, even, median = losses_of(jnp.stack([predictions, mean, table.median], axis=1)).T
    own = losses_of(jnp.where(table.awake > 0, table.forecasts, jnp.nan))

    # Only a forecaster who is partly awake has a stand-in whose loss is not known by now.
    is_partly = jnp.any((table.awake > 0) & (table.awake < 1))
    filled = jnp.where(table.awake > 0, own, even[:, None])
    filled = when(is_partly, lambda _: losses_of(table.filled()), filled)
    return Rows(predictions, weights, mixed, own, even, filled, median, bias)


def check_slopes(loss: Loss, predictions: AnyArray, table: Table) -> None:
    """Warns of a user's loss whose slope teaches nothing, since its values may look right."""
    table = lessons(table, table.awake.shape[1])
    known = table.awake.any(axis=1)
    slopes = loss.slope(jnp.where(known, predictions, 1), table.targets, table.center, 0)
    bad = known & ~jnp.isfinite(slopes)
    is_flat = jnp.all(slopes == 0, where=known) & (
        jnp.sum(known & (predictions != table.targets)) > 20
    )
    _warn_of_slopes(
        2.0 * (bad.any() | is_flat), jnp.sum(bad | (known & is_flat), dtype=slopes.dtype)
    )


def _schedule(memory: Memory, rows: int) -> tuple[Blend, jax.Array]:
    """The blends of earlier calls, and which blend each row gets, counted from the first of those.

    The learner steps through every row, but a row is issued with the blend from `delay` rows
    before the start of its block.
    """
    rounds = jnp.arange(rows)
    starts = jnp.maximum(rounds - (memory.position + rounds) % memory.block, -1)
    held = take(memory.issued, None)
    return stack(held, memory.queue) if memory.delay else held, starts + 1


def _play(
    learner: MetaLearner, loss: Loss, linearize: bool, memory: Memory, table: Table, rows: jax.Array
) -> tuple[Rows, Memory]:
    """Plays the table, of which only the first `rows` are real and the rest are empty."""
    goal = Goal(loss, linearize, memory.quantile)
    earlier, index = _schedule(memory, len(table.targets) + 1)
    blends, memory = _blends.run(learner, goal, memory, table, earlier, index[:-1])
    played = _score(goal, take(blends, index[:-1]), table)
    if linearize and loss.function:
        check_slopes(loss, played.predictions, table)
    return played, memory._replace(
        issued=take(blends, index[rows]),
        position=(memory.position + rows) % memory.block,
        queue=take(blends, 1 + rows + jnp.arange(memory.delay)) if memory.delay else None,
    )


@jax.jit
def predict(memory: Memory, table: Table) -> jax.Array:
    """The predictions of the next rows, from which nothing is learned."""
    earlier, index = _schedule(memory, len(table.targets))
    blends = stack(earlier, take(memory.present(), None))
    index = jnp.minimum(index, memory.delay + 1) if memory.delay else 0 * index
    return _blends.issue(take(blends, index), table)[0]


def begin(learner: MetaLearner, delay: int, corrects: bool, prior: AnyArray) -> Memory:
    """`first_memory`, compiled."""
    return compiled_for(first_memory, learner, delay, corrects)(prior)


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
