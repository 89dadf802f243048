"""Has XLA compile a long loop over small arrays to one function of machine code.

Its CPU runtime otherwise dispatches each operation of each round, which takes several times as long
as the arithmetic. A call is marked for that with `set_xla_metadata`. XLA may abort the process if a
marked call needs a library, as a sort does. So only this package's own programs are marked, only if
they keep to plain arithmetic, and only once a trial has shown that this JAX can do it.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._compiling import _runtime, _xla_options
from mgd_jax._compiling._xla_options import Options
from mgd_jax._core import _programs
from mgd_jax._core._tree import Tree

OPTIONS: Options = _xla_options.ONE_THREAD | {
    "xla_cpu_experimental_ynn_fusion_type": "",  # That library would take the sums and products.
    "xla_cpu_prefer_vector_width": 512,
}
_PLAIN = """
    abs add and argmax argmin bitcast_convert_type broadcast_in_dim clamp concatenate cond
    convert_element_type copy cumsum custom_jvp_call custom_vmap_call div dot_general dynamic_slice
    dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le
    log log1p logistic lt lt_to max min mul ne neg not or pad pow random_bits random_fold_in
    random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    reshape rev rsqrt scan select_n shift_right_logical sign slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack while xor
"""


def marked(
    function: Callable[..., Sequence[jax.Array]], *donated: int
) -> Callable[..., Sequence[jax.Array]]:
    """`function`, as one kernel of a program that is compiled with `OPTIONS`.

    It returns one more array, of no use, which the program must return too. That depends on every
    argument, since XLA aborts on a kernel that leaves one unread. The function itself must read
    those at the places that are `donated`, or they would have to be copied.
    """

    def reading_all(*args: Tree) -> Sequence[jax.Array]:
        kept = jax.tree.leaves([arg for place, arg in enumerate(args) if place not in donated])
        firsts = (jnp.ravel(leaf)[0].astype(jnp.float32) for leaf in kept)
        return [*function(*args), sum(firsts, jnp.float32(0))]

    def run(*args: Tree) -> Sequence[jax.Array]:
        from jax.experimental.xla_metadata import set_xla_metadata  # A later JAX may lack it.

        results = jax.jit(reading_all)(*args)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return run


def _trial() -> bool:
    """Whether a loop has no call of a library when it is not marked, and is right when it is."""

    def halve(matrix: jax.Array) -> list[jax.Array]:
        return [jax.lax.fori_loop(0, 3, lambda _, m: m @ m / jnp.sum(m) * 64, matrix)]

    ones = jax.device_put(np.ones((128, 128), np.float32), _runtime.cpu())
    plain = _xla_options.compile_with(jax.jit(halve).lower(ones), OPTIONS).as_text()
    if plain is None or "custom-call" in plain or "kCustom" in plain:
        return False
    kernel = _xla_options.compile_with(jax.jit(marked(halve)).lower(ones), OPTIONS)
    return "xla_cpu_small_call" in str(kernel.as_text()) and np.allclose(kernel(ones)[0], 2**-3)


@functools.cache
def is_possible() -> bool:
    """Whether this JAX makes such kernels. If not, that is said once."""
    try:
        with _runtime.on_cpu():
            if _trial():
                return True
    except (ImportError, TypeError, ValueError, RuntimeError):
        pass
    warnings.warn(
        f"JAX {jax.__version__} does not compile mgd_jax's loops to one kernel, so long streams "
        "may take several times as long. The results are the same. Try a later mgd_jax.",
        RuntimeWarning,
        stacklevel=1,
    )
    return False


def _is_plain(program: _programs.Program) -> bool:
    used = {equation.primitive.name for equation in _programs.equations(program.jaxpr)}
    kinds: list[Any] = [variable.aval for variable in program.jaxpr.invars]
    are_readable = all(kind.size and isinstance(kind.dtype, np.dtype) for kind in kinds)
    return are_readable and used.issubset(_PLAIN.split())


def suits(program: _programs.Program, inputs: Tree) -> bool:
    """Whether one of this package's programs is such a loop, and runs on one CPU."""
    each_round = _programs.in_longest_scans(program.jaxpr)
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    return (
        jax.default_backend() == "cpu"
        and jax.sharding.get_abstract_mesh().empty
        and all(len(array.devices()) == 1 for array in arrays)
        and bool(each_round)
        and _programs.largest_array(each_round) <= _xla_options.MEDIUM
        and _is_plain(program)
        and is_possible()
    )


def jit(function: Callable[..., Sequence[jax.Array]], *donated: int) -> Callable[..., Tree]:
    """`jax.jit` for one of this package's loops, to be called within `_runtime.on_cpu`.

    As with `marked`, the last result is of no use.
    """
    is_marked = is_possible()

    def run(*args: Tree) -> Sequence[jax.Array]:
        program, constants = _programs.trace(function, *args)
        if is_marked and _is_plain(program):
            return marked(functools.partial(program, constants), *donated)(*args)
        return [*program(constants, *args), jnp.zeros(())]

    options = _xla_options.accepted(OPTIONS) if is_marked else None
    return jax.jit(run, donate_argnums=donated, compiler_options=options)


class InPlace:
    """The same for `function(state, inputs) -> (output, *state)`, whose state is a list of arrays.

    A call returns the output, and puts the new state in the list. All its arrays but the first are
    written over, so Ctrl-C before they are back in the list would lose them. It is raised only
    while Python code runs, and a jitted function runs none once a call like this one has ended
    well. Any other call works on a copy.
    """

    def __init__(self, function: Callable[..., Sequence[jax.Array]]) -> None:
        self._function = lambda first, rest, inputs: function([first, *rest], inputs)
        self._warm: dict[Hashable, Callable[..., Tree]] = {}

    def __call__(self, state: list[jax.Array], inputs: Tree, shape: Hashable) -> jax.Array:
        """`shape` tells apart the inputs that need a compile of their own."""
        first, *rest = state
        if (jitted := self._warm.get(shape)) is None:
            jitted, rest = jit(self._function, 1), jax.device_put(rest, may_alias=False)
        try:
            # Python looks for Ctrl-C after a call of its own, but not after one that `map` makes.
            results = itertools.chain.from_iterable(map(jitted, [first], [rest], [inputs]))
            output, *state[:], _ = results
        except BaseException:
            self._warm.pop(shape, None)
            raise
        self._warm[shape] = jitted
        return output
