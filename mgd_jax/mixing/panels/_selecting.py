"""Picks one series and horizon out of a panel, to be drawn."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from mgd_jax.mixing._report import count_of
from mgd_jax.mixing.panels._mixing import PanelState, Scores
from mgd_jax.mixing.panels._reading import STEPS, ZONED, id_text

_MOST_BANDS = 3


class View(NamedTuple):
    """An entry for each time, in order. Of quantiles, the line is the one nearest the median.

    Attributes:
        bands: A low and a high quantile, by their label.
    """

    title: str
    times: np.ndarray
    targets: np.ndarray
    means: np.ndarray
    predictions: np.ndarray
    bands: dict[str, tuple[np.ndarray, np.ndarray]]


def one_series(
    scores: dict[str, Scores], state: PanelState, name: Hashable, horizon: int | None
) -> View:
    """By default, the frame's first series at its shortest horizon."""
    rows = Scores(*map(np.concatenate, zip(*scores.values(), strict=True)))
    ids, has_forecast = list(state.ids), rows.horizons > 0
    present = [ids[place] for place in dict.fromkeys(rows.series[has_forecast].tolist())]
    text = next(iter(present), "") if name is None else id_text(name)
    if text not in present:
        raise ValueError(f"The panel has no forecasts for {name!r}. Name one of {present!s:.200}.")
    is_own = has_forecast & (rows.series == state.ids[text])
    horizons = np.unique(rows.horizons[is_own]).tolist()
    horizon = horizons[0] if horizon is None else horizon
    if horizon not in horizons:
        raise ValueError(f"horizon is {horizon!r}. Pass one of {horizons!s:.200}.")
    is_own &= rows.horizons == horizon
    times, quantiles = np.unique(rows.times[is_own]), np.unique(rows.quantiles[is_own])

    def line(values: np.ndarray, quantile: float) -> np.ndarray:
        chosen, found = is_own & (rows.quantiles == quantile), np.full(len(times), np.nan)
        found[times.searchsorted(rows.times[chosen])] = values[chosen]
        return found

    middle = (
        0 if quantiles[0] == 0 else quantiles[np.abs(quantiles - 0.5).argmin()]
    )  # 0 is a point's.
    pairs = [(a, b) for a in quantiles for b in quantiles if 0 < a < b and np.isclose(a + b, 1)]
    bands = {
        f"{100 * (high - low):.4g}%": (line(rows.predictions, low), line(rows.predictions, high))
        for low, high in pairs[:: -(-len(pairs) // _MOST_BANDS) or 1]
    }
    targets, means, predictions = (
        line(values, middle) for values in (rows.targets, rows.means, rows.predictions)
    )
    title = f"{text}, " * bool(text) + f"{count_of(horizon, 'step')} ahead"
    title += ", in UTC" * (state.clock == ZONED)
    times = times if state.clock == STEPS else times.astype("datetime64[us]")
    return View(title, times, targets, means, predictions, bands)
