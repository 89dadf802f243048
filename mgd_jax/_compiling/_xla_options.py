"""Options that suit XLA's CPU compiler to long loops over small arrays.

They hold for one compile and change no setting. They are not a stable interface, so one that this
version of XLA does not know is left out.
"""

from typing import Any, TypeAlias

import jax

from mgd_jax._core import _programs

Options: TypeAlias = dict[str, Any]  # XLA takes ints too, which JAX's annotation leaves out.

# Up to this many elements, waking a second thread takes longer than a kernel does.
MEDIUM = 2**17
ONE_THREAD: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# These shorten the compile and slow no run.
_LEAN: Options = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
}
# On JAX 0.10 this halves the compile, but long rows then take up to three times as long. So a loop
# over rounds gets it only if its program is long, its arrays small and their rows short.
_OLD_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}
_LONG, _SMALL, _SHORT = 500, 2**13, 128

_UNKNOWN: set[str] = set()


def options_for(program: _programs.Program) -> Options:
    """What suits the arrays of one round, or of the whole program if it has no rounds."""
    if jax.default_backend() != "cpu":
        return {}
    everything = list(_programs.equations(program.jaxpr))
    each_round = _programs.in_longest_scans(program.jaxpr)
    size = _programs.largest_array(each_round or everything)
    if size > MEDIUM:
        return {} if each_round else _LEAN | _OLD_EMITTERS
    options = ONE_THREAD | _LEAN
    if not each_round:  # A small one is quicker to run than to optimize.
        return options | _OLD_EMITTERS | {"xla_backend_optimization_level": int(size > _SMALL)}
    row = max(
        (kind.shape[-1] for kind in _programs.array_types(each_round) if kind.shape), default=1
    )
    suits_old = len(everything) >= _LONG and size <= _SMALL and row <= _SHORT
    return options | _OLD_EMITTERS if suits_old else options


def accepted(options: Options) -> Options:
    """The options, but for those that XLA has refused so far."""
    return {name: value for name, value in options.items() if name not in _UNKNOWN}


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Compiles with those of the options that XLA accepts."""
    known = accepted(options)
    try:
        return lowered.compile(known or None)
    except jax.errors.JaxRuntimeError as error:
        refused = {name for name in known if name in str(error)}
        if not refused:
            raise
    _UNKNOWN.update(refused)
    return compile_with(lowered, options)
