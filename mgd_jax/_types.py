"""The types of arguments that recur. `mgd_jax` exports them."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike


class _HasArray(Protocol):
    def __array__(self) -> np.ndarray: ...


#: An int, a raw key or a typed key.
KeyLike: TypeAlias = int | np.integer | np.ndarray | jax.Array
#: A number, or an optax schedule counted from 0.
LearningRate: TypeAlias = ArrayLike | Callable[[jax.Array], ArrayLike]
#: A vector or a table: an array, a list of entries or of rows, or a frame or series.
Values: TypeAlias = ArrayLike | Sequence[Any] | _HasArray
