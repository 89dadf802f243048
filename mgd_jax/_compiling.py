"""`jax.jit` for functions that call a user's code, whose meaning may change between calls.

Such a function is traced on every call, and only the compile is reused, if the program is the
same. Only *stock* parts skip the tracing: this package's code, and numbers that cannot change.
"""

import collections
import dataclasses
import numbers
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from mgd_jax import _checks, _programs, _xla_options
from mgd_jax._tree import Tree

_Part = TypeVar("_Part")

_MOST_PROGRAMS = 128
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
_EXECUTABLES: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_KNOWN_CALLS: weakref.WeakKeyDictionary["Compiled", dict] = weakref.WeakKeyDictionary()
_STOCK: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def stock(code: _Part) -> _Part:
    """Marks a function, or a dataclass, that reads only its arguments and fields."""
    _STOCK[id(code)] = code
    return code


def frozen(tree: Tree) -> Tree:
    """A copy of `tree` that a later change to the caller's arrays, lists or dicts cannot reach."""

    def freeze(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | numbers.Number):
            return leaf
        copy = np.array(leaf)
        copy.flags.writeable = False
        return copy

    return jax.tree.map(freeze, tree)


def is_stock(*parts: Any) -> bool:
    """Whether all parts are known to mean the same for good."""

    def holds(part: Any) -> bool:
        if isinstance(part, np.ndarray):
            return part.flags.owndata and not part.flags.writeable
        if isinstance(part, jax.Array):
            return not _checks.is_traced(part)
        if id(type(part)) in _STOCK:
            fields = [getattr(part, field.name) for field in dataclasses.fields(part)]
            return is_stock(*jax.tree.leaves(fields))
        return part is None or isinstance(part, numbers.Number | np.generic) or id(part) in _STOCK

    return all(map(holds, parts))


def is_staging() -> bool:
    """Whether the caller is being traced into a larger program, as under `jit`."""
    return _checks.is_traced(jax.device_put(0))


@jax.jit
def _follow_clear_caches() -> None:
    """Its body runs again only once JAX has forgotten it."""
    _EXECUTABLES.clear()
    _KNOWN_CALLS.clear()


def _setting(inputs: Tree) -> Hashable:
    """What a compile depends on besides the program."""
    leaves = jax.tree.leaves(inputs)
    places = tuple((x.sharding, x.committed) if isinstance(x, jax.Array) else None for x in leaves)
    return places, _mesh(), tuple(jax.config.values.values())


def _mesh() -> Hashable:
    if jax.sharding.get_abstract_mesh().empty:
        return None
    try:
        return jax.sharding.get_mesh()
    except ValueError:  # Under `vmap` or `grad`, JAX does not tell, so this matches nothing.
        return object()


class _Key:
    """A fingerprint and a setting, hashed only once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.parts == other.parts


def _executable(program: _programs.Program, is_long: bool, *inputs: list[Any]) -> Any:
    """The compiled program, which unlike a jitted one does not keep its trace alive."""
    found = _programs.Fingerprint(program)
    key = _Key(found.key, _setting(inputs), is_long)
    executable = _EXECUTABLES.pop(key, None) or _xla_options.compile_with(
        jax.jit(program.flat).lower(*inputs), _xla_options.options_for(program, is_long)
    )
    if found.key is not None:
        _EXECUTABLES[key] = executable
        for owner in found.owners:
            weakref.finalize(owner, _EXECUTABLES.pop, key, None)
        if len(_EXECUTABLES) > _MOST_PROGRAMS:
            _EXECUTABLES.popitem(last=False)
    return executable


class Compiled:
    """`function`, compiled.

    With `is_stock`, its meaning never changes, nor do its arguments'. With `is_long`, none of its
    speed is traded for a quicker compile.
    """

    def __init__(
        self, function: Callable[..., Tree], is_stock: bool = False, is_long: bool = False
    ) -> None:
        self._function, self._is_stock, self._is_long = function, is_stock, is_long
        self._jitted = jax.jit(function) if is_stock else None

    def __reduce__(self) -> Any:
        return Compiled, (self._function, self._is_stock, self._is_long)

    def __call__(self, *args: Any) -> Tree:
        if self._jitted and _checks.is_traced(args):
            return self._jitted(*args)
        if any(map(jax.config.values.get, _DEBUGGING)) or is_staging():
            return (self._jitted or self._function)(*args)

        _follow_clear_caches.trace()
        leaves, structure = jax.tree.flatten(args)
        known, signature = {}, None
        if self._is_stock:
            known = _KNOWN_CALLS.setdefault(self, {})
            signature = structure, tuple(map(jax.typeof, leaves)), _setting(leaves)
        if signature not in known:
            program, constants = _programs.trace(self._function, *args)
            if _checks.is_traced((constants, leaves)):  # As under `vmap` or `grad` alone.
                return program.output_structure.unflatten(jax.jit(program.flat)(constants, leaves))
            executable = _executable(program, self._is_long, constants, leaves)
            known[signature] = executable, constants, program.output_structure
        executable, constants, result = known[signature]
        return result.unflatten(executable(constants, leaves))
