"""The types of arguments that recur. `mgd_jax` exports the first three."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
import optax
from jax.typing import ArrayLike


class _HasArray(Protocol):
    def __array__(self) -> np.ndarray: ...


KeyLike: TypeAlias = int | np.integer | np.ndarray | jax.Array
"""An int, a raw key or a typed key."""
LearningRate: TypeAlias = ArrayLike | Callable[[jax.Array], ArrayLike]
"""A number, or an optax schedule counted from 0."""
Values: TypeAlias = ArrayLike | Sequence[Any] | _HasArray
"""A vector or a table: an array, a list of entries or of rows, or a frame or series."""

#: An array that is in NumPy unless it is traced.
AnyArray: TypeAlias = np.ndarray | jax.Array
#: A pytree of a few scalars, such as Lagrange multipliers, that only its maker reads.
Scalars: TypeAlias = optax.Params
#: The state of a meta-learner, which only that learner reads.
MetaState: TypeAlias = optax.OptState
#: The keyword arguments of an `update`, such as `value` or `hint`.
ExtraArgs: TypeAlias = Mapping[str, Any]
#: A result in the kind of array or frame that the user brought, of which we import no library.
Labelled: TypeAlias = Any
