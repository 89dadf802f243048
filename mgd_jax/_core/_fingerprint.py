"""Tells whether two programs compute the same.

Whatever it does not recognize makes them differ, so a change in JAX can cost a compile but cannot
give an old result.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
import optax
from jax.extend.core import Jaxpr, JaxprEqn

from mgd_jax._core import _checks, _programs
from mgd_jax._core._tree import Tree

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


def reporting(function: Callable[..., None]) -> Callable[..., None]:
    """Marks a function whose callbacks only show their arguments, and hold nothing of a user's."""
    renamed: Any = functools.partial(function)
    renamed.__name__ = _REPORT
    return jax.jit(renamed)


class Fingerprint:
    """Identifies a program, and holds none of its arrays or functions.

    Attributes:
        key: Equal only for programs that compute the same. It is None if the program calls back
            into Python, where it could do anything.
        owners: The inner programs, such as a user's jitted loss, that have large arrays built in.
    """

    def __init__(self, program: _programs.Program) -> None:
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
        if _programs.is_jaxpr(value):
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


@dataclasses.dataclass(frozen=True)
class _Identified:
    """A program as a static argument of `jax.jit`, which compares those by equality."""

    key: Hashable
    program: _programs.Program = dataclasses.field(compare=False)


@functools.partial(jax.jit, static_argnums=0)
def _run(found: _Identified, constants: list[jax.Array], leaves: list[jax.Array]) -> Tree:
    return found.program.flat(constants, leaves)


def retraced(function: Callable[..., Tree], *args: Tree) -> Tree:
    """`function(*args)`, for a loop around a user's code that may be called outside `jit`.

    JAX would compile the loop at every call, and under `jax.jit` it would not see that the code has
    changed. Here it is traced every time, and `jax.jit` tells the programs apart by what they do.
    """
    if _checks.is_traced(args):
        return function(*args)
    program, constants = _programs.trace(function, *args)
    found = Fingerprint(program)
    if found.key is None or found.owners:
        return program(constants, *args)
    leaves = _run(_Identified(found.key, program), constants, jax.tree.leaves(args))
    return program.output_structure.unflatten(leaves)
