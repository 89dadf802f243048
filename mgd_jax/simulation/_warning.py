"""Warnings that are given from compiled code too, as inside `sweep`."""

import logging
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp

from mgd_jax._core import _checks
from mgd_jax._core._fingerprint import reporting
from mgd_jax._numerics._branching import top_lane


def warner(message: str) -> Callable[..., None]:
    """A function `warn(severity, *figures)`, which formats `message` if the severity exceeds 1."""

    def show(figures: jax.Array) -> None:
        try:
            warnings.warn(message.format(*figures.tolist()), RuntimeWarning, stacklevel=1)
        except RuntimeWarning as raised:  # An error here would lose the whole computation.
            logging.getLogger("mgd_jax").warning("%s", raised)

    @reporting
    def report(severity: jax.Array, figures: jax.Array) -> None:
        severity, figures = top_lane(severity, figures)  # One branch and one call serve all lanes.
        jax.lax.cond(severity > 1, lambda: jax.debug.callback(show, figures), lambda: None)

    def warn(severity: jax.Array, *figures: jax.Array) -> None:
        if _checks.is_traced((severity, figures)):
            report(*jax.lax.stop_gradient((severity, jnp.stack(figures))))
        elif float(severity) > 1:
            warnings.warn(message.format(*map(float, figures)), RuntimeWarning, stacklevel=3)

    return warn
