"""Hands XLA the options that JAX has no way to pass for a single compile.

They belong in the map `xla_backend_extra_options`, which only `XLA_FLAGS` can fill, and then for
the whole process. The way round is no stable interface. So only the versions of JAX that were
tested take it, and later ones compile without these options, with the same results.
"""

import importlib
from collections.abc import Mapping
from typing import Any

import jax

_FIRST_UNTESTED = 0, 13
_IN_THE_MAP = "xla_cpu_disable_loop_unrolling", "xla_cpu_small_while_loop_byte_threshold"
# The numbers of the fields in XLA's protocol buffers.
_BUILD_OPTIONS, _DEBUG_OPTIONS, _MAP, _KEY, _VALUE = 3, 3, 500, 1, 2


def is_tested() -> bool:
    """Whether this JAX is one whose insides we know."""
    return jax.__version_info__ < _FIRST_UNTESTED


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + _varint(number // 128)


def _field(number: int, content: bytes) -> bytes:
    return _varint(8 * number + 2) + _varint(len(content)) + content


def merged(base: Any, options: Mapping[str, Any]) -> Any:
    """A copy of XLA's `CompileOptions`, with those of `options` that belong in the map."""
    entries = b"".join(
        _field(_MAP, _field(_KEY, name.encode()) + _field(_VALUE, options[name].encode()))
        for name in _IN_THE_MAP
        if name in options
    )
    # Protocol buffers are merged by joining their bytes.
    joined = base.SerializeAsString() + _field(_BUILD_OPTIONS, _field(_DEBUG_OPTIONS, entries))
    return importlib.import_module("jaxlib.xla_client").CompileOptions.ParseFromString(joined)


class _Client:
    """Stands in for XLA's client in one lowered program, and adds the options as it compiles."""

    def __init__(self, client: Any, options: Mapping[str, Any]) -> None:
        self._client, self._options = client, options

    def __getattr__(self, name: str) -> Any:
        return getattr(self._client, name)

    def compile_and_load(self, module: Any, *, compile_options: Any, **others: Any) -> Any:
        options = merged(compile_options, self._options)
        return self._client.compile_and_load(module, compile_options=options, **others)


def compile_with(lowered: Any, options: Mapping[str, Any]) -> jax.stages.Compiled:
    """`lowered.compile(options)`, where some of the options may belong in the map."""
    plain = {name: value for name, value in options.items() if name not in _IN_THE_MAP}
    if plain == options or not is_tested():
        return lowered.compile(plain or None)
    arguments = lowered._lowering.compile_args
    client = arguments["backend"]
    arguments["backend"] = _Client(client, options)
    try:
        return lowered.compile(plain)
    finally:
        arguments["backend"] = client
