"""Runs the linear learner over many rows: on the CPU, in float64, and in place."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from mgd_jax._compiling import _runtime
from mgd_jax._core import _plain
from mgd_jax.estimators import _buffers, _growth, _kernels
from mgd_jax.estimators._buffers import Buffer, Rows
from mgd_jax.estimators._kernels import SERVED_EARLIER, SERVES, Kernels, Layout, Packed
from mgd_jax.linear import EXPERT_NAMES, LinearState

_MOST_LAYOUTS = 32
_kernels_for, _making = functools.lru_cache(_MOST_LAYOUTS)(Kernels), threading.Lock()


class Batch(NamedTuple):
    """Rows with their targets and weights, and what the experts said of them when served."""

    rows: Rows
    targets: np.ndarray
    weights: np.ndarray
    said: np.ndarray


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

    Attributes:
        restarted: As that of the filters' state, since it was last set to 0.
    """

    def __init__(self, layout: Layout, loaded: LinearState | None = None) -> None:
        self.layout, self.said_size, self.restarted = layout, _kernels.said_size(layout), 0
        self._loaded = loaded
        self._packed: Packed = []
        if loaded is None:
            with self._running():  # This refuses a state that would not fit.
                pass

    @classmethod
    def load(cls, data: dict[str, Any]) -> "OnlineModel":
        """The model that `dump` was called on."""
        parts = _plain.load(data)
        state = _kernels.with_tables(parts["state"], list(map(_expanded, parts.get("tables", []))))
        form = state.models[0].form
        return cls(Layout(form, *parts.get("layout", [form.width])), state)

    def dump(self) -> dict[str, Any]:
        """The state as plain data. A sparse column or a slot takes room only once it is seen."""
        tables = _kernels.tables(state := self._state())
        unseen = tables[0][:, 0].argmin() if self.layout.form.is_sparse else 0
        return _plain.dump(
            state=_kernels.without_tables(state),
            tables=[_compressed(table, unseen) for table in tables],
            layout=list(self.layout[1:]),
        )

    def _state(self) -> LinearState:
        if self._loaded is not None:
            return self._loaded
        with self._running() as kernels:
            return jax.tree.map(np.array, kernels.unpack(self._packed))

    def copy(self) -> "OnlineModel":
        """Another with the same state."""
        return OnlineModel(self.layout, self._state())

    def grown(self, layout: Layout, places: np.ndarray | None) -> "OnlineModel":
        """This model with more categories, or with its classes at these places among more."""
        old, blank = self._state(), OnlineModel(layout)._state()
        filters = _growth.grown(old.models[0], blank.models[0], places)
        return OnlineModel(layout, old._replace(models=(filters,)))

    @contextlib.contextmanager
    def _running(self) -> Iterator[Kernels]:
        with _runtime.on_cpu():
            if not self._packed:
                with _making:
                    self._kernels = kernels = _kernels_for(self.layout)
                with jax.default_device(_runtime.cpu()):
                    loaded = self._loaded
                    first = kernels.begin() if loaded is None else kernels.pack(loaded)
                self._packed = jax.device_put(first, _runtime.cpu(), may_alias=False)
            self._loaded = None
            yield self._kernels

    def _outputs(self, rows: Rows, run: Callable[[Kernels, slice, Buffer], Any]) -> np.ndarray:
        """Each buffer is filled while JAX still works on the one before."""
        outputs = np.empty((rows.shape[0], self.layout.form.classes or 1))
        with self._running() as kernels:
            started = ((part, run(kernels, part, buffer)) for part, buffer in kernels.cut(rows))
            ahead: Iterator[Any] = itertools.chain(started, [None])
            for (part, found), _ in itertools.pairwise(ahead):
                outputs[part] = self._lines(found, part)
        return outputs

    def _lines(self, found: jax.Array, part: slice) -> np.ndarray:
        lines = _runtime.fetch(found)
        self.restarted = max(self.restarted, int(lines[-1, 0]))
        return lines[: part.stop - part.start]

    def predict(self, rows: Rows) -> np.ndarray:
        """For each row a number, or the logit of each class."""
        return self._outputs(rows, lambda kernels, _, one: kernels.predict(self._packed, one)[0])

    def learn(self, rows: Rows, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What `predict` gives for each row just before that row is learned."""

        def run(kernels: Kernels, part: slice, buffer: Buffer) -> jax.Array:
            _buffers.fill(buffer, targets[part], weights[part])
            return kernels.learn(self._packed, buffer, buffer[-1].size)

        return self._outputs(rows, run)

    def suited(self, rows: Rows) -> Rows:
        """The rows as `replay` takes them."""
        if self.layout.form.is_sparse:
            return sparse.csr_array(rows) if isinstance(rows, np.ndarray) else rows
        return rows if isinstance(rows, np.ndarray) else rows.toarray()

    def replay(
        self, batch: Batch, learns: np.ndarray, order: np.ndarray | None = None
    ) -> np.ndarray:
        """Takes steps that each serve a row or learn it, and returns the outputs of those served.

        Args:
            batch: The rows. Its `said` gets what is said of those that are served.
            learns: Whether each step learns.
            order: Each step's row. The default is a step for each.
        """
        rows, size = batch.rows if order is None else batch.rows[order], self.said_size
        order = np.arange(len(learns)) if order is None else order
        outputs = np.empty((len(batch.targets), self.layout.form.classes or 1))
        served_at = np.full(len(outputs), -1)
        served_at[order[~learns]] = np.flatnonzero(~learns)
        with self._running() as kernels:
            for part, buffer in kernels.cut(rows, 1 + size):
                own, serves = order[part], ~learns[part]
                sources = np.maximum(served_at[own] - part.start, SERVED_EARLIER)
                sources[serves] = SERVES
                notes = sources[:, None], batch.said[own]
                _buffers.fill(buffer, batch.targets[own], batch.weights[own], *notes)
                found = kernels.replay(self._packed, buffer, buffer[-1].size)
                lines, own = self._lines(found, part)[serves], own[serves]
                outputs[own], batch.said[own] = lines[:, :-size], lines[:, -size:]
        return outputs

    def weights(self) -> np.ndarray:
        """The master's weights, which are the state's first leaf."""
        with self._running():
            return np.array(self._packed[0])[: len(EXPERT_NAMES)].copy()

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the intercept of each output."""
        with self._running() as kernels:
            return jax.tree.map(np.array, kernels.coefficients(self._packed))

    def effects(self) -> np.ndarray:
        """What each slot adds to each output."""
        with self._running() as kernels:
            has_levels = self.layout.categories > 0
            return np.array(kernels.effects(self._packed) if has_levels else [[]])
