"""Traces a function to a program, and reads that program.

It uses only what JAX documents for interpreters of a jaxpr. Whatever it does not recognize makes
two programs differ, so a change in JAX can cost a compile but cannot give an old result.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
import optax
from jax.extend.core import Jaxpr, JaxprEqn

from mgd_jax._compiling import _collector
from mgd_jax._core import _tree
from mgd_jax._core._tree import Structure, Tree

_REPORT = "mgd_jax_report"
# Parameters that say how to differentiate or vmap an operation, which running it never reads.
_TRANSFORMATION_RULES = {
    "checkpoint": {"policy"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule"},
    "remat2": {"policy"},
}
_LARGE = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What a function computed when it was traced. The arrays that it read are inputs."""

    jaxpr: Jaxpr
    output_structure: Structure

    def flat(self, constants: list[jax.Array], leaves: list[jax.Array]) -> list[jax.Array]:
        """The leaves of the result, from those of the arguments."""
        return jax.core.eval_jaxpr(self.jaxpr, constants, *leaves)

    def __call__(self, constants: list[jax.Array], *args: Tree) -> Tree:
        return self.output_structure.unflatten(self.flat(constants, jax.tree.leaves(args)))


def trace(function: Callable[..., Tree], *args: Tree) -> tuple[Program, list[jax.Array]]:
    """Runs `function` anew. Returns its program, and the arrays that it read from outside."""
    leaves, structure = jax.tree.leaves(args), _tree.structure(args)
    make_jaxpr: Any = jax.make_jaxpr  # Its annotations differ between versions.
    # JAX has never seen this lambda, so none of its caches can answer for it or outlive it.
    traced = make_jaxpr(lambda *flat: function(*structure.unflatten(flat)), return_shape=True)
    with _collector.paused():
        closed, result = traced(*leaves)
    # In JAX 0.12 a jaxpr holds its constants, which may be tracers.
    jaxpr = closed.with_consts(()) if hasattr(closed, "with_consts") else closed.jaxpr
    return Program(jaxpr, _tree.structure(result)), list(closed.consts)


def reporting(function: Callable[..., None]) -> Callable[..., None]:
    """Marks a function whose callbacks only show their arguments, and hold nothing of a user's."""
    renamed: Any = functools.partial(function)
    renamed.__name__ = _REPORT
    return jax.jit(renamed)


def _is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "outvars")


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of a loop or a call, or the branches of a switch."""
    for value in equation.params.values():
        yield from filter(_is_jaxpr, value if isinstance(value, tuple | list) else [value])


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


class Fingerprint:
    """Identifies a program, and holds none of its arrays or functions.

    Attributes:
        key: Equal only for programs that compute the same. It is None if the program calls back
            into Python, where it could do anything.
        owners: The inner programs, such as a user's jitted loss, that have large arrays built in.
    """

    def __init__(self, program: Program) -> None:
        self.owners: list[object] = []
        self._calls_back = False
        self._seen: dict[int, tuple[object, Hashable]] = {}
        key = self._body(program.jaxpr)
        self._seen.clear()
        self.key = None if self._calls_back else key

    def _body(self, jaxpr: Jaxpr) -> Hashable:
        numbers = {v: i for i, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        parts: list[Hashable] = [len(jaxpr.constvars), tuple(v.aval for v in numbers)]

        def read(atom: Any) -> Hashable:
            return (atom.aval, self._array(atom.val)) if hasattr(atom, "val") else numbers[atom]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            parts.append((equation.primitive, inputs, self._settings(equation)))
            for variable in equation.outvars:
                numbers[variable] = len(parts)
                parts.append(variable.aval)
        return (*parts, tuple(map(read, jaxpr.outvars)))

    def _settings(self, equation: JaxprEqn) -> Hashable:
        calls_back = self._calls_back
        rules = _TRANSFORMATION_RULES.get(equation.primitive.name, ())
        params = [item for item in equation.params.items() if item[0] not in rules]
        settings = self._value(params), self._once(equation.ctx, repr)
        if equation.params.get("name") == _REPORT:
            self._calls_back = calls_back
        return settings

    def _once(self, value: Any, read: Callable[[Any], Hashable]) -> Hashable:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, read(value)  # While it lives, its id is not reused.
        return self._seen[id(value)][1]

    def _inner(self, inner: Any) -> Hashable:
        constants = getattr(inner, "consts", None) or ()
        if any(np.size(constant) > _LARGE for constant in constants):
            self.owners.append(inner)
        return self._body(getattr(inner, "jaxpr", inner)), tuple(map(self._array, constants))

    def _expansion(self, operation: Any) -> Hashable:
        """JAX 0.12 holds some operations, such as `frexp`, as objects that it expands later."""
        try:
            expanded = jax.make_jaxpr(lambda args: operation.expand(*args))(operation.in_avals)
        except (TypeError, ValueError, NotImplementedError):
            self._calls_back = True
            return None
        return self._inner(expanded)

    def _array(self, value: jax.Array) -> Hashable:
        array = np.asarray(optax.tree.unwrap_random_key_data(value))
        self._calls_back |= array.dtype == object
        return hashlib.sha256(array.tobytes()).digest()

    def _value(self, value: Any) -> Hashable:
        if _is_jaxpr(value):
            return self._once(value, self._inner)
        if hasattr(value, "expand") and hasattr(value, "in_avals"):
            return self._once(value, self._expansion)
        if type(value) in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_fields")):
            return type(value), *map(self._value, value)
        if isinstance(value, float | complex):
            return repr(value)  # 0.0 equals −0.0.
        is_function = callable(value) and not isinstance(value, jax.sharding.Mesh | type)
        if is_function or not isinstance(value, Hashable):
            self._calls_back = True
            return None
        return type(value), value  # JAX requires parameters that compare by their meaning.
