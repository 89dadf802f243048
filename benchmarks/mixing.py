"""Mixing on ten real sets, with honest delays, beside the mean, the median and R's opera."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import saved
from measure import versions

import mgd_jax
from mgd_jax import meta

KEYS = ["unique_id", "ds", "cutoff", "quantile", "y"]
OPTIONS = {
    "weekly": {},
    "regional": {},
    "uk_electricity": {},
    "spf_nowcast": {},
    "spf_year_ahead": {"delay": 4},
    "weather": {"delay": 1},
    "m3_cv": {},
    "m3_submissions": {"loss": "absolute"},
    "tennis": {"loss": "log"},
    "covid_quantiles": {"quantile_col": "quantile"},
}
# The loss of opera 1.2.2 over the mean's, on the rows of `part`: MLpol, BOA, fixed share, and
# Ridge, which is scored from the eleventh row on.
OPERA = {
    "weekly": (0.873, 0.925, 0.842, None),
    "regional": (0.355, 0.426, 0.360, None),
    "uk_electricity": (1.020, 1.017, 1.176, 0.956),
    "spf_nowcast": (0.882, 1.100, 1.005, None),
    "spf_year_ahead": (None, None, None, None),
    "weather": (1.012, 0.997, 1.050, 0.793),
    "m3_cv": (0.408, 0.459, 0.622, 0.314),
    "m3_submissions": (0.984, 0.985, 0.990, None),
    "tennis": (0.997, 0.992, 0.997, None),
    "covid_quantiles": (0.948, 0.871, 0.966, None),
}
# Its RMSEs on weekly and regional, with the squared loss linearized.
PUBLISHED = {
    "`mix` with `ml_poly`": (1457.48, 1056.95),
    "`mix` with `boa`": (1500.63, 1157.48),
    "even weights": (1560.17, 1773.58),
    "best forecaster": (1479.80, 1476.45),
    "best convex mix": (1442.43, 1259.61),
    "best linear mix": (1395.35, 946.78),
    "best with 5 shifts": (1328.56, None),
}


def read(folder, name):
    frame = pd.read_csv(folder / f"{name}.csv").rename(columns={"target": "y"}).copy()
    return frame if "unique_id" in frame else frame.assign(unique_id=name)


def part(name, frame):
    """The rows on which opera was run."""
    ids = frame["unique_id"].unique()
    if name == "weather":
        return frame[frame["unique_id"].isin(ids[:40])]
    if name == "m3_cv":
        is_next = frame["ds"] == frame.groupby(["unique_id", "cutoff"])["ds"].transform("min")
        return frame[frame["unique_id"].isin(ids[::2]) & is_next]
    if name == "tennis":
        return frame[frame["ds"].between("2004", "2009")]
    if name == "covid_quantiles":
        return frame[frame["quantile"].isin([0.05, 0.25, 0.5, 0.75, 0.95])]
    return frame[:1500] if name == "m3_submissions" else frame


def losses(name, frame, predictions):
    errors = predictions - frame["y"]
    if name == "tennis":
        return -np.log(1 - errors.abs())
    if name == "covid_quantiles":
        return errors * ((errors > 0) - frame["quantile"])
    return errors.abs() if name == "m3_submissions" else errors**2


def ratios(name, frame, first_row=0):
    """The median's, the plain and the corrected loss over the mean's, averaged over series."""
    if frame["unique_id"].nunique() == 1:  # Its rows are its rounds, whatever their dates.
        frame = frame.assign(ds=np.arange(len(frame)))
    forecasts = frame.drop(columns=KEYS, errors="ignore")
    mixed = [
        mgd_jax.mix_panel(frame, correct=c, **OPTIONS[name]).predictions for c in (False, True)
    ]
    offers = forecasts.mean(axis=1), forecasts.median(axis=1), *mixed
    table = pd.concat([losses(name, frame, offer) for offer in offers], axis=1)
    is_scored = frame.groupby("unique_id").cumcount() >= first_row
    sums = table[is_scored].groupby(frame["unique_id"]).sum().to_numpy()
    return geometric_mean(sums[:, 1:] / sums[:, :1])


def geometric_mean(rows):
    return np.exp(np.log(rows).mean(axis=0))


def show(name, values):
    print(f"| {name} | {' | '.join('' if v is None else f'{v:.3f}' for v in values)} |", flush=True)


def heading(*names):
    print(f"\n| {' | '.join(names)} |\n" + "| --- " * len(names) + "|")


def beside_opera(frames):
    heading("set", "median", "`mix`", "`correct=True`", "MLpol", "BOA", "fixed share")
    found = {name: ratios(name, part(name, frame)) for name, frame in frames.items()}
    rows = {name: [*row, *OPERA[name][:3]] for name, row in found.items()}
    for name, row in rows.items():
        show(name, row)
    saved.save("mixing", rows, ["median", "mix", "correct=True", "MLpol", "BOA", "fixed share"])
    show("the first eight", [*geometric_mean(list(found.values())[:8]), None, None, None])
    show("all ten", [*geometric_mean(list(found.values())), None, None, None])
    heading("from the eleventh row on", "median", "`mix`", "`correct=True`", "Ridge")
    for name in [name for name in frames if OPERA[name][3]]:
        show(name, [*ratios(name, part(name, frames[name]), 10), OPERA[name][3]])


def whole_sets(frames):
    heading("all rows of", "median", "`mix`", "`correct=True`")
    for name, frame in frames.items():
        if len(part(name, frame)) < len(frame):
            show(name, ratios(name, frame))


def errors(frame):
    forecasts, targets = frame.drop(columns=KEYS, errors="ignore"), frame["y"]
    mixed = [mgd_jax.mix(forecasts, targets, m).losses.mean() for m in (meta.ml_poly(), meta.boa())]
    best = mgd_jax.oracles(forecasts, targets, shifts=5)
    found = best.even, best.forecaster, best.convex, best.linear, best.shifting
    return np.sqrt([*mixed, *(oracle.loss for oracle in found)])


def same_rules(frames):
    heading("RMSE ÷ opera's", "weekly", "regional")
    ours = np.transpose([errors(frames[name]) for name in ("weekly", "regional")])
    for (name, published), row in zip(PUBLISHED.items(), ours, strict=True):
        show(name, [theirs and own / theirs for own, theirs in zip(row, published, strict=True)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with forecasts/")
    folder = parser.parse_args().data / "forecasts"
    print(versions())
    sets = {name: read(folder, name) for name in OPTIONS}
    for table in (beside_opera, whole_sets, same_rules):
        table(sets)
