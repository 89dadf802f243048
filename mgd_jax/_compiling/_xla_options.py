"""Options that suit XLA's CPU compiler to long loops over small arrays.

They hold for one compile and change no setting. They are not a stable interface, so one that this
version of XLA does not know is left out.
"""

from typing import Any, TypeAlias

import jax

from mgd_jax._compiling import _programs

Options: TypeAlias = dict[str, Any]  # XLA takes ints too, which JAX's annotation leaves out.

# Up to this many elements, waking a second thread takes longer than a kernel does.
_MEDIUM = 2**17
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# A long program on small arrays gains more from a quick compile than its run loses, until each of
# its equations has made about this many elements.
_LONG, _LITTLE_WORK = 500, 8e6
# On JAX 0.10 these halve that compile, and slow a round by up to a third. They give up vector
# instructions, so the arrays must be small and their rows short.
_SMALL, _SHORT = 2**13, 128
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,
}

_UNKNOWN: set[str] = set()


def options_for(program: _programs.Program) -> Options:
    """What suits the arrays of one round, or of the whole program if it has no rounds."""
    if jax.default_backend() != "cpu":
        return {}
    everything = list(_programs.equations(program.jaxpr))
    each_round = _programs.in_longest_scans(program.jaxpr) or everything
    size, rounds = _programs.largest_array(each_round), _programs.count_rounds(program.jaxpr)
    rows = [kind.shape[-1] for kind in _programs.array_types(each_round) if kind.shape]
    is_small = size <= _SMALL and max(rows, default=1) <= _SHORT
    if is_small and not rounds:
        return _ONE_THREAD | _QUICK | {"xla_backend_optimization_level": 0}
    work = rounds * _programs.count_elements(each_round) / max(len(everything), 1)
    if is_small and work <= _LITTLE_WORK and len(everything) >= _LONG:
        return _ONE_THREAD | _QUICK
    return _ONE_THREAD if size <= _MEDIUM else {}


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Compiles with those of the options that XLA accepts."""
    known = {name: value for name, value in options.items() if name not in _UNKNOWN}
    try:
        return lowered.compile(known or None)
    except jax.errors.JaxRuntimeError as error:
        refused = {name for name in known if name in str(error)}
        if not refused:
            raise
    _UNKNOWN.update(refused)
    return compile_with(lowered, options)
