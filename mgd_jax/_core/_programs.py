"""Traces a function to a program, and reads that program.

It uses only what JAX documents for interpreters of a jaxpr.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Structure, Tree


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What a function computed when it was traced. The arrays that it read are inputs."""

    jaxpr: Jaxpr
    output_structure: Structure

    def flat(self, constants: list[jax.Array], leaves: list[jax.Array]) -> list[jax.Array]:
        """The leaves of the result, from those of the arguments."""
        return jax.core.eval_jaxpr(self.jaxpr, (), *constants, *leaves)

    def __call__(self, constants: list[jax.Array], *args: Tree) -> Tree:
        return self.output_structure.unflatten(self.flat(constants, jax.tree.leaves(args)))


def trace(function: Callable[..., Tree], *args: Tree) -> tuple[Program, list[jax.Array]]:
    """Runs `function` anew. Returns its program, and the arrays that it read from outside."""
    leaves, structure = jax.tree.leaves(args), _tree.structure(args)
    make_jaxpr: Any = jax.make_jaxpr  # Its annotations differ between versions.
    # JAX has never seen this lambda, so none of its caches can answer for it or outlive it.
    traced = make_jaxpr(lambda *flat: function(*structure.unflatten(flat)), return_shape=True)
    closed, result = traced(*leaves)
    # The constants become inputs. A jaxpr that held them would keep tracers and arrays alive.
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Program(jaxpr, _tree.structure(result)), list(closed.consts)


def is_staging() -> bool:
    """Whether the caller is being traced into a larger program, as under `jit`."""
    return _checks.is_traced(jax.device_put(0))


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "outvars")


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of a loop or a call, or the branches of a switch."""
    for value in equation.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple | list) else [value])


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, including those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def named(name: str, found: Iterable[JaxprEqn]) -> list[JaxprEqn]:
    """The equations of one primitive."""
    return [equation for equation in found if equation.primitive.name == name]


def inside(found: Iterable[JaxprEqn]) -> list[JaxprEqn]:
    """Every equation within these."""
    return [e for outer in found for body in inner_jaxprs(outer) for e in equations(body)]


def in_longest_scans(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations of a round, which is where a run's time goes."""
    scans = named("scan", equations(jaxpr))
    rounds = max((scan.params["length"] for scan in scans), default=0)
    return inside(scan for scan in scans if scan.params["length"] == rounds)


def array_types(found: Iterable[JaxprEqn]) -> set[jax.core.ShapedArray]:
    """The types of the arrays that these equations make."""
    types = (variable.aval for equation in found for variable in equation.outvars)
    return {kind for kind in types if isinstance(kind, jax.core.ShapedArray)}


def largest_array(found: Iterable[JaxprEqn]) -> int:
    """The most elements that any of these equations puts in one array."""
    return max([1, *(math.prod(kind.shape) for kind in array_types(found))])
