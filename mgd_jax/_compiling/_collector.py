"""Keeps Python's garbage collector out of tracing, where it would take a fifth of the time.

Tracing makes objects by the hundred thousand, which sets off walks over all that JAX has loaded.
Few of them are in cycles, so the rest are freed as usual.
"""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Only the call that stopped the collector starts it again, so calls may nest or overlap."""
    if not gc.isenabled():
        yield
        return
    try:
        gc.disable()
        yield
    finally:
        gc.enable()
