"""`mgd_jax.linear` with scikit-learn's interface. It needs the `sklearn` extra."""

from mgd_jax._core import _checks

_checks.extra("sklearn", "sklearn")

from mgd_jax.estimators.classifier import MGDClassifier  # noqa: E402
from mgd_jax.estimators.regressor import MGDRegressor  # noqa: E402

__all__ = ["MGDClassifier", "MGDRegressor"]
