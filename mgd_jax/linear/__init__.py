"""Linear models that learn from raw rows, one at a time, with nothing to tune."""

from mgd_jax.linear._family import EXPERT_NAMES
from mgd_jax.linear._learner import Learner, learner
from mgd_jax.linear._round import LinearState

__all__ = ["EXPERT_NAMES", "Learner", "LinearState", "learner"]
