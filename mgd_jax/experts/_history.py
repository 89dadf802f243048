"""The summary of past gradients that closed forms read."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._numerics._square_sum import SquareSum


class History(NamedTuple):
    """What is kept of the gradients so far.

    Attributes:
        rounds: The number of gradients.
        gradient_sum: Σg, shaped like the params.
        squared_gradient_sum: Σg², coordinate by coordinate.
        l2_norms: `l2_norms.root()` is √Σ‖g‖₂², and `l2_norms.largest` is max ‖g‖₂.
        max_norms: `max_norms.root()` is √Σ‖g‖∞², and `max_norms.largest` is max ‖g‖∞.
    """

    rounds: jax.Array
    gradient_sum: Tree
    squared_gradient_sum: Tree
    l2_norms: SquareSum
    max_norms: SquareSum


class Histories(NamedTuple):
    """A history of the gradients as they came, and one without their part along (1, …, 1)."""

    raw: History
    centered: History


Record: TypeAlias = History | Histories


def _empty(start: Tree) -> History:
    zeros, norms = (optax.tree.zeros_like(start), SquareSum.zeros(_tree.float_dtype(start)))
    return History(jnp.zeros((), jnp.int32), zeros, zeros, norms, norms)


def _extend(history: History, gradient: Tree) -> History:
    return History(
        optax.safe_increment(history.rounds),
        optax.tree.add(history.gradient_sum, gradient),
        optax.tree.add(history.squared_gradient_sum, optax.tree.mul(gradient, gradient)),
        history.l2_norms.add(_tree.norm(gradient)),
        history.max_norms.add(_tree.max_norm(gradient)),
    )


class Recorder:
    """Keeps what some closed forms read: one history, or two if they want both kinds.

    Each says whether its gradients must be centered, or with None that it does not matter.
    """

    def __init__(self, centered: Iterable[bool | None]) -> None:
        self._kinds = set(centered) - {None}

    def begin(self, start: Tree) -> Record:
        """The record before the first round."""
        return Histories(_empty(start), _empty(start)) if len(self._kinds) > 1 else _empty(start)

    def extend(self, record: Record, gradient: Tree) -> Record:
        """The record after one more gradient."""
        if isinstance(record, Histories):
            return Histories(*map(_extend, record, (gradient, _tree.centered(gradient))))
        return _extend(record, _tree.centered(gradient) if self._kinds == {True} else gradient)


def read(record: Record | None, centered: bool | None = None) -> History:
    """The record's history of centered gradients, or of raw ones."""
    assert record is not None, "The state is that of a master with no closed form."
    return record[bool(centered)] if isinstance(record, Histories) else record
