"""Runs the linear master over many rows: on the CPU, in float64, and in place."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._compiling._one_kernel import compile_whole
from mgd_jax._core._tree import Tree
from mgd_jax.estimators import _buffers
from mgd_jax.estimators._buffers import Buffer, Rows
from mgd_jax.linear import _forms, _round
from mgd_jax.linear._losses import count_outputs
from mgd_jax.linear._round import Form, LinearState
from mgd_jax.meta import boa

_META = boa()
_MOST_PROGRAMS = 64


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[jax.Device]:
    """One row follows another, so an accelerator would only wait."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = jax.local_devices()[0]
    with jax.enable_x64(), jax.default_device(device):
        yield device


def _blank(state: LinearState, buffer: Buffer) -> jax.Array:
    return jnp.zeros((len(buffer.lines), count_outputs(state.loss.classes)))


def _predict(state: LinearState, buffer: Buffer) -> jax.Array:
    def step(index: jax.Array, said: jax.Array) -> jax.Array:
        prediction = _round.predict(state, buffer.row(index))
        return jax.lax.dynamic_update_index_in_dim(said, prediction, index, 0)

    return jax.lax.fori_loop(0, _buffers.count(buffer), step, _blank(state, buffer))


def _learn(state: LinearState, buffer: Buffer) -> tuple[jax.Array, LinearState]:
    def step(index: jax.Array, carry: Tree) -> tuple[jax.Array, LinearState]:
        target, weight = _buffers.target_and_weight(buffer, index)
        prediction, state = _round.update(_META, buffer.row(index), target, carry[1], weight)
        return jax.lax.dynamic_update_index_in_dim(carry[0], prediction, index, 0), state

    return jax.lax.fori_loop(0, _buffers.count(buffer), step, (_blank(state, buffer), state))


@functools.lru_cache(_MOST_PROGRAMS)
def _beginning(form: Form) -> jax.stages.Compiled:
    _forms.check_size(_META, form)
    with _on_the_cpu():
        return jax.jit(functools.partial(_round.begin, _META, form)).lower().compile()


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable[..., Tree], form: Form, room: int) -> Callable[..., Tree]:
    with _on_the_cpu():
        state = jax.eval_shape(functools.partial(_round.begin, _META, form))
        buffer = _buffers.blank(form.width, form.is_sparse, room)
        return compile_whole(function, state, buffer, updates_first=function is _learn)


_coefficients = jax.jit(_round.coefficients)


class Stream:
    """A model that changes in place. A pickle holds its state, as NumPy arrays."""

    def __init__(self, form: Form) -> None:
        with jax.enable_x64():
            self.form, self.state = form, _beginning(form)()

    def __getstate__(self) -> dict[str, LinearState]:
        return {"state": jax.tree.map(np.array, self.state)}

    def __setstate__(self, saved: dict[str, LinearState]) -> None:
        with _on_the_cpu():
            self.state = jax.tree.map(jnp.array, saved["state"])  # A copy, to be written over.
        self.form = _round.form_of(self.state)

    def _cut(
        self, rows: Rows, targets: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> Iterator[tuple[slice, Buffer]]:
        cut = _buffers.compressed if self.form.is_sparse else _buffers.dense
        return cut(rows, targets, weights)

    def predict(self, rows: Rows) -> np.ndarray:
        """A number for each row and output."""
        said = np.empty((rows.shape[0], count_outputs(self.form.classes)))
        with jax.enable_x64():
            for part, buffer in self._cut(rows):
                predictions = _program(_predict, self.form, len(buffer[-1]))(self.state, buffer)
                said[part] = np.asarray(predictions)[: part.stop - part.start]
        return said

    def learn(self, rows: Rows, targets: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The same, with each row learned once it has been predicted."""
        said = np.empty((rows.shape[0], count_outputs(self.form.classes)))
        with jax.enable_x64():
            for part, buffer in self._cut(rows, targets, weights):
                program = _program(_learn, self.form, len(buffer[-1]))
                predictions, self.state = program(self.state, buffer)
                said[part] = np.asarray(predictions)[: part.stop - part.start]
        return said

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the intercept of each output."""
        with jax.enable_x64():
            return jax.tree.map(np.array, _coefficients(self.state))
