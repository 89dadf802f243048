"""Predictors, which see a row and then its target, and the master that blends them."""

from mgd_jax.predictors._aggregate import aggregate
from mgd_jax.predictors._base import Predictor
from mgd_jax.predictors._kalman import kalman
from mgd_jax.predictors._serving import delayed, observe, serve

__all__ = ["Predictor", "aggregate", "delayed", "kalman", "observe", "serve"]
