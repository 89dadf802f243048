"""Notices that rows come to `partial_fit` long after they came to `predict`.

It keeps the hashes of some recent rows. Nothing that is learned depends on it, and no pickle holds
it.
"""

import itertools

import numpy as np

from mgd_jax.estimators._buffers import Rows

_ROWS_OF_A_CALL, _MOST_HASHES = 256, 4096
# A batch that is predicted and then learned is not late, so its prediction counts as a few rows.
_LATE, _LONGEST_PREDICTION = 32, 8
_EVIDENCE = 5


def _hashes(rows: Rows) -> list[int]:
    if isinstance(rows, np.ndarray):
        return [hash(row.tobytes()) for row in rows[:_ROWS_OF_A_CALL].astype(float, copy=False)]
    parts = itertools.starmap(
        slice, itertools.pairwise(rows.indptr[: _ROWS_OF_A_CALL + 1].tolist())
    )
    return [hash((rows.indices[p].tobytes(), rows.data[p].tobytes())) for p in parts]


def _thinned(hashes: dict[int, int]) -> dict[int, int]:
    """Every other one if there are too many, so that a few are kept however long the delay is."""
    if len(hashes) <= _MOST_HASHES:
        return hashes
    return dict(itertools.islice(hashes.items(), 1, None, 2))


class Watcher:
    """Rows that are learned again and again, as in epochs, can only seem to be late."""

    def __init__(self) -> None:
        self._predicted: dict[int, int] = {}  # The time of each.
        self._learned: dict[int, int] = {}
        self._time = self._predictions = self._late = self._repeats = 0
        self._has_warned = False

    def predicts(self, rows: Rows) -> None:
        """Takes note of rows that are predicted."""
        if not self._has_warned:
            self._predicted.update(dict.fromkeys(_hashes(rows), self._time))
            self._predicted = _thinned(self._predicted)
            self._time += min(rows.shape[0], _LONGEST_PREDICTION)
            self._predictions += rows.shape[0]

    def finds_late(self, rows: Rows) -> bool:
        """Takes note of rows that are learned, and says once that they come late."""
        if self._has_warned:
            return False
        hashes = _hashes(rows)
        for key in hashes:
            self._repeats += key in self._learned
            self._late += self._time - self._predicted.pop(key, self._time) >= _LATE
        self._learned.update(dict.fromkeys(hashes, 0))
        self._learned = _thinned(self._learned)
        self._time += rows.shape[0]
        self._has_warned = self._late > self._repeats and self._late >= min(
            _EVIDENCE, self._predictions
        )
        return self._has_warned
