"""What a call that takes and returns NumPy needs of the process, and of JAX's settings."""

import contextlib
import functools
import os
from collections.abc import Iterator

import jax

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
def default_checks() -> Iterator[None]:
    """Lifts, for this thread and this call, the checks that users turn on for their own JAX code.

    Tables come from the host and mark their gaps with NaN, which those checks would report.
    """
    check_process()
    with (
        jax.transfer_guard_host_to_device("allow"),
        jax.transfer_guard_device_to_device("allow"),
        jax.transfer_guard_device_to_host("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@functools.cache
def cpu() -> jax.Device:
    """This process's first CPU. A loop over single rows would crawl on an accelerator."""
    return jax.local_devices(backend="cpu")[0]


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """`default_checks`, for compiled code in float64 on one CPU, whatever mesh is set."""
    with default_checks(), jax.enable_x64(), jax.disable_jit(False), jax.default_device(cpu()):
        if jax.sharding.get_abstract_mesh().empty:
            yield
        else:
            with jax.set_mesh(None):
                yield
