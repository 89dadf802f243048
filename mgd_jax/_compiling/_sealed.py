"""Decides whether a run may skip tracing. No other module has a say.

A value is *sealed* if all that it can reach is this package's code, numbers, arrays and plain
containers. A snapshot of those then tells all that it means, so two equal snapshots may share a
trace. Anything else, such as a user's schedule, could read a variable that has since changed.

Parts declare nothing. Whatever is not recognized here is not sealed, which costs only a trace. In
return, no function of this package may read a global that changes.
"""

import enum
import functools
import types
from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import numpy as np

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree

#: The attribute in which an object may keep its compiles, which are no part of its meaning.
MEMO = "_memo"

Snapshot: TypeAlias = list[object]

_PACKAGE = __name__.partition(".")[0]
_EXACT = frozenset({type(None), bool, int, str, range})
_COLLECTIONS = frozenset({tuple, list, set, frozenset})


class _Same:
    """A JAX array, which cannot change and so equals only itself."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.array is self.array


def is_ours(module: str | None) -> bool:
    """Whether the module of this name is part of the package."""
    return str(module).partition(".")[0] == _PACKAGE


@functools.cache
def _hides_nothing(kind: type) -> bool:
    """Whether an instance holds only its `__dict__` and, if it is a tuple, its items."""
    return not any(
        vars(base).get("__slots__") or base.__module__ in ("builtins", "functools")
        for base in kind.__mro__
        if base not in (object, tuple)
    )


def _open(value: Any) -> tuple[object, Iterable[object]] | None:
    """What a value is in itself, and the values that it holds. None if it is not recognized."""
    kind: Any = type(value)
    if kind in _COLLECTIONS:
        return (kind, len(value)), value
    if kind is types.FunctionType:  # Not by its __module__, which `functools.wraps` copies.
        held = *(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__
        return (value.__code__, held) if is_ours(value.__globals__.get("__name__")) else None
    if kind is types.CellType:
        return (kind, ()) if value == types.CellType() else (None, [value.cell_contents])
    if kind is dict:
        return (kind, len(value)), (*value, *value.values())
    if kind is functools.partial:
        return kind, (value.func, value.args, value.keywords)
    if kind is types.MethodType:
        return kind, (value.__func__, value.__self__)
    if kind is float:
        return (kind, value.hex()), ()  # 0.0 equals −0.0, and NaN equals nothing.
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return (str(value.dtype), value.shape, value.tobytes()), ()
    if isinstance(value, type | enum.Enum):
        return (value, ()) if is_ours(value.__module__) else None
    if is_ours(kind.__module__) and _hides_nothing(kind):
        fields = {
            name: part for name, part in getattr(value, "__dict__", {}).items() if name != MEMO
        }
        return (kind, *fields), [*fields.values(), *(value if isinstance(value, tuple) else ())]
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return _Same(value), ()
    return None


def snapshot(value: object) -> Snapshot | None:
    """All that `value` means now, or None if it is not sealed."""
    marks: Snapshot = []
    seen: dict[int, int] = {}
    pending = [value]
    while pending:
        part = pending.pop()
        if type(part) in _EXACT:
            marks.append((type(part), part))
        elif id(part) in seen:
            marks.append(seen[id(part)])
        elif opened := _open(part):
            seen[id(part)] = len(marks)
            marks.append(opened[0])
            pending.extend(opened[1])
        else:
            return None
    return marks


def carries_no_code(arguments: Tree) -> bool:
    """Whether our own pytrees among these hold nothing of a user's, as a problem may its loss.

    The leaves are inputs of the program, so they may be anything.
    """
    pending, static = [_tree.structure(arguments)], []
    while pending:
        structure = pending.pop()
        if (node := structure.node_data()) and is_ours(node[0].__module__):
            static.append(node[1])
        pending.extend(structure.children())
    return snapshot(static) is not None
