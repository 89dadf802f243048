"""Reads a point's program, to choose how many points a sweep may vmap."""

from jax.extend.core import Jaxpr

from mgd_jax._core import _programs
from mgd_jax._core._programs import equations, largest_array

_LARGEST_BATCH = 256
_MEMORY_ELEMENTS = 2**24
# Past these, one point's arrays fill a CPU's vector lanes, or an accelerator, alone.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**13, 2**20
_FACTORIZATIONS = {"cholesky", "eigh", "lu", "qr", "geqrf", "svd"}
_PLACEMENTS = {"shard_map", "sharding_constraint", "reshard"}


def default_batch_size(jaxpr: Jaxpr, platform: str) -> int:
    """As many points as fit in memory and gain from being vmapped."""
    each_round = _programs.in_longest_scans(jaxpr)
    lanes = _CPU_ELEMENTS if platform == "cpu" else _ACCELERATOR_ELEMENTS
    lanes //= largest_array(each_round)

    # Under vmap a switch runs every branch, which only tiny arrays make up for.
    switches = _programs.named("cond", each_round)
    if any(equation.primitive.name in _FACTORIZATIONS for equation in _programs.inside(switches)):
        return 1
    if switches:
        lanes //= max(4, *(len(switch.params["branches"]) for switch in switches))
    return max(min(_MEMORY_ELEMENTS // largest_array(equations(jaxpr)), lanes, _LARGEST_BATCH), 1)


def changes_under_vmap(jaxpr: Jaxpr) -> bool:
    """Whether it draws from `rbg` keys, for which `vmap` uses the first lane's key in all."""
    inputs = {variable.aval for equation in equations(jaxpr) for variable in equation.invars}
    return any("rbg" in str(getattr(kind, "dtype", "")) for kind in inputs)


def places_itself(jaxpr: Jaxpr) -> bool:
    """Whether it spreads its own work over devices, as an inner sweep does."""
    found = list(equations(jaxpr))
    is_split = any(any(kind.sharding.spec) for kind in _programs.array_types(found))
    return is_split or any(equation.primitive.name in _PLACEMENTS for equation in found)
