"""Master Gradient Descent in JAX: do about as well as the best of many optimizers."""

import importlib
from types import ModuleType

from mgd_jax import bounds, domains, experts, linear, meta, predictors, problems, regularizers
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import KeyLike, LearningRate, Values
from mgd_jax.experts._family import Experts, Family, family, labels, members
from mgd_jax.masters.autotune._state import learning_rate
from mgd_jax.masters.autotune.master import autotune
from mgd_jax.masters.drifting.ader import ader
from mgd_jax.masters.drifting.sword import sword
from mgd_jax.masters.fmgd.master import fmgd
from mgd_jax.masters.metagrad.master import metagrad
from mgd_jax.masters.mgd.master import mgd
from mgd_jax.masters.restarting.cbce import cbce
from mgd_jax.masters.restarting.saol import saol
from mgd_jax.masters.weights import weights
from mgd_jax.masters.zeroth_order.master import zeroth_order
from mgd_jax.mixing.mix import mix
from mgd_jax.mixing.mixture import Mixture
from mgd_jax.mixing.oracles import Oracle, Oracles, oracles
from mgd_jax.mixing.panels.mix_panel import mix_panel
from mgd_jax.mixing.panels.panel import Panel
from mgd_jax.predictors._losses import ForecastLoss
from mgd_jax.saved_states.upgrade import upgrade
from mgd_jax.simulation.hindsight import Hindsight, best_in_hindsight
from mgd_jax.simulation.regret import dynamic_regret, interval_regret, regret
from mgd_jax.simulation.simulate import Trace, simulate
from mgd_jax.simulation.sweep import sweep

__version__ = "0.3.0"

__all__ = [
    "Experts",
    "Family",
    "ForecastLoss",
    "Hindsight",
    "KeyLike",
    "LearningRate",
    "Mixture",
    "Oracle",
    "Oracles",
    "Panel",
    "Trace",
    "Tree",
    "Values",
    "ader",
    "autotune",
    "best_in_hindsight",
    "bounds",
    "cbce",
    "domains",
    "dynamic_regret",
    "experts",
    "family",
    "fmgd",
    "interval_regret",
    "labels",
    "learning_rate",
    "linear",
    "members",
    "meta",
    "metagrad",
    "mgd",
    "mix",
    "mix_panel",
    "oracles",
    "predictors",
    "problems",
    "regret",
    "regularizers",
    "saol",
    "simulate",
    "sweep",
    "sword",
    "upgrade",
    "weights",
    "zeroth_order",
]


def __getattr__(name: str) -> ModuleType:
    """Imports `estimators`, `plot` and `testing` on first use, since they need extras."""
    if name in ("estimators", "plot", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
