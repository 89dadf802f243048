"""The rounds of one mixture: when each row is issued, and how it did."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._compiling._cache import compiled_for
from mgd_jax._core import _checks, _plain
from mgd_jax._core._tree import take
from mgd_jax._core._types import AnyArray
from mgd_jax._numerics._branching import when
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _predictors
from mgd_jax.mixing._memory import MixtureState, first_memory
from mgd_jax.mixing._predictors import Method, Snapshot
from mgd_jax.mixing._table import Table
from mgd_jax.predictors._late import stack
from mgd_jax.predictors._losses import Loss, Target
from mgd_jax.simulation._warning import warner

_FEWEST_ROWS = 32

_warn_of_slopes = warner(
    "Nothing was learned from {0:.0f} rows, in which the slope of the loss was not finite or was "
    "always 0. Pass linearize=False, or make both sides of each jnp.where differentiable."
)


@_plain.saved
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


def _score(loss: Loss, snapshots: Snapshot, table: Table) -> Rows:
    def losses_of(columns: AnyArray) -> jax.Array:
        # No NaN enters the loss, where it would spoil the other rounds' derivatives.
        known = ~jnp.isnan(columns) & ~jnp.isnan(table.targets[:, None] + predictions[:, None])
        columns, targets = (jnp.where(known, x, 1) for x in (columns, table.targets[:, None]))
        center = jnp.where(known, table.center[:, None], 0)
        return jnp.where(known, loss.value(columns, Target(targets, center)), jnp.nan)

    predictions, weights, bias = _predictors.issue(snapshots, table)
    mixed, even, median = losses_of(jnp.stack([predictions, table.mean(), table.median], axis=1)).T
    own = losses_of(jnp.where(table.awake > 0, table.forecasts, jnp.nan))

    # Only a forecaster who is partly awake has a stand-in whose loss is not known by now.
    is_partly = jnp.any((table.awake > 0) & (table.awake < 1))
    filled = jnp.where(table.awake > 0, own, even[:, None])
    filled = when(is_partly, lambda _: losses_of(table.filled()), filled)
    return Rows(predictions, weights, mixed, own, even, filled, median, bias)


def check_slopes(loss: Loss, predictions: AnyArray, table: Table) -> None:
    """Warns of a user's loss whose slope teaches nothing, since its values may look right."""
    known = table.awake.any(axis=1) & ~jnp.isnan(table.targets)
    target = Target(jnp.where(known, table.targets, 1), jnp.where(known, table.center, 0))
    slopes = loss.slope(jnp.where(known, predictions, 1), target)
    bad = known & ~jnp.isfinite(slopes)
    is_flat = jnp.all(slopes == 0, where=known) & (
        jnp.sum(known & (predictions != table.targets)) > 20
    )
    _warn_of_slopes(
        2.0 * (bad.any() | is_flat), jnp.sum(bad | (known & is_flat), dtype=slopes.dtype)
    )


def _schedule(memory: MixtureState, rows: int) -> tuple[Snapshot, jax.Array]:
    """The earlier calls' snapshots, and which one serves each row, counted from the first.

    The learner steps through every row, but a row is served by the snapshot from `delay` rows
    before the start of its block.
    """
    rounds = jnp.arange(rows)
    starts = jnp.maximum(rounds - (memory.position + rounds) % memory.block, -1)
    held = take(memory.issued, None)
    return stack(held, memory.queue) if memory.delay else held, starts + 1


def _play(
    learner: MetaLearner,
    loss: Loss,
    linearize: bool,
    memory: MixtureState,
    table: Table,
    rows: jax.Array,
) -> tuple[Rows, MixtureState]:
    """Plays the table, of which only the first `rows` are real and the rest are empty."""
    method = Method(learner, loss.at(memory.quantile), linearize)
    earlier, index = _schedule(memory, len(table.targets) + 1)
    snapshots, state = _predictors.replay(method, memory.state, earlier, table, index[:-1])
    played = _score(method.loss, take(snapshots, index[:-1]), table)
    if linearize and loss.function:
        check_slopes(loss, played.predictions, table)
    return played, memory._replace(
        state=state,
        issued=take(snapshots, index[rows]),
        position=(memory.position + rows) % memory.block,
        queue=take(snapshots, 1 + rows + jnp.arange(memory.delay)) if memory.delay else None,
    )


@jax.jit
def predict(memory: MixtureState, table: Table) -> jax.Array:
    """The predictions of the next rows, from which nothing is learned."""
    earlier, index = _schedule(memory, len(table.targets))
    snapshots = stack(earlier, take(_predictors.snapshot(memory.state), None))
    index = jnp.minimum(index, memory.delay + 1) if memory.delay else 0 * index
    return jnp.asarray(_predictors.issue(take(snapshots, index), table).predictions)


def begin(learner: MetaLearner, delay: int, correct: bool, prior: AnyArray) -> MixtureState:
    """`first_memory`, compiled."""
    return compiled_for(first_memory, learner, delay, correct)(prior)


def _padded_length(rows: int) -> int:
    """One of few lengths, so that tables of nearly the same length share a compile."""
    step = 2 ** max(rows.bit_length() - (1 if rows < 2048 else 4), 0)
    return max(-(-rows // step) * step, _FEWEST_ROWS)


def play(
    learner: MetaLearner, loss: Loss, linearize: bool, memory: MixtureState, table: Table
) -> tuple[Rows, MixtureState]:
    """The rows of the table, in NumPy unless they are traced, and the memory after them."""
    rows = len(table.forecasts)
    run = compiled_for(_play, learner, loss.at(0.0), linearize)
    table = Table(*(part.astype(jnp.result_type(memory.prior)) for part in table))
    if not _checks.is_traced(table):
        padding = (0, _padded_length(rows) - rows)
        table = Table(*(np.pad(x, (padding, (0, 0))[: x.ndim]) for x in table))
    played, memory = run(memory, table, np.int32(rows))
    as_array = jnp.asarray if _checks.is_traced(played) else np.asarray
    return Rows(*(as_array(part)[:rows] for part in played)), memory
