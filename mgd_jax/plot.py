"""Figures. They need the `plot` extra, and each takes and returns matplotlib axes."""

from collections.abc import Hashable, Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any

import numpy as np

from mgd_jax._core import _checks
from mgd_jax._core._types import Values
from mgd_jax.bounds import Bound
from mgd_jax.mixing.mixture import Mixture
from mgd_jax.mixing.panels import _selecting
from mgd_jax.mixing.panels.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

matplotlib = _checks.extra("matplotlib", "plot")
_Line = _checks.extra("matplotlib.lines", "plot").Line2D

__all__ = ["average_regret", "bound", "cumulative_loss", "series", "weights"]

_MOST_POINTS = 500
_MOST_NAMES = 20  # More do not fit in a legend.
_COLORS = [f"C{index}" for index in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # Gray is for "others".
_DASHES = ("-", "--", "-.", ":")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return _checks.extra("matplotlib.pyplot", "plot").subplots(
        figsize=(9, 4.5), layout="constrained"
    )[1]


def _runs(name: str, values: Values) -> np.ndarray:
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


def _legend(ax: "Axes", *, reverse: bool = False) -> None:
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

    Examples:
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

    Examples:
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


def _label_dates(ax: "Axes") -> None:
    dates = _checks.extra("matplotlib.dates", "plot")
    locator = dates.AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def _time_axis(ax: "Axes", table: Sized) -> np.ndarray:
    """A frame's dates or numbers, or else the rounds from 1. It labels the axis to match."""
    index: Any = getattr(table, "index", None)
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    kind = getattr(index, "inferred_type", None)
    if kind in ("integer", "floating") and index.is_monotonic_increasing:
        ax.set_xlabel(index.name or "row")
        return np.asarray(index)
    if kind not in ("datetime64", "date"):
        ax.set_xlabel("round")
        return np.arange(1, len(table) + 1)
    _label_dates(ax)
    return np.asarray(index.tz_localize(None) if hasattr(index, "tz") else index, "datetime64[us]")


def _names(mixture: Mixture) -> list[str]:
    names = map(mixture._labels.name_of, range(mixture.weights.shape[-1]))
    return [" " * name.startswith("_") + name for name in names]  # A legend would skip those.


def _with_others(
    array: np.ndarray, labels: Sequence[str]
) -> tuple[np.ndarray, list[str], list[str]]:
    """The nine columns of most weight and the sum of the rest, with their labels and colours."""
    order = np.argsort(-array.sum(axis=0), kind="stable")
    named, rest = np.split(order, [len(_COLORS)])
    names = [*(labels[column] for column in named), f"{len(rest)} others"]
    return np.c_[array[:, named], array[:, rest].sum(axis=1)], names, [*_COLORS, "lightgray"]


def weights(
    history: Values | Mixture, ax: "Axes | None" = None, *, labels: Sequence[str] | None = None
) -> "Axes":
    """Draws the weights over time as stacked areas, or as lines if some are negative.

    An array is drawn on a log axis of rounds, and a mixture or a frame on its dates. Of more than
    20 named experts, it shows the nine with the most weight and adds up the rest.

    Args:
        history: What `mix` returned, or a table of rounds × experts, such as `trace.records` after
            `record=lambda params, state: mgd_jax.weights(state)`. A leading axis of
            seeds is averaged.
        ax: The axes to draw on. The default is those of a new figure.
        labels: A name for each expert, such as `mgd_jax.labels` gives. The default is the columns'.

    Examples:
        >>> ax = mgd_jax.plot.weights(jnp.full((50, 2), 0.5), labels=["slow", "fast"])
        >>> len(ax.collections)
        2
    """
    table: Any = history.weights if isinstance(history, Mixture) else history
    array = np.nan_to_num(np.asarray(table, float))
    array = array.mean(axis=0) if array.ndim == 3 else array
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"history has shape {array.shape}, not rounds × experts. Pass trace.records "
            "from simulate(..., record=lambda params, state: mgd_jax.weights(state))."
        )
    count, is_frame = array.shape[1], hasattr(table, "columns")
    if labels is None and isinstance(history, Mixture):
        labels = _names(history)
    elif labels is None and is_frame:
        labels = list(map(str, table.columns))
    if labels is not None and len(labels) != count:
        raise ValueError(
            f"labels has {len(labels)} names, but there are {count} experts. Pass "
            "mgd_jax.labels(experts)."
        )
    palette = matplotlib.colormaps[
        "tab10" if count <= 10 else "tab20" if count <= 20 else "viridis"
    ]
    colors = palette(np.arange(count) if count <= 20 else np.linspace(0, 1, count))
    if labels is not None and count > _MOST_NAMES:
        array, labels, colors = _with_others(array, list(labels))

    ax = _axes(ax)
    if is_frame or isinstance(history, Mixture):
        # Means over stretches, since samples of a daily pattern would show a false slow one.
        starts = np.arange(0, len(array), -(-len(array) // _MOST_POINTS))
        times = _time_axis(ax, table if is_frame else array)[starts]
        sums = np.add.reduceat(array, starts)
        array = sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-9)
    else:
        times = _log_spaced(len(array))
        array = array[times - 1]
        ax.set(xscale="log", xlabel="round")
    if array.min() < -1e-3:
        ax.set_prop_cycle(color=colors)
        ax.plot(times, array, label=labels)
    else:
        ax.stackplot(times, array.T, labels=() if labels is None else labels, colors=colors, lw=0)
        ax.set_ylim(0, 1)
    ax.set_ylabel("weight")
    ax.margins(x=0)
    _legend(ax, reverse=True)
    return ax


def cumulative_loss(mixture: Mixture, ax: "Axes | None" = None) -> "Axes":
    """Draws each forecaster's cumulative loss less the mixture's. Above 0, the mixture is ahead.

    A line is flat while its forecaster sleeps. The nine that end lowest are named, and set the
    scale. The rest are gray, and may leave the picture.

    Args:
        mixture: What `mix` returned.
        ax: The axes to draw on. The default is those of a new figure.

    Examples:
        >>> mixture = mgd_jax.mix([[1.0, 3.0]], [2.0])
        >>> print(mgd_jax.plot.cumulative_loss(mixture).lines[0].get_ydata())
        [1.]
    """
    if not isinstance(mixture, Mixture) or len(mixture.weights.shape) != 2:
        raise TypeError(
            f"mixture is {mixture!r:.80}. Pass what mgd_jax.mix returned for one series."
        )
    own = np.asarray(mixture.losses, float)[:, None]
    behind = np.nancumsum(np.asarray(mixture.forecaster_losses, float) - own, axis=0)
    order, names, ax = np.argsort(behind[-1], kind="stable"), _names(mixture), _axes(ax)
    times = _time_axis(ax, mixture.weights)
    for column, color in zip(order, _COLORS, strict=False):
        own_color = f"C{column}" if len(names) <= len(_COLORS) else color  # As in `weights`.
        ax.plot(times, behind[:, column], label=names[column], color=own_color)
    ax.axhline(0, color="black", linewidth=1, label="mixture")
    ax.set(ylim=ax.get_ylim(), ylabel="cumulative loss above the mixture's")
    rest = order[len(_COLORS) :]
    if rest.size:
        lines = ax.plot(times, behind[:, rest], color="lightgray", linewidth=0.7, zorder=1)
        lines[0].set_label(f"{rest.size} others")
    ax.margins(x=0)
    _legend(ax)
    return ax


def series(
    panel: Panel, name: Hashable = None, ax: "Axes | None" = None, *, horizon: int | None = None
) -> "Axes":
    """Draws one series of a panel: its targets, the mix, the simple mean, and any quantiles.

    Args:
        panel: What `mix_panel` returned.
        name: The series' id. The default is the first.
        ax: The axes to draw on. The default is those of a new figure.
        horizon: How many steps ahead the forecasts are. The default is the fewest.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"ds": [1, 2], "y": [5, 6], "low": [4, 5], "high": [8, 9]})
        >>> [line.get_label() for line in mgd_jax.plot.series(mgd_jax.mix_panel(frame)).lines]
        ['target', 'even weights', 'mix']
    """
    if not isinstance(panel, Panel):
        raise TypeError(f"panel is a {type(panel).__name__}. Pass what mgd_jax.mix_panel returned.")
    view, ax = _selecting.one_series(panel._scores, panel._state, name, horizon), _axes(ax)
    if view.times.dtype.kind == "M":
        _label_dates(ax)
    ax.plot(view.times, view.targets, ".-", color="black", linewidth=1, label="target")
    ax.plot(view.times, view.means, color="gray", linestyle="--", label="even weights")
    ax.plot(view.times, view.predictions, color="C0", label="mix")
    for label, (low, high) in view.bands.items():
        ax.fill_between(view.times, low, high, color="C0", alpha=0.15, linewidth=0, label=label)
    ax.set_title(view.title)
    _legend(ax)
    return ax
