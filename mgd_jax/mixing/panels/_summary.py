"""The table that a panel prints."""

import numpy as np

from mgd_jax.mixing._report import count_of
from mgd_jax.mixing.panels._mixing import Scores

_MOST_LINES = 12


def _line(label: str, series: np.ndarray, losses: np.ndarray) -> str:
    """The ratio is a geometric mean over the series, so that the largest do not decide it."""
    mixed, even = (np.bincount(series, losses[:, column]) for column in (0, 1))
    counts = (mixed > 0) & (even > 0) & np.isfinite(mixed + even)
    ratio = np.exp(np.log(mixed[counts] / even[counts]).mean()) if counts.any() else np.nan
    means = "".join(f"{mean:14.6g}" for mean in losses.mean(axis=0))
    return f"{label:>9}{len(series):10,}{means}{ratio:16.3f}"


def by_horizon(title: str, layers: list[Scores]) -> list[str]:
    """The mean losses at each horizon, or if there are many in each of a few ranges."""
    parts = ((layer.series, layer.horizons, layer.losses) for layer in layers)
    series, horizons, losses = map(np.concatenate, zip(*parts, strict=True))
    is_scored = ~np.isnan(losses[:, 0])
    if not is_scored.any():
        return []
    heading = (
        f"{'horizon':>9}{'rows':>10}{'mix':>14}{'even weights':>14}{'median':>14}{'mix ÷ even':>16}"
    )
    lines, distinct = [title, heading], np.unique(horizons[is_scored])
    for group in np.array_split(distinct, min(len(distinct), _MOST_LINES)):
        chosen = is_scored & (horizons >= group[0]) & (horizons <= group[-1])
        label = f"{group[0]}" + f"–{group[-1]}" * (len(group) > 1)
        lines.append(_line(label, series[chosen], losses[chosen]))
    return lines + [_line("all", series[is_scored], losses[is_scored])] * (len(distinct) > 1)


def summary(scores: dict[str, Scores], loss_name: str) -> str:
    """A table for the predictions, and one for the intervals if there are any."""
    points, *ends = scores.values()
    rows, models = points.weights.shape
    series = len(np.unique(points.series[points.series >= 0]))
    lines = [
        f"A panel of {count_of(models, 'model')} over {series:,} series and {count_of(rows, 'row')}"
    ]
    lines += by_horizon("Mean loss" if loss_name == "own" else f"Mean {loss_name} loss", [points])
    return "\n".join(
        lines + (by_horizon("Mean pinball loss of the intervals' ends", ends) if ends else [])
    )
