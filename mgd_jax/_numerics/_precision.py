"""Linear algebra with none of the rounding that accelerators apply to matrix products."""

from collections.abc import Callable
from typing import TypeVar

import jax

from mgd_jax._core._tree import Tree

_Result = TypeVar("_Result")


def precise(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`function` of pytrees, with full precision in each matrix product."""

    def call(*args: Tree) -> _Result:
        with jax.default_matmul_precision("highest"):
            return function(*args)

    return call
