"""Learning and issuing, kept apart, since a row is issued with what was known some rows before it.

A *blend* is what it takes to mix a row: a learner's weights, or with `correct=True` a `Recipe`.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp

from mgd_jax._core import _tree
from mgd_jax._core._types import AnyArray
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._full_information import among
from mgd_jax.mixing import _correction
from mgd_jax.mixing._correction import Recipe
from mgd_jax.mixing._following import Goal, follow
from mgd_jax.mixing._memory import Blend, Memory
from mgd_jax.mixing._table import Table

#: Each row's prediction, the weights in it, and what it has besides them.
Issued: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]


def stack(*blends: Blend) -> Blend:
    """Several stacks as one."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *blends)


def run(
    learner: MetaLearner, goal: Goal, memory: Memory, table: Table, earlier: Blend, index: AnyArray
) -> tuple[Blend, Memory]:
    """Learns each row in turn.

    Returns the `earlier` blends followed by those before each row and after the last, and the
    memory. `index` says which of all these each row is issued with.
    """
    weights, last = follow(learner, goal, (memory.weights, memory.meta_state), table)
    after = memory._replace(weights=last[0], meta_state=last[1])
    if memory.correction is None:
        return stack(earlier, weights), _tree.cast_like(after, memory)
    recipes, correction = _correction.run(goal, memory.correction, table, weights, earlier, index)
    return recipes, _tree.cast_like(after._replace(correction=correction), memory)


def issue(blends: Blend, table: Table) -> Issued:
    """Mixes each row with its own blend. All is NaN in a row in which nobody is awake."""
    if isinstance(blends, Recipe):
        predictions, weights = _correction.apply(blends, table)
        bias = predictions - jnp.sum(weights * table.forecasts, axis=1)
    else:
        weights = among(blends[:, : table.awake.shape[1]], table.awake, 0)
        predictions = jnp.sum(weights * table.forecasts, axis=1)
        bias = jnp.zeros_like(predictions)
    anybody = jnp.any(table.awake != 0, axis=1)
    return (
        jnp.where(anybody, predictions, jnp.nan),
        jnp.where(anybody[:, None], weights, jnp.nan),
        jnp.where(anybody, bias, jnp.nan),
    )
