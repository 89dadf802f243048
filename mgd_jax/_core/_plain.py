"""Turns a model's state into the plain data that its pickle holds, and back.

Each of our NamedTuples becomes a dict of its fields and its kind. So a pickle names no private
class, and classes may move. A change of a kind's name or fields needs a new version.
"""

from typing import Any, TypeVar

import jax
import numpy as np

VERSION = 4

_Class = TypeVar("_Class", bound=type)
_KIND = "mgd_jax kind"
_CLASSES: dict[str, Any] = {}


def saved(cls: _Class) -> _Class:
    """Marks a NamedTuple that may be part of a pickled model. No two have one name."""
    _CLASSES[cls.__name__] = cls
    return cls


def _encoded(value: Any) -> Any:
    kind = type(value)
    if _CLASSES.get(kind.__name__) is kind:
        return {_KIND: kind.__name__} | _encoded(value._asdict())
    if kind is dict:
        return {key: _encoded(part) for key, part in value.items()}
    if kind in (tuple, list):
        return kind(map(_encoded, value))
    return np.asarray(value) if isinstance(value, jax.Array) else value


def _decoded(data: Any) -> Any:
    if type(data) is dict:
        fields = {key: _decoded(part) for key, part in data.items()}
        return _CLASSES[fields.pop(_KIND)](**fields) if _KIND in fields else fields
    return type(data)(map(_decoded, data)) if type(data) in (tuple, list) else data


def dump(**parts: object) -> dict[str, Any]:
    """The parts as plain data, with the version."""
    return {"version": VERSION} | _encoded(parts)


def load(data: dict[str, Any]) -> dict[str, Any]:
    """The parts that `dump` was given, with NumPy arrays in place of JAX's."""
    if data["version"] > VERSION:
        raise ValueError(
            f"This pickle has format {data['version']}, and this release of mgd_jax reads those up "
            f"to {VERSION}. Install the release that wrote it, or a later one."
        )
    return _decoded({name: part for name, part in data.items() if name != "version"})
