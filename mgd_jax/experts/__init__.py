"""Base optimizers. Each is an optax transformation that also works alone."""

from mgd_jax.experts._history import History
from mgd_jax.experts.adagrad import agile_adagrad, lazy_adagrad
from mgd_jax.experts.closed_form import closed_form
from mgd_jax.experts.coin_betting import coin_betting
from mgd_jax.experts.mirror_descent import agile_omd, lazy_omd, ogd
from mgd_jax.experts.ons import ons
from mgd_jax.experts.optimistic_omd import optimistic_omd
from mgd_jax.experts.projected import projected
from mgd_jax.experts.regularizer_grid import regularizer_grid

__all__ = [
    "History",
    "agile_adagrad",
    "agile_omd",
    "closed_form",
    "coin_betting",
    "lazy_adagrad",
    "lazy_omd",
    "ogd",
    "ons",
    "optimistic_omd",
    "projected",
    "regularizer_grid",
]
