"""Mirror maps, each with its exact Bregman projection on every domain."""

from mgd_jax.regularizers._base import Regularizer
from mgd_jax.regularizers.hypentropy import hypentropy
from mgd_jax.regularizers.negative_entropy import negative_entropy
from mgd_jax.regularizers.p_norm import p_norm
from mgd_jax.regularizers.quadratic import quadratic
from mgd_jax.regularizers.separable import separable

__all__ = ["Regularizer", "hypentropy", "negative_entropy", "p_norm", "quadratic", "separable"]
