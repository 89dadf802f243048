"""Where the classes of released states have gone. A pickle looks for each in its former module."""

import importlib
import sys
import types
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path


def _format_3(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "saved_states._format_3")


# Each former module, with today's home of each of its classes. Add to it, and never remove a row.
FORMER_HOMES = {
    "estimators._stream": _format_3("Stream"),
    "linear._dense": _format_3("DenseModels"),
    "linear._filter": _format_3("Filter"),
    "linear._losses": _format_3("LogLoss", "SquareLoss"),
    "linear._ranges": _format_3("Range"),
    "linear._round": _format_3("LinearState"),
    "linear._sparse": _format_3("SparseModels", "Standing"),
    "mixing._correction": _format_3("Correction", "Judge", "Recipe", "Targets"),
    "mixing._dates": {"Dates": "_tables._dates"},
    "mixing._frames": {"Labels": "_tables._labels"},
    "mixing._memory": _format_3("Memory"),
    "mixing.panels._ledger": _format_3("Forecasts", "Ledger"),
    "mixing.panels._mixing": _format_3("Past"),
    "_square_sum": {"SquareSum": "_numerics._square_sum"},
    "experts._rules": {
        "Query": "masters.zeroth_order.master",
        "TrackedLookaheadState": "experts._tracked",
        "TrackedState": "experts._tracked",
    },
    "masters._autotune_state": {
        "AutotuneState": "saved_states._format_1",
        "TunerState": "saved_states._format_2",
        "Tuning": "saved_states._format_2",
    },
    "masters._blocks": {"BlockState": "masters.mgd._blocks"},
    "masters._ensemble": {
        "EnsembleState": "masters.mgd._ensemble",
        "EvaluatedState": "masters.mgd._ensemble",
    },
    "masters._lean_ensemble": {"SolvedState": "masters.mgd._lean_ensemble"},
    "masters._metagrad_controller": {"Controller": "masters.metagrad._controller"},
    "masters._ring": {"RingState": "masters.restarting._ring", "Sums": "masters.restarting._ring"},
    "masters._switching": {"SwitchingState": "masters.mgd._switching"},
    "masters.autotune": {"AutotuneState": "saved_states._format_1"},
    "masters.fmgd": {"FMGDState": "masters.fmgd.algorithm_2"},
    "masters.metagrad": {"MetaGradState": "masters.metagrad.master"},
    "masters.mgd": {"MGDState": "masters.mgd.algorithm_1"},
    "masters.sword": {"SwordState": "masters.drifting.sword"},
    "masters.zeroth_order": {
        "Query": "masters.zeroth_order.master",
        "ZerothOrderState": "masters.zeroth_order.master",
    },
}


def _find_or_make(name: str) -> types.ModuleType:
    """A module that is gone is made without importing its parent, which may need an extra."""
    path = Path(__file__).parents[2].joinpath(*name.split("."))
    if path.is_dir() or path.with_suffix(".py").exists():
        return importlib.import_module(name)
    return sys.modules.setdefault(name, module_from_spec(ModuleSpec(name, None)))


def leave_forwarding_addresses() -> None:
    """Makes each class importable from its former module, which need have no file."""
    for former, classes in FORMER_HOMES.items():
        module = _find_or_make(f"mgd_jax.{former}")
        for name, home in classes.items():
            setattr(module, name, getattr(importlib.import_module(f"mgd_jax.{home}"), name))
