"""A master's first weights."""

import jax
import jax.numpy as jnp
import numpy as np

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, Values
from mgd_jax.meta._base import as_prior


def checked_prior(prior: Values | None, size: int) -> AnyArray | None:
    """The master's own copy of the prior, if there is one."""
    if prior is None:
        return None
    _checks.prior(prior, size)
    return jnp.asarray(prior) if _checks.is_traced(prior) else np.array(prior, float)


def first_weights(prior: Values | None, size: int, like: Tree) -> jax.Array:
    """The prior, which is uniform by default, in the dtype of the params."""
    dtype = _tree.float_dtype(like)
    return jnp.full(size, 1 / size, dtype) if prior is None else as_prior(prior).astype(dtype)
