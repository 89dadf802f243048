"""The rows that have been served and wait for their labels.

Rows are numbered as they are served. One that was served by id waits until `observe` names it. One
from a backtest has its label with it, and a time at which that is *due*. A call merges its rows
with the labels that fall due among them into one list of steps. With a delay of 1:

    serve   4       5       6
    learn       3       4       5        row 3 had waited, and row 6 goes on waiting
"""

import collections
import copy
import heapq
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mgd_jax.estimators import _timing
from mgd_jax.estimators._model import Batch, OnlineModel
from mgd_jax.estimators._timing import ROWS, Timing

_NUMBERS_AT_ONCE = 2**24  # A longer call is cut into parts, which bounds its memory.


def _records(batch: Batch, chosen: np.ndarray) -> list[np.ndarray]:
    """Each chosen row as one vector: its target, its weight, what was said of it, and itself."""
    heads = batch.targets[chosen, None], batch.weights[chosen, None], batch.said[chosen]
    if isinstance(rows := batch.rows, np.ndarray):
        return [record.copy() for record in np.concatenate([*heads, rows[chosen]], axis=1)]
    parts = map(slice, rows.indptr[chosen], rows.indptr[chosen + 1])
    pairs = zip(np.concatenate(heads, axis=1), parts, strict=True)
    return [np.concatenate([head, rows.indices[part], rows.data[part]]) for head, part in pairs]


def _batch(records: Sequence[np.ndarray], model: OnlineModel) -> Batch:
    """The inverse of `_records`."""
    form, edge = model.layout.form, 2 + model.said_size
    if not form.is_sparse:
        whole = np.array(records)
        return Batch(whole[:, edge:], whole[:, 0], whole[:, 1], whole[:, 2:edge])
    heads = np.array([record[:edge] for record in records])
    entries = [record[edge:].reshape(2, -1) for record in records]
    columns, values = np.concatenate(entries, axis=1)
    edges = np.cumsum([0, *(part.shape[1] for part in entries)])
    rows = sparse.csr_array((values, columns.astype(int), edges), (len(records), form.width))
    return Batch(rows, heads[:, 0], heads[:, 1], heads[:, 2:])


def _joined(first: Batch, second: Batch) -> Batch:
    stack = np.concatenate if isinstance(first.rows, np.ndarray) else sparse.vstack
    return Batch(
        stack([first.rows, second.rows]),
        *map(np.concatenate, zip(first[1:], second[1:], strict=True)),
    )


def _before(heap: list[tuple[float, int]], time: float) -> list[tuple[float, int]]:
    """The earlier entries in order. They stay in the heap, in case the call is interrupted."""
    found, places = [], [0]
    while places:
        if (place := places.pop()) < len(heap) and heap[place][0] < time:
            found.append(heap[place])
            places += 2 * place + 1, 2 * place + 2
    return sorted(found)


def _repeated(ids: list[Hashable]) -> list[Hashable]:
    if len(set(ids)) == len(ids):
        return []
    return [key for key, count in collections.Counter(ids).items() if count > 1]


def _listed(ids: list[Hashable]) -> str:
    return ", ".join(map(repr, ids[:5])) + f" and {len(ids) - 5} more" * (len(ids) > 5)


class Waiting:
    """Its methods take checked arguments. Those that serve say if they have given up any row."""

    def __init__(self) -> None:
        self.count = 0  # The next row's number.
        #: By number and oldest first, each row's id or None, and its record.
        self._rows: collections.OrderedDict[int, tuple[Hashable, np.ndarray]]
        self._rows = collections.OrderedDict()
        self._numbers: dict[Hashable, int] = {}
        self._due: list[tuple[float, int]] = []  # A heap, which may hold rows that no longer wait.
        self._clock, self._latest = ROWS, None

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._numbers

    @property
    def _holds_labels(self) -> bool:
        """Whether any row came from a backtest, and so has no id."""
        return len(self._rows) > len(self._numbers)

    @property
    def counts_rows(self) -> bool:
        """Whether some labels fall due as more rows come."""
        return self._clock == ROWS and bool(self._due)

    @property
    def is_stalled(self) -> bool:
        """Whether some labels fall due only as more times come."""
        return self._clock != ROWS and self._holds_labels

    def copy(self) -> "Waiting":
        """Another with the same rows."""
        new = copy.copy(self)
        new._rows, new._numbers, new._due = self._rows.copy(), self._numbers.copy(), self._due[:]
        return new

    def dump(self) -> dict[str, Any]:
        """All of it as plain data."""
        ids, records = zip(*self._rows.values(), strict=True) if self._rows else ((), ())
        return {
            "count": self.count,
            "numbers": np.array(list(self._rows), np.int64),
            "ids": list(ids),
            "sizes": np.array(list(map(len, records)), np.int64),
            "records": np.concatenate([np.zeros(0), *records]),
            "due": list(self._due),
            "clock": self._clock,
            "latest": self._latest,
        }

    @classmethod
    def load(cls, data: dict[str, Any]) -> "Waiting":
        """What `dump` was called on."""
        new, records = cls(), np.split(data["records"], np.cumsum(data["sizes"]))[:-1]
        new._keep(data["numbers"].tolist(), data["ids"], [record.copy() for record in records])
        new.count, new._due = data["count"], list(data["due"])
        new._clock, new._latest = data["clock"], data["latest"]
        return new

    def _keep(self, numbers: list[int], ids: Sequence[Hashable], records: list[np.ndarray]) -> None:
        self._rows.update(zip(numbers, zip(ids, records, strict=True), strict=True))
        self._numbers.update(
            (key, n) for key, n in zip(ids, numbers, strict=True) if key is not None
        )

    def _drop(self, numbers: Sequence[int]) -> None:
        for number in numbers:
            self._numbers.pop(self._rows.pop(number)[0], None)
        while self._due and self._due[0][1] not in self._rows:
            heapq.heappop(self._due)
        if len(self._due) > 2 * len(self._rows) or not self._holds_labels:
            self._due = sorted(entry for entry in self._due if entry[1] in self._rows)

    def changed(self, model: OnlineModel, change: Callable[[Batch], Batch]) -> "Waiting":
        """A copy with `change` applied to all rows, for a model that is to replace this one."""
        new, numbers = self.copy(), list(self._rows)
        if numbers:
            records = _records(change(self._recalled(model, numbers)), np.arange(len(numbers)))
            new._keep(numbers, [key for key, _ in self._rows.values()], records)
        return new

    def _recalled(self, model: OnlineModel, numbers: list[int]) -> Batch:
        return _batch([self._rows[number][1] for number in numbers], model)

    def new_ids(self, ids: list[Hashable]) -> list[Hashable]:
        """Requires ids that are all different, and of which none waits."""
        if twice := [key for key in ids if key in self._numbers] or _repeated(ids):
            raise ValueError(
                f"ids has {_listed(twice)}, which would be served twice. Give each row an id of "
                "its own. To score a row again, call predict."
            )
        return ids

    def known_ids(self, ids: list[Hashable]) -> list[Hashable]:
        """Requires ids that are all different, and that all wait."""
        if twice := _repeated(ids):
            raise ValueError(f"ids has {_listed(twice)} more than once. Pass one label for each.")
        if unknown := [key for key in ids if key not in self._numbers]:
            raise ValueError(
                f"ids has {_listed(unknown)}, for which no row waits: it was never served, or has "
                "been observed, or was given up past max_waiting. Pass only the ids for which "
                "is_waiting is true."
            )
        return ids

    def check(self, timing: Timing | None) -> None:
        """Requires times that go on from those of the earlier calls."""
        clock = timing.clock if timing else ROWS
        if clock != self._clock:
            if self._holds_labels:
                now, before = (
                    "no times" if kind == ROWS else f"times that are {kind}"
                    for kind in (clock, self._clock)
                )
                raise ValueError(
                    f"This call has {now}, but labels still wait from one with {before}. Pass the "
                    "same kind, or first call flush() to learn those labels now."
                )
        elif timing and timing.times is not None and timing.times[0] < self._latest:
            first, latest = (_timing.shown(self._clock, t) for t in (timing.times[0], self._latest))
            raise ValueError(
                f"times run backwards: row 0 has {first}, and an earlier call ended at {latest}. "
                "Pass the rows in the order of time, or start over with a new model."
            )

    def observe(
        self, model: OnlineModel, ids: list[Hashable], targets: np.ndarray, weights: np.ndarray
    ) -> None:
        """Learns the labels of rows that were served by id."""
        numbers = [self._numbers[key] for key in ids]
        batch = self._recalled(model, numbers)._replace(targets=targets, weights=weights)
        model.replay(batch, np.ones(len(ids), bool))
        self._drop(numbers)

    def flush(self, model: OnlineModel) -> None:
        """Learns every label of a backtest that still waits."""
        if numbers := [number for _, number in sorted(self._due) if number in self._rows]:
            model.replay(self._recalled(model, numbers), np.ones(len(numbers), bool))
            self._drop(numbers)

    def serve(
        self,
        model: OnlineModel,
        rows: Any,
        labels: tuple[np.ndarray, np.ndarray],
        timing: Timing | None,
        ids: list[Hashable] | None,
        most: int,
    ) -> tuple[np.ndarray, bool]:
        """Serves rows, either with the timing of their labels or by id. Returns their outputs."""
        width = 64 if model.layout.form.is_sparse else rows.shape[1]
        length, results = _NUMBERS_AT_ONCE // (width + model.said_size) or 1, []
        for part in (slice(start, start + length) for start in range(0, rows.shape[0], length)):
            some = model.suited(rows if rows.shape[0] <= length else rows[part])
            said = np.zeros((some.shape[0], model.said_size))
            batch = Batch(some, labels[0][part], labels[1][part], said)
            results.append(
                self._serve(model, batch, timing and timing.take(part), ids and ids[part], most)
            )
        outputs, gave_up = zip(*results, strict=True)
        return np.concatenate(outputs), any(gave_up)

    def _serve(
        self, model: OnlineModel, batch: Batch, timing: Timing | None, ids: Any, most: int
    ) -> tuple[np.ndarray, bool]:
        length = len(batch.targets)
        numbers = np.arange(self.count, self.count + length + 1)
        waits = np.ones(length, bool) if timing is None else timing.comes.copy()
        if timing is None and not self.counts_rows:
            steps, learns, due = numbers[:-1], np.zeros(length, bool), None
        else:
            steps, learns, due = self._plan(numbers, timing)
        given_up = self._given_up(steps, learns, waits, most)
        if given_up:
            stays = ~(learns & np.isin(steps, given_up))
            steps, learns = steps[stays], learns[stays]

        # The rows that have waited go after the new ones.
        is_earlier = steps < self.count
        earlier, order = steps[is_earlier].tolist(), steps - self.count
        order[is_earlier] = np.arange(length, length + len(earlier))
        if earlier:
            batch = _joined(batch, self._recalled(model, earlier))
        outputs = model.replay(batch, learns, order if learns.any() else None)[:length]

        waits[order[learns & ~is_earlier]] = False
        waits[[number - self.count for number in given_up if number >= self.count]] = False
        chosen = np.flatnonzero(waits)
        kept = numbers[chosen].tolist()
        keys = [ids[row] for row in chosen] if ids else [None] * len(chosen)
        self._keep(kept, keys, _records(batch, chosen))
        if timing is not None and due is not None:
            self._clock = timing.clock
            self._latest = None if timing.times is None else timing.times[-1].item()
            for entry in zip(due[chosen].tolist(), kept, strict=True):
                heapq.heappush(self._due, entry)
        self._drop(earlier + [number for number in given_up if number < self.count])
        self.count += length
        return outputs, bool(given_up)

    def _plan(self, numbers: np.ndarray, timing: Timing | None) -> tuple[Any, Any, Any]:
        """Each step's row and whether it learns, and when each new label is due."""
        # A count of rows tells the next row's time too, so labels that it may use are learned now.
        clock = numbers if timing is None or timing.times is None else timing.times
        length, now = len(numbers) - 1, clock[-1].item()
        earlier = [entry for entry in _before(self._due, now) if entry[1] in self._rows]
        times, labels = (np.array([entry[i] for entry in earlier] or numbers[:0]) for i in (0, 1))
        due = None
        if timing is not None:
            due = clock[:length] + timing.delays
            if due.dtype.kind == "f":  # Or 0.7 + 0.1 would come before 0.8.
                due += np.where(timing.delays > 0, 2 * np.spacing(np.abs(due)), 0)
            new = np.flatnonzero(timing.comes & (due < now))
            times, labels = (
                np.concatenate([times, due[new]]),
                np.concatenate([labels, numbers[new]]),
            )
        order = np.argsort(times, kind="stable")
        learns = np.zeros(length + len(order), bool)
        learns[np.searchsorted(clock, times[order], "right") + np.arange(len(order))] = True
        steps = np.empty(len(learns), np.int64)
        steps[learns], steps[~learns] = labels[order], numbers[:-1]
        return steps, learns, due

    def _given_up(
        self, steps: np.ndarray, learns: np.ndarray, waits: np.ndarray, most: int
    ) -> list[int]:
        """The rows that are the oldest at a step after which more than `most` would wait."""
        if len(self) + len(waits) <= most:
            return []
        changes = np.full(len(steps), -1)
        changes[~learns] = waits
        if len(self) + np.cumsum(changes).max() <= most:
            return []
        oldest = itertools.chain(self._rows, (self.count + np.flatnonzero(waits)).tolist())
        size, gone, given_up = len(self), set(), []
        for number, change in zip(steps.tolist(), changes.tolist(), strict=True):
            size += 0 if number in gone else change
            gone.update([number] * (change < 0))
            while size > most:
                given_up.append(next(row for row in oldest if row not in gone))
                gone.add(given_up[-1])
                size -= 1
        return given_up
