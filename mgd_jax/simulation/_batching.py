"""Reads a point's program, to choose how many points a sweep may vmap."""

from typing import Any

from mgd_jax import _programs
from mgd_jax._programs import equations, largest_array

_LARGEST_BATCH = 256
_MEMORY_ELEMENTS = 2**24
# Past these, one point's arrays fill a CPU's vector lanes, or an accelerator, alone.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**13, 2**20
_FACTORIZATIONS = {"cholesky", "eigh", "lu", "qr", "geqrf", "svd"}
_PLACEMENTS = {"shard_map", "sharding_constraint", "reshard"}


def _named(name: str, found: Any) -> list[Any]:
    return [equation for equation in found if equation.primitive.name == name]


def _inside(found: list[Any]) -> list[Any]:
    return [e for each in found for body in _programs.inner_jaxprs(each) for e in equations(body)]


def default_batch_size(jaxpr: Any, platform: str) -> int:
    """As many points as fit in memory and gain from being vmapped."""
    scans = _named("scan", equations(jaxpr))
    rounds = max((scan.params["length"] for scan in scans), default=0)
    each_round = _inside([scan for scan in scans if scan.params["length"] == rounds])
    lanes = _CPU_ELEMENTS if platform == "cpu" else _ACCELERATOR_ELEMENTS
    lanes //= largest_array(each_round)

    # Under vmap a switch runs every branch, which only tiny arrays make up for.
    switches = _named("cond", each_round)
    if any(equation.primitive.name in _FACTORIZATIONS for equation in _inside(switches)):
        return 1
    if switches:
        lanes //= max(4, *(len(switch.params["branches"]) for switch in switches))
    return max(min(_MEMORY_ELEMENTS // largest_array(equations(jaxpr)), lanes, _LARGEST_BATCH), 1)


def changes_under_vmap(jaxpr: Any) -> bool:
    """Whether it draws from `rbg` keys, for which `vmap` uses the first lane's key in all."""
    return any("rbg" in str(kind.dtype) for kind in _programs.array_types(equations(jaxpr)))


def places_itself(jaxpr: Any) -> bool:
    """Whether it spreads its own work over devices, as an inner sweep does."""
    found = list(equations(jaxpr))
    is_split = any(any(kind.sharding.spec) for kind in _programs.array_types(found))
    return is_split or any(equation.primitive.name in _PLACEMENTS for equation in found)
