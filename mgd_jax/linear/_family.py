"""The experts: eight beliefs about how large the coefficients are, and how fast they change."""

from typing import NamedTuple

import jax
import numpy as np


class Beliefs(NamedTuple):
    """What each expert assumes, with shape (1, experts). Variances are over the noise's.

    Attributes:
        prior: The variance of a coefficient before any row.
        drift: What each row adds to that variance.
        level_drift: What it adds to the intercept's.
    """

    prior: np.ndarray
    drift: np.ndarray
    level_drift: np.ndarray


class Outlook(NamedTuple):
    """What the experts make of a row.

    Attributes:
        means: ⟨w, z⟩ for each output and expert.
        variances: ⟨z, Pz⟩ for each.
        trust: The least trust in any of the row's values.
        is_infinite: Whether one of them is.
    """

    means: jax.Array
    variances: jax.Array
    trust: jax.Array
    is_infinite: jax.Array


_EXPERTS = (
    ("fixed, small", 0.03, 0, 0),
    ("fixed", 1, 0, 0),
    ("fixed, large", 30, 0, 0),
    ("slow drift", 1, 1e-3, 1e-3),
    ("moving level", 0.1, 0, 0.1),
    ("moving slopes", 100, 0.1, 0),
    ("fast level", 1, 0.01, 10),
    ("fast drift", 10, 1, 10),
)

EXPERT_NAMES = tuple(expert[0] for expert in _EXPERTS)
"""The experts' names, in the order of their weights."""


def family(width: int) -> Beliefs:
    """The experts for rows of about this many entries, each of which then explains less."""
    prior, drift, level_drift = np.array([expert[1:] for expert in _EXPERTS]).T[:, None]
    return Beliefs(prior / width**0.5, drift / width, level_drift)
