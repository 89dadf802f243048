"""What a call that takes and returns NumPy needs of the process, and of JAX's settings."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

#: By the name of a setting, the context that changes it and the value that it is to have.
_Settings: TypeAlias = dict[str, tuple[Callable[[Any], Any], object]]

_CHECKS: _Settings = {
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, "allow"),
    "jax_transfer_guard_device_to_device": (jax.transfer_guard_device_to_device, "allow"),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, "allow"),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
}
_ON_CPU: _Settings = _CHECKS | {
    "jax_enable_x64": (jax.enable_x64, True),
    "jax_disable_jit": (jax.disable_jit, False),
}
_POLLING = 2e-4  # Seconds.

_first_process = functools.cache(os.getpid)


def check_process() -> None:
    """Refuses a fork of a process that has used JAX. It lacks JAX's threads, and would hang."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked after its parent had used JAX, which cannot run in such a "
            "copy. Start workers with multiprocessing.get_context('spawn') or with joblib's "
            "default backend, or fork before the first call."
        )


@contextlib.contextmanager
def _holding(settings: _Settings) -> Iterator[None]:
    """Enters only the contexts that change something, since all would slow a single row."""
    check_process()
    with contextlib.ExitStack() as stack:
        for name, (context, value) in settings.items():
            if getattr(jax.config, name) not in (value, None):
                stack.enter_context(context(value))
        if settings is _ON_CPU and not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield


def default_checks() -> Any:
    """Lifts, for this thread and this call, the checks that users turn on for their own JAX code.

    Tables come from the host and mark their gaps with NaN, which those checks would report.
    """
    return _holding(_CHECKS)


def on_cpu() -> contextlib.AbstractContextManager[None]:
    """`default_checks`, for compiled code in float64 whose arrays are on `cpu`, and on no mesh."""
    return _holding(_ON_CPU)


@functools.cache
def cpu() -> jax.Device:
    """This process's first CPU. A loop over single rows would crawl on an accelerator."""
    return jax.local_devices(backend="cpu")[0]


def fetch(result: jax.Array) -> np.ndarray:
    """A result in NumPy. It polls first, since to sleep and wake takes longer than a row."""
    deadline = time.perf_counter() + _POLLING
    while not result.is_ready() and time.perf_counter() < deadline:  # type: ignore[attr-defined]
        pass
    return np.asarray(result)
