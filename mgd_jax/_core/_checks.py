"""Argument checks. A traced value passes, since only its shape is known."""

import importlib
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core._tree import Tree
from mgd_jax._core._types import KeyLike, Values

_ONLY_ARRAYS = "With Equinox, pass eqx.filter(model, eqx.is_inexact_array) as the params."


def is_traced(value: object) -> bool:
    """Whether any leaf of `value` is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def number(name: str, value: object, wanted: str, holds: Callable[[float], bool]) -> None:
    """Requires one real number of which `holds` is true."""
    array = value if isinstance(value, jax.Array) else np.asarray(value, order="C")
    if not jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be a number, but is {value!r}. Pass {wanted}.")
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}. To try several "
            "values, pass them to mgd_jax.family or mgd_jax.sweep."
        )
    if not is_traced(array) and not holds(array.item()):
        raise ValueError(f"{name} is {value}, which is out of range. Pass {wanted}.")


def positive(name: str, value: object, *, optional: bool = False) -> None:
    """Requires a positive, finite number."""
    if not (optional and value is None):
        number(name, value, "a positive, finite number", lambda x: 0 < x < np.inf)
        if isinstance(value, float):
            _keeps_size(name, np.asarray([value]))


def non_negative(name: str, value: object) -> None:
    """Requires a finite number of 0 or more."""
    number(name, value, "a finite number of 0 or more", lambda x: 0 <= x < np.inf)


def rate(value: object, *, optional: bool = True) -> None:
    """Requires a positive learning rate or a schedule."""
    if not callable(value):
        positive("learning_rate", value, optional=optional)


def count(name: str, value: Any, least: int = 1) -> int:
    """Requires a concrete whole number, which can then set a shape."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shape of an array, so it cannot be traced. Pass a Python "
            "int, and loop over its values outside jit, vmap and sweep."
        )
    number(name, value, f"a whole number of at least {least}", lambda x: x >= least and x % 1 == 0)
    return int(value)


def length(name: str, value: object) -> None:
    """Requires a number of rounds that an int32 holds. It may be traced."""
    number(
        name, value, "a whole number from 1 to 2**31 - 1", lambda x: 1 <= x < 2**31 and x % 1 == 0
    )


def floating(name: str, tree: Tree) -> None:
    """Requires real floating-point leaves."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_array = hasattr(leaf, "dtype") or isinstance(leaf, numbers.Number)
        dtype = jnp.result_type(leaf) if is_array else np.dtype(object)
        if jnp.issubdtype(dtype, jnp.floating):
            continue
        remedy = "Cast it, as in jnp.asarray(x, float), or leave it out of the tree."
        if jnp.issubdtype(dtype, jnp.complexfloating):
            remedy = "Wrap the optimizer in optax.contrib.split_real_and_imaginary."
        elif not is_array:
            remedy = f"Leave it out of the tree. {_ONLY_ARRAYS}"
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} has dtype {dtype}, but must be "
            f"real floating point. {remedy}"
        )


def gradient_of(params: Tree, gradient: Tree) -> None:
    """Requires a gradient with a leaf of the same shape for each leaf of the params."""

    def shapes(tree: Tree) -> dict[str, tuple[int, ...]]:
        leaves = jax.tree.leaves_with_path(tree)
        return {jax.tree_util.keystr(path): np.shape(leaf) for path, leaf in leaves}

    wanted, given = shapes(params), shapes(gradient)
    if list(wanted.values()) == list(given.values()):
        return
    for path in wanted | given:
        if path not in given:
            raise ValueError(
                f"The gradient has nothing for params{path}. To freeze that leaf, pass zeros "
                f"for it, or None in both trees. {_ONLY_ARRAYS}"
            )
        if given[path] != wanted.get(path):
            found = f"has shape {wanted[path]}" if path in wanted else "is missing"
            raise ValueError(
                f"The gradient has shape {given[path]} where params{path} {found}. Pass "
                "the gradient with respect to these params."
            )


def shaped_like(name: str, tree: Tree, like: Tree) -> None:
    """Requires a tree with the structure and the shapes of the params."""
    shapes = [jax.tree.map(np.shape, each) for each in (tree, like)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{name} has shapes {shapes[0]}. Pass a tree like the params, {shapes[1]}."
        )


def scalar_function(name: str, function: object, signature: str, arity: int) -> None:
    """Requires a function of so many scalars that JAX can trace to one float."""
    remedy = f"Write {signature}, with jax.numpy and jnp.where."
    if not callable(function):
        raise TypeError(f"{name} is {function!r}. {remedy}")
    try:
        # The lambda keeps JAX from caching the function's meaning, or the function.
        result = jax.eval_shape(lambda *scalars: function(*scalars), *[1.0] * arity)
    except TypeError as error:  # JAX's errors for NumPy or an `if` on a tracer are of this kind.
        raise TypeError(f"{name} cannot be traced by JAX. {remedy}") from error
    if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
        raise TypeError(f"{name} returns {result}, and not one float. {remedy}")


def fits(name: str, array: np.ndarray) -> np.ndarray:
    """Requires integers that JAX can hold, since it would wrap the others silently."""
    if array.dtype.kind in "iu" and np.any(array.astype(jnp.result_type(array)) != array):
        raise ValueError(
            f"{name} has integers beyond {jnp.result_type(array)}. Pass smaller ones or floats, "
            "or enable jax_enable_x64."
        )
    return array


def _rounded(array: np.ndarray) -> np.ndarray:
    """The floats that JAX would compute with. It flushes the subnormal ones to 0."""
    with np.errstate(over="ignore", under="ignore"):
        narrow = array.astype(jnp.result_type(array))
    return np.where(np.abs(narrow) < np.finfo(narrow.dtype).tiny, 0, narrow)


def _refuse_rounding(name: str, value: float, rounded: np.floating) -> None:
    raise ValueError(
        f"{name} has the value {value}, which in {rounded.dtype} becomes {float(rounded)}. "
        "Enable jax_enable_x64, or pass numbers that this dtype can tell apart."
    )


def _keeps_size(name: str, values: np.ndarray) -> None:
    rounded = _rounded(values)
    for index in np.flatnonzero(((rounded == 0) | np.isinf(rounded)) & (rounded != values)):
        _refuse_rounding(name, values[index], rounded[index])


def stays_distinct(name: str, array: np.ndarray) -> np.ndarray:
    """Requires numbers that JAX will not round to 0, to each other, or to another integer."""
    if array.dtype.kind != "f" or array.dtype == jnp.result_type(array):
        return fits(name, array)
    values = np.unique(array)
    rounded = _rounded(values)
    # Rounding in the caller's own arithmetic, as between 0.1 + 0.2 and 0.3, tells nothing apart.
    apart = np.diff(values) > 64 * np.finfo(values.dtype).eps * np.abs(values[1:])
    merged = np.r_[False, apart & (rounded[1:] == rounded[:-1])]
    _keeps_size(name, values)
    whole = (np.abs(values) < 2**32) & (values == np.round(values)) & (rounded != values)
    whole[whole] = [float(str(r)) != v for v, r in zip(values[whole], rounded[whole], strict=True)]
    for index in np.flatnonzero(whole | merged & (array.ndim == 1)):
        index -= int(rounded[index] == values[index])
        _refuse_rounding(name, values[index], rounded[index])
    return array


def methods(name: str, value: object, required: tuple[str, ...], example: str) -> None:
    """Requires an object with the given methods, and not the factory that makes one."""
    missing = [method for method in required if not hasattr(value, method)]
    if isinstance(value, type) or (missing and callable(value)):
        called = getattr(value, "__name__", repr(value))
        raise TypeError(
            f"{name} is the factory {called}, not what it makes. Call it, as in {example}."
        )
    if missing:
        raise TypeError(
            f"{name} is {value!r}, which has no method {' or '.join(missing)}. Pass "
            f"something like {example}."
        )


def prior(value: Values, length: int | None = None) -> None:
    """Requires a vector of non-negative weights that are not all zero."""
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value, float)
    if array.ndim != 1 or array.size == 0 or length not in (None, array.size):
        experts = "each expert" if length is None else f"each of the {length} experts"
        raise ValueError(
            f"prior has shape {array.shape}. Pass a vector with one weight for "
            f"{experts}; a family counts once for each of its members."
        )
    if not is_traced(array) and not (np.all(array >= 0) and 0 < array.sum() < np.inf):
        raise ValueError(
            f"prior is {array}, which has a negative or non-finite entry or is all "
            "zeros. Pass non-negative weights with a positive sum."
        )


def random_key(key: KeyLike | None) -> jax.Array:
    """Turns an int, a raw key or a typed key into a typed key."""
    if isinstance(key, np.ndarray) and key.ndim == 0:
        key = key.item()
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        bits = jnp.iinfo(jnp.result_type(int)).bits
        if not -(2 ** (bits - 1)) <= int(key) < min(2**bits, 2**63):
            raise ValueError(
                f"key is {key}, of which JAX would keep only {bits} bits, so it would repeat "
                "another seed. Pass a seed from 0 to 2**32 - 1."
            )
        return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return jnp.asarray(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
            return jax.random.key(key)
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(
        f"key is {key!r}. Pass one int, jax.random.key(seed) or "
        "jax.random.PRNGKey(seed); for many seeds, use mgd_jax.sweep or jax.vmap."
    )


def extra(module: str, name: str) -> ModuleType:
    """Imports an optional dependency, or names the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of mgd_jax needs {module.partition('.')[0]}. Install the "
            f"'{name}' extra, mgd_jax[{name}]: in a clone, pip install '.[{name}]'."
        ) from error
