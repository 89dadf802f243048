"""The compiled loops that run the linear learner over a buffer of rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from mgd_jax import linear
from mgd_jax._compiling import _one_kernel
from mgd_jax._core._tree import Tree
from mgd_jax.estimators import _buffers
from mgd_jax.estimators._buffers import Buffer
from mgd_jax.linear import LinearState
from mgd_jax.predictors import _serving
from mgd_jax.predictors._base import Advice, AnyRow
from mgd_jax.predictors._checked import as_model
from mgd_jax.predictors._kalman import Form
from mgd_jax.predictors._levels import Event, LevelModels
from mgd_jax.predictors._losses import Target
from mgd_jax.predictors._sparse import SparseModels

#: A state as one vector, and then its `tables`. Each array costs a call 2 µs.
Packed: TypeAlias = list[jax.Array]

#: What a step of `replay` has in place of the line that served its row.
SERVES, SERVED_EARLIER = -2, -1

_TABLES: dict[type, tuple[str, ...]] = {
    SparseModels: ("columns", "filters"),
    LevelModels: ("filters",),
}


class Layout(NamedTuple):
    """The form of a state, the number of the user's columns, and of the levels in a row."""

    form: Form
    columns: int
    categories: int = 0


def tables(state: Any) -> list[Any]:
    """The large arrays of a state, which have a row for each sparse column or each slot."""
    models = state.models[0].linear
    return [getattr(models, name) for name in _TABLES.get(type(models), ())]


def with_tables(state: Any, parts: list[Any]) -> LinearState:
    """The state with these in place of its `tables`."""
    models = state.models[0].linear
    models = models._replace(**dict(zip(_TABLES.get(type(models), ()), parts, strict=False)))
    return state._replace(models=(state.models[0]._replace(linear=models),))


def without_tables(state: LinearState) -> LinearState:
    """The state with None for each of its `tables`."""
    return with_tables(state, [None] * len(tables(state)))


def _pack(state: LinearState) -> Packed:
    return [ravel_pytree(without_tables(state))[0], *tables(state)]


def _put(outputs: jax.Array, index: Any, line: jax.Array, start: int = 0) -> jax.Array:
    place = jnp.asarray(index, np.int32), np.int32(start)
    return lax.dynamic_update_slice(outputs, line.reshape(1, -1), place)


class Kernels:
    """The jitted functions for one layout.

    A loop returns a line for each of the buffer's, which starts with a number or each class's
    logit. In a loop that learns, the last line has the state's `restarted` for these rows alone.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, form = layout, layout.form
        loss: Any = "square" if form.classes is None else "log"
        learner = linear.learner(loss, classes=form.classes, diagonal=form.is_diagonal)
        model: Any = as_model("learner", learner, form.classes)
        # All of the user's columns share the variances, whichever of them are categories.
        bank = model.experts[0].bank.shared_by(layout.columns / form.width)
        filters = dataclasses.replace(model.experts[0], bank=bank, slots=form.slots)
        self._model = dataclasses.replace(model, experts=(filters,))
        begin = functools.partial(self._model.init, form.width, form.is_sparse)
        self._blank = without_tables(jax.eval_shape(begin))
        self.begin, self.pack = jax.jit(lambda: _pack(begin())), jax.jit(_pack)
        self.unpack, self.effects = jax.jit(self._unpack), jax.jit(self._effects)
        self.coefficients = jax.jit(self._coefficients)
        self.predict = _one_kernel.jit(self._predict)
        self.learn, self.replay = map(_one_kernel.InPlace, (self._learn, self._replay))
        self.cut = _buffers.compressed if form.is_sparse else _buffers.dense

    def _unpack(self, packed: Packed) -> LinearState:
        unravel = ravel_pytree(optax.tree.zeros_like(self._blank))[1]
        return with_tables(unravel(packed[0]), packed[1:])

    def _coefficients(self, packed: Packed) -> tuple[jax.Array, jax.Array]:
        state = self._unpack(packed)
        return state.models[0].coefficients(state.expert_weights)

    def _effects(self, packed: Packed) -> jax.Array:
        state = self._unpack(packed)
        return state.models[0].linear.effects(state.models[0].shares(state.expert_weights))

    def _reader(self, buffer: Buffer) -> Callable[[jax.Array], AnyRow]:
        width, categories = self._layout.form.width, self._layout.categories
        read = buffer.reader(width + categories)
        if not categories:
            return read

        def event(index: jax.Array) -> Event:
            row = jnp.asarray(read(index))
            return Event(row[:width], row[width:].astype(np.int32))

        return event

    def _shown(self, advice: Advice) -> jax.Array:
        shown = jnp.where(advice.awake[0] > 0, advice.predictions.ravel(), jnp.nan)
        return jnp.append(0.0, shown) if self._layout.form.classes == 2 else shown

    def _outputs(self, buffer: Buffer, more: int = 0) -> jax.Array:
        return jnp.zeros((len(buffer.lines), (self._layout.form.classes or 1) + more))

    def _predict(self, packed: Packed, buffer: Buffer) -> tuple[jax.Array]:
        state, row = self._unpack(packed), self._reader(buffer)

        def predict(index: jax.Array, outputs: jax.Array) -> jax.Array:
            return _put(outputs, index, self._shown(self._model.predict(state, row(index))))

        return (lax.fori_loop(0, _buffers.count(buffer), predict, self._outputs(buffer)),)

    def _learn(self, packed: Packed, buffer: Buffer) -> tuple[jax.Array, ...]:
        row = self._reader(buffer)

        def learn(index: jax.Array, carry: Tree) -> Tree:
            target, weight = _label(buffer, index)
            advice, state = self._model.update(row(index), target, carry[1], weight)
            return _put(carry[0], index, self._shown(advice)), state

        first = self._outputs(buffer), self._unpack(packed)
        return _results(*lax.fori_loop(0, _buffers.count(buffer), learn, first))

    def _replay(self, packed: Packed, buffer: Buffer) -> tuple[jax.Array, ...]:
        """Each line serves its row or learns it. Its notes are a source, and what was said.

        The source is `SERVES`, or the line that served the row, or `SERVED_EARLIER` if the notes
        have what was said of it. An output line ends with what is said of a row that it serves.
        """
        row, count, size = self._reader(buffer), _buffers.count(buffer), said_size(self._layout)

        def source(index: jax.Array) -> jax.Array:
            return _buffers.notes(buffer, index, 1 + size)[0].astype(np.int32)

        def serves(carry: Tree) -> jax.Array:
            return (carry[0] < count) & (source(carry[0]) == SERVES)

        def learns(carry: Tree) -> jax.Array:
            return (carry[0] < count) & (source(carry[0]) != SERVES)

        def alternate(carry: Tree) -> Tree:
            def serve(inner: Tree) -> Tree:
                advice, said = _serving.serve_row(self._model, carry[2], row(inner[0]))
                return inner[0] + 1, _put(inner[1], inner[0], jnp.append(self._shown(advice), said))

            def learn(inner: Tree) -> Tree:
                index, state = inner
                earlier, here = _buffers.notes(buffer, index, size), outputs[source(index), -size:]
                served = row(index), jnp.where(source(index) == SERVED_EARLIER, earlier, here)
                target, weight = _label(buffer, index)
                return index + 1, _serving.observe_row(self._model, served, target, state, weight)

            index, outputs = lax.while_loop(serves, serve, carry[:2])
            index, state = lax.while_loop(learns, learn, (index, carry[2]))
            return index, outputs, state

        first = jnp.zeros_like(count), self._outputs(buffer, size), self._unpack(packed)
        return _results(*lax.while_loop(lambda carry: carry[0] < count, alternate, first)[1:])


def said_size(layout: Layout) -> int:
    """The length of what is said of a row: each filter's outputs and confidence, and the clock."""
    return len(linear.EXPERT_NAMES) * (layout.form.outputs + 1) + 1


def _label(buffer: Buffer, index: jax.Array) -> tuple[Target, jax.Array]:
    target, weight = _buffers.target_and_weight(buffer, index)
    return Target(target), jnp.where(jnp.isnan(target), 0, weight)


def _results(outputs: jax.Array, state: LinearState) -> tuple[jax.Array, ...]:
    filters = state.models[0]
    cleared = filters._replace(restarted=jnp.zeros_like(filters.restarted))
    outputs = _put(outputs, len(outputs) - 1, filters.restarted)
    return outputs, *_pack(state._replace(models=(cleared,)))
