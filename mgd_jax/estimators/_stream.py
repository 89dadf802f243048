"""Runs the linear master over many rows: on the CPU, in float64, and in place."""

import functools
import threading
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from mgd_jax._compiling import _one_kernel
from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax.estimators import _buffers
from mgd_jax.estimators._buffers import Buffer, Rows
from mgd_jax.linear import EXPERT_NAMES, _forms, _round
from mgd_jax.linear._round import Form, LinearState
from mgd_jax.meta import boa

_META = boa()
_MOST_FORMS = 32

#: A state as one vector, and then the tables of a sparse one. Each array costs a call 2 µs.
_Packed: TypeAlias = list[jax.Array]


def _split(state: Tree) -> tuple[Tree, list[jax.Array]]:
    """The state without its tables, and those."""
    if not _round.form_of(state).is_sparse:
        return state, []
    rest = state._replace(models=state.models._replace(ranges=None, filters=None))
    return rest, [state.models.ranges, state.models.filters]


def _pack(state: LinearState) -> _Packed:
    rest, tables = _split(state)
    return [ravel_pytree(rest)[0], *tables]


class _Programs:
    """What is compiled for one form of state. Each program is made at its first use."""

    def __init__(self, form: Form) -> None:
        _forms.check_size(_META, form)
        self.form, begin = form, functools.partial(_round.begin, _META, form)
        self._blank = jax.eval_shape(begin)
        self.begin = _one_kernel.jit(lambda: _pack(begin()))
        self.pack = _one_kernel.jit(_pack)
        self.unpack = jax.jit(self._unpack)
        self.coefficients = jax.jit(lambda packed: _round.coefficients(self._unpack(packed)))
        self.cut = _buffers.compressed if form.is_sparse else _buffers.dense
        self._compiled: dict[tuple[bool, int], Callable[..., Tree]] = {}

    def run(self, learns: bool, packed: _Packed, buffer: Buffer) -> Tree:
        """The buffer's predictions, and if it `learns` the state changes in place."""
        key = learns, buffer[-1].size
        if key not in self._compiled:
            self._compiled[key] = (
                _one_kernel.updating(self._learn, packed, buffer)
                if learns
                else _one_kernel.reading(self._predict, packed, buffer)
            )
        return self._compiled[key](packed, buffer)

    def _unpack(self, packed: _Packed) -> LinearState:
        blank = optax.tree.zeros_like(_split(self._blank)[0])
        state = ravel_pytree(blank)[1](packed[0])
        if not self.form.is_sparse:
            return state
        return state._replace(models=state.models._replace(ranges=packed[1], filters=packed[2]))

    def _each_row(self, step: Callable[..., Tree], state: Tree, buffer: Buffer) -> Tree:
        def advance(index: jax.Array, carry: Tree) -> Tree:
            prediction, state = step(index, carry[1])
            place = index, np.int32(self.form.classes == 2)  # The first of two has the logit 0.
            return jax.lax.dynamic_update_slice(carry[0], prediction[None], place), state

        said = jnp.zeros((len(buffer.lines), self.form.classes or 1))
        return jax.lax.fori_loop(0, _buffers.count(buffer), advance, (said, state))

    def _predict(self, packed: _Packed, buffer: Buffer) -> jax.Array:
        state, row = self._unpack(packed), buffer.reader()

        def step(index: jax.Array, _: None) -> tuple[jax.Array, None]:
            return _round.predict(state, row(index)), None

        return self._each_row(step, None, buffer)[0]

    def _learn(self, packed: _Packed, buffer: Buffer) -> tuple[jax.Array, _Packed]:
        row = buffer.reader()

        def step(index: jax.Array, state: LinearState) -> tuple[jax.Array, LinearState]:
            target, weight = _buffers.target_and_weight(buffer, index)
            return _round.update(_META, row(index), target, state, weight)

        said, state = self._each_row(step, self._unpack(packed), buffer)
        return said, _pack(state)


_programs = functools.lru_cache(_MOST_FORMS)(_Programs)


class Stream:
    """A model that changes in place, for one thread at a time.

    A pickle holds its `LinearState`, as NumPy arrays.
    """

    def __init__(self, form: Form) -> None:
        self._lock = threading.Lock()
        with jax.enable_x64(), jax.disable_jit(False):
            self._programs = _programs(form)
            self._packed = self._programs.begin()

    def __getstate__(self) -> dict[str, LinearState]:
        with self._lock, jax.enable_x64():
            return {"state": jax.tree.map(np.array, self._programs.unpack(self._packed))}

    def __setstate__(self, saved: dict[str, LinearState]) -> None:
        self._lock = threading.Lock()
        with jax.enable_x64(), jax.disable_jit(False):
            self._programs = _programs(_round.form_of(saved["state"]))
            # A copy, since it will be written over.
            self._packed = _tree.fresh(self._programs.pack(saved["state"]))

    def predict(self, rows: Rows) -> np.ndarray:
        """For each row a number, or the logit of each class."""
        said = []
        with self._lock, jax.enable_x64(), jax.disable_jit(False):
            for part, buffer in self._programs.cut(rows):
                predictions = self._programs.run(False, self._packed, buffer)
                said.append(np.array(predictions)[: part.stop - part.start])
        return said[0] if len(said) == 1 else np.concatenate(said)

    def learn(self, rows: Rows, targets: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The same, with each row learned once it has been predicted."""
        said = []
        with self._lock, jax.enable_x64(), jax.disable_jit(False):
            for part, buffer in self._programs.cut(rows):
                _buffers.fill(buffer, part, targets, weights)
                predictions = self._programs.run(True, self._packed, buffer)
                said.append(np.array(predictions)[: part.stop - part.start])
        return said[0] if len(said) == 1 else np.concatenate(said)

    def weights(self) -> np.ndarray:
        """The master's, which are the first leaf."""
        with self._lock:
            return np.array(self._packed[0])[: len(EXPERT_NAMES)]

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the intercept of each output."""
        with self._lock, jax.enable_x64():
            return jax.tree.map(np.array, self._programs.coefficients(self._packed))
