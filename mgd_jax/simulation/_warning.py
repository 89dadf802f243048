"""Warnings that are given from compiled code too, as inside `sweep`."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mgd_jax import _checks, _programs


@jax.custom_batching.custom_vmap
def _worst(severity: jax.Array, figures: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Under `vmap`, the lane of the highest severity, so that one branch and one call serve all."""
    return severity, figures


@_worst.def_vmap
def _pick(size: int, batched: Any, severity: jax.Array, figures: jax.Array) -> Any:
    lane = jnp.argmax(severity) if batched[0] else 0
    picked = (
        x[lane] if is_batched else x
        for x, is_batched in zip((severity, figures), batched, strict=True)
    )
    return _worst(*picked), (False, False)


def warner(message: str) -> Callable[..., None]:
    """A function `warn(severity, *figures)`, which formats `message` if the severity exceeds 1."""

    def show(figures: Any) -> None:
        try:
            warnings.warn(message.format(*figures.tolist()), RuntimeWarning, stacklevel=1)
        except RuntimeWarning as raised:  # An error here would lose the whole computation.
            logging.getLogger("mgd_jax").warning("%s", raised)

    @_programs.reporting
    def report(severity: jax.Array, figures: jax.Array) -> None:
        severity, figures = _worst(severity, figures)
        jax.lax.cond(severity > 1, lambda: jax.debug.callback(show, figures), lambda: None)

    def warn(severity: jax.Array, *figures: jax.Array) -> None:
        if _checks.is_traced((severity, figures)):
            report(*jax.lax.stop_gradient((severity, jnp.stack(figures))))
        elif float(severity) > 1:
            warnings.warn(message.format(*map(float, figures)), RuntimeWarning, stacklevel=3)

    return warn
