"""Checks what is handed to a predictor, and puts a row in the form that its state takes."""

import dataclasses
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from mgd_jax._core import _checks
from mgd_jax._core._types import AnyArray, Values


class _Sparse(Protocol):
    def todense(self) -> object: ...


#: A vector, a sparse row from SciPy, or a BCOO vector from JAX.
Row: TypeAlias = Values | _Sparse


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pairs:
    """A sparse row as it was given: columns, which may repeat, and values. Padding is 0."""

    columns: AnyArray
    values: AnyArray
    width: int = dataclasses.field(metadata={"static": True})


class Entries(NamedTuple):
    """A sparse row as the filters read it: `columns` and `values` from `start` up to `stop`.

    No column comes twice in it, and no value is 0.
    """

    columns: jax.Array
    values: jax.Array
    start: jax.Array
    stop: jax.Array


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


def checked(row: Any, width: int | None) -> AnyArray | Pairs:
    """A dense row's values, or a sparse row's pairs. Without a `width`, any will do."""
    is_scipy, is_jax = hasattr(row, "tocoo"), hasattr(row, "update_layout")
    if not (is_scipy or is_jax):
        row = finite("row", row)
    width = width or (row.shape or [1])[-1]
    if row.shape != (width,) and not (is_scipy and row.shape == (1, width)):
        raise ValueError(
            f"row has shape {row.shape}, but the state is for {width} columns. Pass one row of "
            "that width. For many rows use jax.lax.scan, and for many models jax.vmap."
        )
    if is_jax:
        row = row.update_layout(n_batch=0, n_dense=0)
        return Pairs(row.indices[:, 0], finite("row", row.data, row.indices[:, 0]), width)
    if is_scipy:
        row = row.tocoo()
        padding = 0, max(16, 1 << row.nnz.bit_length()) - row.nnz  # To compile for few lengths.
        values = finite("row", row.data, row.col)
        return Pairs(np.pad(row.col, padding), np.pad(values, padding), width)
    return row


def has_infinity(row: AnyArray | Pairs) -> jax.Array:
    """Whether a value is infinite, which no check could refuse if it was traced."""
    return jnp.isinf(row.values if isinstance(row, Pairs) else row).any()


def as_dense(row: AnyArray | Pairs, dtype: DTypeLike = float) -> jax.Array:
    """The value of every column."""
    if not isinstance(row, Pairs):
        return jnp.asarray(row, dtype)
    return jnp.zeros(row.width, dtype).at[row.columns].add(row.values.astype(dtype), mode="drop")


def as_entries(row: jax.Array | Pairs | Entries, dtype: DTypeLike) -> Entries:
    """The values that are not 0 come first, and those of one column are added up."""
    if isinstance(row, Entries):
        return row
    pairs = row if isinstance(row, Pairs) else Pairs(jnp.arange(len(row)), row, len(row))
    columns, values, width = pairs.columns, pairs.values, pairs.width
    if not len(columns):
        columns, values = jnp.zeros(1, int), jnp.zeros(1)
    columns, places = jnp.unique(columns, return_inverse=True, size=len(columns), fill_value=width)
    values = jnp.zeros(len(columns), dtype).at[places].add(values.astype(dtype))
    is_void = (values == 0) | (columns >= width)
    order, count = jnp.argsort(is_void), jnp.sum(~is_void)
    return Entries(columns[order], values[order], jnp.zeros_like(count), count)
