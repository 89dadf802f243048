"""The paper's set of experts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core._types import LearningRate, Values
from mgd_jax.domains._base import Domain
from mgd_jax.domains._simplex import Simplex
from mgd_jax.experts._family import Family, family
from mgd_jax.experts.mirror_descent import lazy_omd
from mgd_jax.regularizers import hypentropy, negative_entropy, quadratic


def regularizer_grid(
    domain: Domain, betas: Values | None = None, learning_rate: LearningRate | None = None
) -> list[Family | optax.GradientTransformation]:
    """Lazy mirror descent under many regularizers, as a list for `mgd` or `fmgd`.

    It holds the hypentropy family, then the quadratic, and then, on the simplex, the
    negative entropy.

    Args:
        domain: Where the points must lie.
        betas: The family's values of β. The defaults are the paper's: 2⁻⁵ … 2² on the
            simplex, and 2⁻⁴ … 2³ elsewhere.
        learning_rate: Given to every expert. By default each adapts its own.

    Examples:
        >>> mgd_jax.labels(experts.regularizer_grid(domains.l2_ball(), [0.5]))
        ['lazy_omd(hypentropy(0.5))', 'lazy_omd(quadratic)']
    """
    on_simplex = isinstance(domain, Simplex)
    if betas is None:
        betas = 2.0 ** (np.arange(-5, 3) if on_simplex else np.arange(-4, 4))

    def lazy_hypentropy(beta: ArrayLike) -> optax.GradientTransformation:
        return lazy_omd(hypentropy(beta), domain, learning_rate)

    values: Any = betas
    values = values if isinstance(values, Sequence) or np.ndim(values) else [values]
    hypentropies = family(lazy_hypentropy, beta=values)
    others = [quadratic(), negative_entropy()] if on_simplex else [quadratic()]
    return [hypentropies, *(lazy_omd(other, domain, learning_rate) for other in others)]
