"""`jax.jit` for functions that may call a user's code, whose meaning can change between calls.

Such a function is traced on every call, and only the compile is reused, if the program is the
same. One that is *sealed* skips the tracing too; see `_sealed`.
"""

import collections
import functools
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Generic, TypeVar

import jax

from mgd_jax._compiling import _one_kernel, _runtime, _sealed, _xla_options
from mgd_jax._core import _checks, _programs
from mgd_jax._core._fingerprint import Fingerprint
from mgd_jax._core._tree import Structure, Tree

_Result = TypeVar("_Result")

_MOST_PROGRAMS = 128
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
_EXECUTABLES: collections.OrderedDict[Hashable, jax.stages.Compiled] = collections.OrderedDict()
_MEMOS: weakref.WeakSet["_Memo"] = weakref.WeakSet()


@jax.jit
def _follow_clear_caches() -> None:
    """Its body runs again only once JAX has forgotten it."""
    _EXECUTABLES.clear()
    for memo in _MEMOS:
        memo.calls.clear()


def _setting(inputs: Tree, config: Mapping[str, Hashable]) -> Hashable:
    """What a compile depends on besides the program."""
    leaves = jax.tree.leaves(inputs)
    places = tuple((x.sharding, x.committed) if isinstance(x, jax.Array) else None for x in leaves)
    return places, _mesh(), tuple(config.values())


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


def _executable(
    program: _programs.Program, inputs: Tree, setting: Hashable, is_ours: bool
) -> jax.stages.Compiled:
    """The compiled program, which unlike a jitted one does not keep its trace alive."""
    found = Fingerprint(program)
    key = _Key(found.key, setting)
    if key in _EXECUTABLES:
        _EXECUTABLES.move_to_end(key)
        return _EXECUTABLES[key]
    run: Callable[..., Tree]
    run, options = program.flat, _xla_options.options_for(program)
    if is_ours and _one_kernel.suits(program, inputs):
        run, options = _one_kernel.marked(run), options | _one_kernel.OPTIONS
    executable = _xla_options.compile_with(jax.jit(run).lower(*inputs), options)
    if found.key is not None:
        _EXECUTABLES[key] = executable
        for owner in found.owners:
            weakref.finalize(owner, _EXECUTABLES.pop, key, None)
        if len(_EXECUTABLES) > _MOST_PROGRAMS:
            _EXECUTABLES.popitem(last=False)
    return executable


class _Memo:
    """The traces and compiles of a sealed function, which hold for as long as its snapshot."""

    def __init__(self, function: Callable[..., Tree], snapshot: _sealed.Snapshot) -> None:
        self.snapshot = snapshot
        self.jitted = jax.jit(functools.partial(function))  # A new object, with no earlier trace.
        self.calls: dict[Hashable, tuple[jax.stages.Compiled, list[jax.Array], Structure]] = {}
        _MEMOS.add(self)


class Compiled(Generic[_Result]):
    """`function` of pytrees, compiled. Each call computes what it means now."""

    def __init__(self, function: Callable[..., _Result]) -> None:
        self._function = function
        self._memo: _Memo | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._function,)

    def _snapshot(self, args: Tree) -> _sealed.Snapshot | None:
        return _sealed.snapshot(self._function) if _sealed.carries_no_code(args) else None

    def _recall(self, args: Tree) -> _Memo | None:
        """What is kept of earlier calls, or None if this one must be traced."""
        if (snapshot := self._snapshot(args)) is None:
            return None
        if self._memo is None or self._memo.snapshot != snapshot:
            self._memo = _Memo(self._function, snapshot)
        return self._memo

    def __call__(self, *args: Tree) -> _Result:
        _runtime.check_process()
        memo = self._recall(args)
        if memo and _checks.is_traced(args):
            return memo.jitted(*args)
        config = jax.config.values
        if any(map(config.get, _DEBUGGING)) or _programs.is_staging():
            return (memo.jitted if memo else self._function)(*args)

        _follow_clear_caches.trace()
        leaves, structure = jax.tree.flatten(args)
        calls = memo.calls if memo else {}
        signature = memo and (structure, tuple(map(jax.typeof, leaves)), _setting(leaves, config))
        if signature not in calls:
            program, constants = _programs.trace(self._function, *args)
            inputs = constants, leaves
            if _checks.is_traced(inputs):  # As under `vmap` or `grad` alone.
                return program.output_structure.unflatten(jax.jit(program.flat)(*inputs))
            is_ours = bool(memo and memo.snapshot)
            executable = _executable(program, inputs, _setting(inputs, config), is_ours)
            calls[signature] = executable, constants, program.output_structure
        executable, constants, result = calls[signature]
        return result.unflatten(executable(constants, leaves)[: result.num_leaves])


class Pinned(Compiled[_Result]):
    """`function` as it is at its first call, for repeated use within one call of a user's."""

    def _snapshot(self, args: Tree) -> _sealed.Snapshot:
        return []


def compiled_for(
    function: Callable[..., _Result], part: object, *settings: Hashable
) -> Compiled[_Result]:
    """`function(part, *settings, ...)`, compiled.

    An optimizer or a learner of ours keeps the result, so that the two are freed together.
    """
    made = Compiled(functools.partial(function, part, *settings))
    can_keep = _sealed.is_ours(type(part).__module__) and hasattr(part, "__dict__")
    if not can_keep or _sealed.snapshot(settings) is None:
        return made
    return vars(part).setdefault(_sealed.MEMO, {}).setdefault((function, settings), made)
