"""Meta-learners. They turn K losses into K weights, and never see a parameter."""

from mgd_jax.meta._base import BanditLearner, MetaLearner
from mgd_jax.meta._full_information import among_awake
from mgd_jax.meta.ada_normal_hedge import ada_normal_hedge
from mgd_jax.meta.adahedge import adahedge
from mgd_jax.meta.boa import boa
from mgd_jax.meta.fixed_share import fixed_share
from mgd_jax.meta.gbpa import exp3, gbpa
from mgd_jax.meta.hedge import hedge
from mgd_jax.meta.ml_poly import ml_poly
from mgd_jax.meta.scaled_hedge import scaled_hedge
from mgd_jax.meta.squint import squint
from mgd_jax.meta.thompson import thompson

__all__ = [
    "BanditLearner",
    "MetaLearner",
    "ada_normal_hedge",
    "adahedge",
    "among_awake",
    "boa",
    "exp3",
    "fixed_share",
    "gbpa",
    "hedge",
    "ml_poly",
    "scaled_hedge",
    "squint",
    "thompson",
]
