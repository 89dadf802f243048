"""Compiles a long loop over small arrays to one function of machine code, which runs at once.

XLA's CPU runtime otherwise dispatches each operation of each round, and hands each call to another
thread. Either takes several times as long as the arithmetic. None of the means here is a stable
interface, and XLA aborts the process where it dislikes a kernel. So only the versions of JAX that
were tested get them, and later ones get a plain `jit`, with the same results.
"""

import functools
import importlib
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax

from mgd_jax._compiling._backend_options import is_tested, merged
from mgd_jax._compiling._xla_options import ONE_THREAD, Options
from mgd_jax._core._tree import Tree

_OPTIONS: Options = ONE_THREAD | {
    "xla_cpu_experimental_ynn_fusion_type": "",  # A call to that library cannot be inside.
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def place() -> jax.sharding.Sharding:
    """Where the arrays must be: on a CPU of their own, which runs in the caller's thread."""
    if not is_tested():
        return jax.device_put(0, jax.local_devices()[0]).sharding
    xla = importlib.import_module("jaxlib.xla_client")
    return jax.device_put(0, xla.make_cpu_client(asynchronous=False).devices()[0]).sharding


def jit(function: Callable[..., Tree], **options: Any) -> jax.stages.Wrapped:
    """`jax.jit`, in that place."""
    return jax.jit(function, in_shardings=place(), out_shardings=place(), **options)


def _lower(function: Callable[..., Tree], args: Tree, **options: Any) -> jax.stages.Lowered:
    def marked(*args: Tree) -> Tree:
        mark = importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata
        return mark(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")

    return jit(marked if is_tested() else function, keep_unused=True, **options).lower(*args)


def reading(function: Callable[..., Tree], *args: Tree) -> Callable[..., Tree]:
    """`function`, for arguments like these.

    It may not sort, scatter or call back, and it must read every array that it is given.
    """
    return _lower(function, args).compile(_OPTIONS if is_tested() else None)


def updating(
    function: Callable[..., Tree], state: list[jax.Array], inputs: Tree
) -> Callable[[list[jax.Array], Tree], jax.Array]:
    """The same for a function that returns an array and a new state.

    The result returns only the array. The new state takes the old one's memory, and its place in
    the list.
    """
    lowered = _lower(function, (state, inputs), donate_argnums=0)
    if not is_tested():
        compiled = lowered.compile()

        def plainly(state: list[jax.Array], inputs: Tree) -> jax.Array:
            output, state[:] = compiled(state, inputs)
            return output

        return plainly

    options = importlib.import_module("jaxlib.xla_client").CompileOptions()
    options = merged(options, {"xla_cpu_disable_loop_unrolling": ""})
    options.env_option_overrides = list(_OPTIONS.items())
    device: Any = next(iter(place().device_set))
    executable = device.client.compile_and_load(lowered.as_text(), [device], options)
    put, flatten = jit(lambda *leaves: leaves), itertools.chain.from_iterable
    wrapper = importlib.import_module("jax._src.interpreters.pxla").global_aval_to_result_handler
    kinds = (
        jax.core.ShapedArray(out.shape, out.dtype) for out in jax.tree.leaves(lowered.out_info)
    )
    arrays = operator.methodcaller(
        "consume_with_handlers", [wrapper(k, place(), True) for k in kinds]
    )

    def call(state: list[jax.Array], inputs: Tree) -> jax.Array:
        lazy = map(executable.execute_sharded, [[*state, *put(*jax.tree.leaves(inputs))]])
        # No Python runs between the kernel and this assignment, so Ctrl-C cannot lose the state.
        output, *state[:] = flatten(map(arrays, lazy))
        return output

    return call
