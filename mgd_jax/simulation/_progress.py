"""Progress bars."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from mgd_jax._core import _checks
from mgd_jax._core._fingerprint import reporting


def bar(total: int, unit: str) -> Any:
    """A tqdm bar."""
    return _checks.extra("tqdm.auto", "progress").tqdm(total=total, unit=unit)


@contextlib.contextmanager
def percent_bar(whole: float, is_wanted: bool) -> Iterator[Callable[[float], object]]:
    """A bar in percent, and a function that takes each part of the `whole` as it is done."""
    if not is_wanted:
        yield lambda part: None
        return
    done = 0.0
    with bar(100, "%") as shown:

        def report(part: float) -> None:
            nonlocal done
            done += part
            shown.update(round(100 * done / whole) - shown.n)

        yield report


class RoundCounter:
    """A bar that compiled code advances, about a hundred times a run."""

    def __init__(self, rounds: int) -> None:
        _checks.extra("tqdm.auto", "progress")
        self._rounds = rounds
        self._bar: Any = None

    def tick(self, index: jax.Array) -> None:
        """Notes, from inside a scan, that the round numbered `index` is done."""
        due = (self._rounds - 1 - index) % max(self._rounds // 100, 1) == 0
        show = reporting(lambda done: jax.debug.callback(self._show, done))
        jax.lax.cond(due, show, lambda _: None, index + 1)

    def _show(self, done: jax.Array) -> None:
        # A compiled run can be called again, and each call gets a bar of its own.
        if self._bar is None:
            self._bar = bar(self._rounds, "round")
        shown = self._bar
        shown.update(max(int(done) - shown.n, 0))
        if shown.n == self._rounds:
            shown.close()
            self._bar = None
