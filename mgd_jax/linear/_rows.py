"""Checks what is handed to a learner, and puts a row in the form that its state takes."""

from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks
from mgd_jax._core._types import AnyArray, Values
from mgd_jax.linear._sparse import Entries


class _Sparse(Protocol):
    def todense(self) -> object: ...


#: A vector, a sparse row from SciPy, or a BCOO vector from JAX.
Row: TypeAlias = Values | _Sparse

#: A sparse row's columns and values. Padding has the value 0.
Pairs: TypeAlias = tuple[AnyArray, AnyArray]


def finite(name: str, values: Values, columns: AnyArray | None = None) -> AnyArray:
    """Real numbers or NaN, in JAX's floats. A traced infinity passes."""
    if _checks.is_traced(values):
        return jnp.asarray(values)
    given = np.asarray(values)
    if given.dtype.kind not in "biuf":
        for place, entry in enumerate(np.asarray(values, object).flat):
            if isinstance(entry, str | bytes | complex):
                where = f" in column {place}" if given.ndim else ""
                raise TypeError(f"{name} has {entry!r}{where}. Pass real numbers, and encode text.")
    with np.errstate(over="ignore"):
        array = given.astype(jnp.result_type(float))
    for place in np.flatnonzero(np.isinf(array)).tolist():
        where = f" in column {place if columns is None else columns[place]}" if given.ndim else ""
        raise ValueError(
            f"{name} has {given.flat[place]}{where}, which is infinite in {array.dtype}. Pass a "
            "finite number, or NaN for one that is missing."
        )
    return array


def one(name: str, value: ArrayLike) -> ArrayLike:
    """Requires a scalar."""
    if np.shape(value):
        raise ValueError(
            f"{name} has shape {np.shape(value)}. Pass one number. For many rows use "
            "jax.lax.scan, and for many models jax.vmap."
        )
    return value


def checked(row: Any, width: int) -> AnyArray | Pairs:
    """A dense row's values, or a sparse row's pairs."""
    is_scipy, is_jax = hasattr(row, "tocoo"), hasattr(row, "update_layout")
    if not (is_scipy or is_jax):
        row = finite("row", row)
    if row.shape != (width,) and not (is_scipy and row.shape == (1, width)):
        raise ValueError(
            f"row has shape {row.shape}, but the state is for {width} columns. Pass one row of "
            "that width. For many rows use jax.lax.scan, and for many models jax.vmap."
        )
    if is_jax:
        row = row.update_layout(n_batch=0, n_dense=0)
        return row.indices[:, 0], finite("row", row.data, row.indices[:, 0])
    if is_scipy:
        row = row.tocoo()
        padding = 0, max(16, 1 << row.nnz.bit_length()) - row.nnz  # To compile for few lengths.
        return np.pad(row.col, padding), np.pad(finite("row", row.data, row.col), padding)
    return row


def as_dense(row: jax.Array | Pairs, width: int, dtype: jnp.dtype) -> jax.Array:
    """The value of every column."""
    if not isinstance(row, tuple):
        return row.astype(dtype)
    return jnp.zeros(width, dtype).at[row[0]].add(row[1].astype(dtype), mode="drop")


def as_entries(row: jax.Array | Pairs, width: int, dtype: jnp.dtype) -> Entries:
    """The values that are not 0 come first, and those of one column are added up."""
    columns, values = row if isinstance(row, tuple) else (jnp.arange(width), row)
    if not len(columns):
        columns, values = jnp.zeros(1, int), jnp.zeros(1)
    columns, places = jnp.unique(columns, return_inverse=True, size=len(columns), fill_value=width)
    values = jnp.zeros(len(columns), dtype).at[places].add(values.astype(dtype))
    is_void = (values == 0) | (columns >= width)
    order, count = jnp.argsort(is_void), jnp.sum(~is_void)
    return Entries(columns[order], values[order], jnp.zeros_like(count), count)
