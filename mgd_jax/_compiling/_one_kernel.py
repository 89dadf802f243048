"""Compiles a loop over small arrays to one function of machine code.

XLA's CPU runtime otherwise dispatches each operation of each round, which takes several times as
long as the arithmetic. The attribute that asks for this is not a stable interface, and XLA aborts
the process where it dislikes the result. So only the versions of JAX that were tested get it.
"""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp

from mgd_jax._compiling import _xla_options
from mgd_jax._core._tree import Tree

_FIRST_UNTESTED = 0, 13
_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",  # A call to that library cannot be inside.
    "xla_cpu_prefer_vector_width": 512,
}


def compile_whole(
    function: Callable[..., Tree], *args: Tree, updates_first: bool
) -> Callable[..., Tree]:
    """`function` for arguments like these. It may not sort, scatter or call back.

    If it `updates_first`, it returns a new value of its first argument, in that one's memory.
    """
    donated = (0,) if updates_first else ()

    def reading_all(*args: Tree) -> tuple[Tree, jax.Array]:
        """XLA aborts on an argument that the kernel does not read."""
        leaves = jax.tree.leaves(args[len(donated) :])
        return function(*args), jnp.stack([leaf[(0,) * leaf.ndim] != 0 for leaf in leaves])

    def marked(*args: Tree) -> tuple[Tree, jax.Array]:
        from jax.experimental.xla_metadata import set_xla_metadata

        result = jax.jit(reading_all)(*args)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    if jax.__version_info__ < _FIRST_UNTESTED:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            lowered = jax.jit(marked, donate_argnums=donated).lower(*args)
            compiled = _xla_options.compile_with(lowered, _OPTIONS)
            return lambda *args: compiled(*args)[0]
    return jax.jit(function, donate_argnums=donated).lower(*args).compile()
