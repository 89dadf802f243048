"""Figures. They need the `plot` extra, and each takes and returns matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mgd_jax import _checks
from mgd_jax._types import Values
from mgd_jax.bounds import Bound

if TYPE_CHECKING:
    from matplotlib.axes import Axes

matplotlib = _checks.extra("matplotlib", "plot")
_Line = _checks.extra("matplotlib.lines", "plot").Line2D

__all__ = ["average_regret", "bound", "weights"]

_MOST_POINTS = 500
_DASHES = ("-", "--", "-.", ":")


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return _checks.extra("matplotlib.pyplot", "plot").subplots(
        figsize=(9, 4.5), layout="constrained"
    )[1]


def _runs(name: str, values: Any) -> np.ndarray:
    """An array of runs × rounds."""
    array = np.asarray(values, float)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass what mgd_jax.regret returned, with at "
            "most one leading axis of seeds."
        )
    return np.atleast_2d(array)


def _log_spaced(rounds: int) -> np.ndarray:
    return np.unique(np.geomspace(1, rounds, _MOST_POINTS).round().astype(int))


def _legend(ax: Any, *, reverse: bool = False) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
            reverse=reverse,
        )


def average_regret(
    regrets: Values | Mapping[str, Values],
    ax: "Axes | None" = None,
    *,
    first_round: int = 1,
    **style: Any,
) -> "Axes":
    """Draws regret ÷ rounds on log axes, with a band of two standard errors over seeds.

    Rounds in which the mean regret is not positive leave a gap in the line.

    Args:
        regrets: What `mgd_jax.regret` returned, with or without a leading axis of seeds,
            or a dict from labels to such arrays.
        ax: The axes to draw on. The default is those of a new figure.
        first_round: Where the lines begin, counted from 1.
        **style: Passed to `ax.plot`.

    Example:
        >>> ax = mgd_jax.plot.average_regret({"root": jnp.sqrt(jnp.arange(1, 101))})
        >>> print(ax.lines[0].get_ydata()[-1])
        0.1
    """
    curves = regrets if isinstance(regrets, Mapping) else {None: regrets}
    checked = {name: _runs("regrets", values) for name, values in curves.items()}
    ax = _axes(ax)
    for name, runs in checked.items():
        rounds = _log_spaced(runs.shape[1])
        rounds = rounds[rounds >= first_round]
        averages = runs[:, rounds - 1] / rounds
        mean = averages.mean(axis=0)
        # The ten colours repeat, so the dashes change with each lap of them.
        dashes = _DASHES[len(ax.lines) // 10 % len(_DASHES)]
        defaults = {"label": name, "linestyle": dashes}
        (line,) = ax.plot(
            rounds, mean, **defaults | matplotlib.cbook.normalize_kwargs(style, _Line)
        )
        if len(runs) > 1:
            error = 2 * averages.std(axis=0, ddof=1) / np.sqrt(len(runs))
            # A band that nears 0 would stretch a log axis for decades.
            low = np.maximum(mean - error, np.abs(mean) / 4)
            ax.fill_between(
                rounds, low, mean + error, color=line.get_color(), alpha=0.12, linewidth=0
            )
    ax.set(xscale="log", xlabel="round", ylabel="average regret")
    if any(np.any(np.greater(line.get_ydata(), 0)) for line in ax.lines):
        ax.set_yscale("log", nonpositive="mask")
    _legend(ax)
    return ax


def bound(
    values: Bound | Values, ax: "Axes | None" = None, *, label: str = "bound", **style: Any
) -> "Axes":
    """Draws a bound as `average_regret` draws a run.

    Args:
        values: A `Bound` for `rounds=jnp.arange(1, T + 1)`, or its `regret`. Each entry
            is for the rate tuned to that horizon.
        ax: The axes to draw on. The default is those of a new figure.
        label: Its name in the legend.
        **style: Passed to `average_regret`.

    Example:
        >>> ax = mgd_jax.plot.bound(bounds.hedge(jnp.arange(1, 101), 10))
        >>> ax.lines[0].get_label()
        'bound'
    """
    curve = values.regret if isinstance(values, Bound) else values
    if np.ndim(curve) != 1:
        raise ValueError(
            f"values has shape {np.shape(curve)}. Compute the bound for every round, "
            "with rounds=jnp.arange(1, T + 1)."
        )
    style = matplotlib.cbook.normalize_kwargs(style, _Line)
    return average_regret({label: curve}, ax, **{"color": "gray", "linestyle": ":"} | style)


def weights(
    history: Values, ax: "Axes | None" = None, *, labels: Sequence[str] | None = None
) -> "Axes":
    """Draws the weights over time as stacked areas.

    Args:
        history: An array of rounds × experts, such as `trace.records` after
            `record=lambda params, state: mgd_jax.weights(state)`. A leading axis of
            seeds is averaged.
        ax: The axes to draw on. The default is those of a new figure.
        labels: A name for each expert, such as `mgd_jax.labels` gives.

    Example:
        >>> ax = mgd_jax.plot.weights(jnp.full((50, 2), 0.5), labels=["slow", "fast"])
        >>> len(ax.collections)
        2
    """
    array = np.asarray(history, float)
    array = array.mean(axis=0) if array.ndim == 3 else array
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"history has shape {array.shape}, not rounds × experts. Pass trace.records "
            "from simulate(..., record=lambda params, state: mgd_jax.weights(state))."
        )
    count = array.shape[1]
    if labels is not None and len(labels) != count:
        raise ValueError(
            f"labels has {len(labels)} names, but there are {count} experts. Pass "
            "mgd_jax.labels(experts)."
        )
    palette = matplotlib.colormaps[
        "tab10" if count <= 10 else "tab20" if count <= 20 else "viridis"
    ]
    colors = palette(np.arange(count) if count <= 20 else np.linspace(0, 1, count))
    ax, rounds = _axes(ax), _log_spaced(len(array))
    ax.stackplot(
        rounds, array[rounds - 1].T, labels=() if labels is None else labels, colors=colors
    )
    ax.set(xscale="log", xlabel="round", ylabel="weight", ylim=(0, 1))
    ax.margins(x=0)
    _legend(ax, reverse=True)
    return ax
