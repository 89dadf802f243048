"""Turns the arrays, lists and frames that users bring into checked JAX arrays."""

import warnings
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _checks
from mgd_jax._core._types import Values
from mgd_jax._tables import _numbers, _reading
from mgd_jax._tables._dates import is_missing

_Array = TypeVar("_Array", np.ndarray, jax.Array)


def first_row(flags: np.ndarray) -> int:
    """The first row in which any flag is set."""
    return int(np.argwhere(flags)[0][0])


def _refuse_missing(name: str, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(
            f"{name} has a NaN, a missing value or an infinity in row "
            f"{first_row(missing)} (counted from 0). Drop or fill such rows."
        )


def _warn_of_rounding(name: str, columns: np.ndarray, dtype: np.dtype) -> None:
    """Warns of a column, such as a timestamp, whose differences lie in the digits that are lost."""
    errors, spreads = (columns.astype(dtype) - columns).std(axis=0), columns.std(axis=0)
    constant = spreads <= 1e-12 * np.abs(columns).max(axis=0)
    blurred = np.flatnonzero((errors > spreads / 100) & ~constant)
    if blurred.size:
        warnings.warn(
            f"Column {blurred[0]} of {name} varies so little beside its size that rounding it to "
            f"{dtype} blurs it. Subtract its mean, or enable jax_enable_x64.",
            RuntimeWarning,
            stacklevel=5 if name == "features" else 4,  # Those come through `features`.
        )


def table(name: str, values: Values, has_columns: bool = True) -> jax.Array:
    """A finite float matrix with a row for each round. A vector becomes one column."""
    is_ready = isinstance(values, jax.Array) and jnp.issubdtype(values.dtype, jnp.floating)
    array: Any = values if is_ready else _reading.read(name, values)[0]
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass a table with a row for each round, "
            "and at least one row and one column."
        )
    dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(array.dtype, jnp.float32))
    if not _checks.is_traced(array):
        _refuse_missing(name, ~(np.abs(np.asarray(array, float)) <= np.finfo(dtype).max))
        if has_columns and isinstance(array, np.ndarray) and array.dtype != dtype:
            _warn_of_rounding(name, array.reshape(len(array), -1).astype(float), dtype)
    return jnp.asarray(array.reshape(len(array), -1), dtype)


class SparseRows(NamedTuple):
    """Each row's entries and their columns, padded with zeros to one length."""

    columns: jax.Array
    values: jax.Array


def _as_csr(values: Any) -> Any:
    if _reading.is_pandas(values) and values.ndim == 2 and hasattr(values, "sparse"):
        is_zero_filled = all(dtype.fill_value == 0 for dtype in values.dtypes)
        values = values.sparse.to_coo() if is_zero_filled else values
    is_sparse = hasattr(values, "tocsr") and values.ndim == 2 and 0 not in values.shape
    return values.tocsr() if is_sparse else None


def features(values: Values) -> tuple[jax.Array | SparseRows, tuple[int, ...], np.dtype]:
    """A `table`, its shape and its dtype. A sparse one stays sparse if that is smaller."""
    if (matrix := _as_csr(values)) is not None:
        lengths = np.diff(matrix.indptr)
        # A power of two, so that the chunks of a stream share a few compiles.
        longest = 2 ** (max(int(lengths.max()), 1) - 1).bit_length()
        if 2 * longest < matrix.shape[1]:
            is_entry = np.arange(longest) < lengths[:, None]
            columns, entries = (
                np.zeros(is_entry.shape, np.int32),
                np.zeros(is_entry.shape, matrix.dtype),
            )
            columns[is_entry], entries[is_entry] = matrix.indices, matrix.data
            checked = table("features", entries, has_columns=False)
            return SparseRows(jnp.asarray(columns), checked), matrix.shape, checked.dtype
    dense = table("features", values)
    return dense, dense.shape, dense.dtype


def column(name: str, values: _Array, rows: int) -> _Array:
    """A vector with one entry for each row of the features."""
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"features has {rows} rows, but {name} has shape {values.shape}. Pass one "
            "value for each row."
        )
    return values.reshape(rows)


def class_indices(labels: Any, classes: Any, rows: int) -> tuple[jax.Array, int]:
    """Each label's position among the classes, and how many classes there are."""
    if _checks.is_traced(labels):
        if classes is None:
            raise TypeError(
                "labels is traced, so its classes cannot be counted. Pass classes, or "
                "make the problem outside jit and vmap."
            )
        hits = column("labels", labels, rows)[:, None] == jnp.asarray(classes)[None]
        return jnp.where(hits.any(axis=1), hits.argmax(axis=1), len(classes)), len(classes)

    names = column("labels", _numbers.cells("labels", labels), rows).tolist()
    _refuse_missing(
        "labels", np.array([is_missing(name) or name in (np.inf, -np.inf) for name in names])
    )
    try:
        known = sorted(set(names)) if classes is None else np.asarray(classes).tolist()
    except TypeError as error:
        raise TypeError(
            f"labels mixes types that cannot be ordered ({error}). Use one type."
        ) from error
    position = {name: index for index, name in enumerate(known)}
    if len(position) < 2 or len(position) < len(known):
        raise ValueError(
            f"The classes are {known}, but there must be two or more, all different. If "
            "these labels lack some, name them all in classes."
        )
    indices = np.array([position.get(name, -1) for name in names])
    if indices.min() < 0:
        row = first_row(indices < 0)
        raise ValueError(
            f"labels has {names[row]!r} in row {row}, which is not in classes {known}. "
            "Add it to classes."
        )
    return jnp.asarray(indices, jnp.int32), len(known)
