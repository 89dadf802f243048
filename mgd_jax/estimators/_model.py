"""Runs the linear learner over many rows: on the CPU, in float64, and in place."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from mgd_jax import linear
from mgd_jax._compiling import _one_kernel, _runtime
from mgd_jax._core import _plain
from mgd_jax._core._tree import Tree
from mgd_jax.estimators import _buffers
from mgd_jax.estimators._buffers import Buffer, Rows
from mgd_jax.linear import EXPERT_NAMES, LinearState
from mgd_jax.predictors._base import Advice
from mgd_jax.predictors._checked import as_model
from mgd_jax.predictors._kalman import Form
from mgd_jax.predictors._losses import Target

_MOST_FORMS = 32

#: A state as one vector, and then the tables of a sparse one. Each array costs a call 2 µs.
_Packed: TypeAlias = list[jax.Array]


def _tables(state: Any) -> list[Any]:
    """The arrays of a sparse state that have a row for each column."""
    models = state.models[0].linear
    return [] if hasattr(models, "scales") else [models.columns, models.filters]


def _with_tables(state: Any, tables: list[Any]) -> LinearState:
    """The state with these in place of its `_tables`, if it has any."""
    if not tables:
        return state
    models = state.models[0].linear._replace(columns=tables[0], filters=tables[1])
    return state._replace(models=(state.models[0]._replace(linear=models),))


def _without_tables(state: LinearState) -> LinearState:
    return _with_tables(state, [None] * len(_tables(state)))


def _pack(state: LinearState) -> _Packed:
    return [ravel_pytree(_without_tables(state))[0], *_tables(state)]


class _Programs:
    """The jitted functions for one form of state."""

    def __init__(self, form: Form) -> None:
        loss: Any = "square" if form.classes is None else "log"
        learner = linear.learner(loss, classes=form.classes, diagonal=form.is_diagonal)
        self._form, self._model = form, as_model("learner", learner, form.classes)
        begin = functools.partial(self._model.init, form.width, form.is_sparse)
        self._blank = _without_tables(jax.eval_shape(begin))
        self.begin, self.pack = jax.jit(lambda: _pack(begin())), jax.jit(_pack)
        self.unpack = jax.jit(self._unpack)
        self.coefficients = jax.jit(self._coefficients)
        self.predict, self.learn = _one_kernel.jit(self._predict), _one_kernel.InPlace(self._learn)
        self.cut = _buffers.compressed if form.is_sparse else _buffers.dense

    def _unpack(self, packed: _Packed) -> LinearState:
        unravel = ravel_pytree(optax.tree.zeros_like(self._blank))[1]
        return _with_tables(unravel(packed[0]), packed[1:])

    def _coefficients(self, packed: _Packed) -> tuple[jax.Array, jax.Array]:
        state = self._unpack(packed)
        return state.models[0].coefficients(state.expert_weights)

    def _each_row(
        self, step: Callable[..., tuple[Advice, Tree]], state: Tree, buffer: Buffer
    ) -> tuple[jax.Array, Tree]:
        def advance(index: jax.Array, carry: Tree) -> Tree:
            advice, state = step(index, carry[1])
            said = jnp.where(advice.awake[0] > 0, advice.predictions.reshape(1, -1), jnp.nan)
            place = index, np.int32(self._form.classes == 2)  # The first of two has the logit 0.
            return jax.lax.dynamic_update_slice(carry[0], said, place), state

        outputs = jnp.zeros((len(buffer.lines), self._form.classes or 1))
        return jax.lax.fori_loop(0, _buffers.count(buffer), advance, (outputs, state))

    def _predict(self, packed: _Packed, buffer: Buffer) -> tuple[jax.Array]:
        state, row = self._unpack(packed), buffer.reader()

        def step(index: jax.Array, _: None) -> tuple[Advice, None]:
            return self._model.predict(state, row(index)), None

        return self._each_row(step, None, buffer)[:1]

    def _learn(self, packed: _Packed, buffer: Buffer) -> tuple[jax.Array, ...]:
        row = buffer.reader()

        def step(index: jax.Array, state: LinearState) -> tuple[Advice, LinearState]:
            target, weight = _buffers.target_and_weight(buffer, index)
            weight = jnp.where(jnp.isnan(target), 0, weight)
            return self._model.update(row(index), Target(target), state, weight)

        outputs, state = self._each_row(step, self._unpack(packed), buffer)
        return outputs, *_pack(state)


_programs, _making = functools.lru_cache(_MOST_FORMS)(_Programs), threading.Lock()


def _compressed(table: np.ndarray, usual: int) -> dict[str, Any]:
    """A table as one usual row, and the rows that differ from it."""
    places = np.flatnonzero((table != table[usual]).reshape(len(table), -1).any(axis=1))
    return {"length": len(table), "usual": table[usual], "places": places, "rows": table[places]}


def _expanded(table: dict[str, Any]) -> np.ndarray:
    whole = np.repeat(table["usual"][None], table["length"], axis=0)
    whole[table["places"]] = table["rows"]
    return whole


class OnlineModel:
    """A linear learner whose state changes in place, for one thread at a time.

    A loaded one does not touch JAX until it is used, so a server may load it and then fork.
    """

    def __init__(self, form: Form, loaded: LinearState | None = None) -> None:
        self._form, self._loaded, self._lock = form, loaded, threading.Lock()
        self._packed: _Packed = []
        if loaded is None:
            with self._running():  # This refuses a state that would not fit.
                pass

    @classmethod
    def load(cls, data: dict[str, Any]) -> "OnlineModel":
        """The model that `dump` was called on."""
        parts = _plain.load(data)
        state = _with_tables(parts["state"], list(map(_expanded, parts.get("tables", []))))
        return cls(state.models[0].form, state)

    def dump(self) -> dict[str, Any]:
        """The state as plain data. The columns of a sparse one take room only once seen."""
        if (state := self._loaded) is None:
            with self._running() as programs:
                state = jax.tree.map(np.array, programs.unpack(self._packed))
        tables = [_compressed(table, _tables(state)[0][:, 0].argmin()) for table in _tables(state)]
        return _plain.dump(state=_without_tables(state), tables=tables)

    @contextlib.contextmanager
    def _running(self) -> Iterator[_Programs]:
        with _runtime.on_cpu(), self._lock:
            if not self._packed:
                with _making:
                    self._programs = programs = _programs(self._form)
                with jax.default_device(_runtime.cpu()):
                    loaded = self._loaded
                    first = programs.begin() if loaded is None else programs.pack(loaded)
                self._packed = jax.device_put(first, _runtime.cpu(), may_alias=False)
            self._loaded = None
            yield self._programs

    def _outputs(self, rows: Rows, run: Callable[[_Programs, slice, Buffer], Any]) -> np.ndarray:
        """Each buffer is filled while JAX still works on the one before."""
        outputs = np.empty((rows.shape[0], self._form.classes or 1))
        with self._running() as programs:
            started = ((part, run(programs, part, buffer)) for part, buffer in programs.cut(rows))
            for (part, found), _ in itertools.pairwise(itertools.chain(started, [None])):
                outputs[part] = _runtime.fetch(found)[: part.stop - part.start]
        return outputs

    def predict(self, rows: Rows) -> np.ndarray:
        """For each row a number, or the logit of each class."""
        return self._outputs(rows, lambda programs, _, one: programs.predict(self._packed, one)[0])

    def learn(self, rows: Rows, targets: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """What `predict` gives for each row just before that row is learned."""

        def run(programs: _Programs, part: slice, buffer: Buffer) -> jax.Array:
            _buffers.fill(buffer, part, targets, weights)
            return programs.learn(self._packed, buffer, buffer[-1].size)

        return self._outputs(rows, run)

    def weights(self) -> np.ndarray:
        """The master's weights, which are the state's first leaf."""
        with self._running():
            return np.array(self._packed[0])[: len(EXPERT_NAMES)].copy()

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the intercept of each output."""
        with self._running() as programs:
            return jax.tree.map(np.array, programs.coefficients(self._packed))
