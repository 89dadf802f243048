"""A long frame of forecasts, as statsforecast's `cross_validation` returns."""

import numpy as np
import pandas as pd

MODELS, KEYS = ["good", "fair", "high"], ["unique_id", "ds", "cutoff"]


def long_frame(lengths=(20, 14, 17), horizons=3, seed=0):
    generator, rows = np.random.default_rng(seed), []
    for number, length in enumerate(lengths):
        targets = 50 + generator.normal(size=length + horizons).cumsum()
        for cutoff in range(length):
            for time in range(cutoff + 1, cutoff + horizons + 1):
                errors = generator.normal([0, 0.5, 2], [0.3, 1, 1]) * (time - cutoff)
                rows.append([f"s{number}", time, cutoff, targets[time], *(targets[time] + errors)])
    return pd.DataFrame(rows, columns=[*KEYS, "y", *MODELS])


def with_intervals(frame):
    ends = {
        f"{model}-{side}-{level}": frame[model] + sign * width * level / 80
        for model, width in zip(MODELS, (0.1, 3, 1), strict=True)
        for side, sign in (("lo", -1), ("hi", 1))
        for level in (80, 90)
    }
    return frame.assign(**ends)


def with_levels(frame):
    parts = [
        frame.assign(
            level=level,
            **{m: frame[m] + (level - 0.5) * w for m, w in zip(MODELS, (1, 9, 3), strict=True)},
        )
        for level in (0.1, 0.4, 0.5, 0.6, 0.9)
    ]
    return pd.concat(parts, ignore_index=True)


def ragged(frame, seed=0):
    """Shuffled, with missing windows, rows, forecasts and targets."""
    generator = np.random.default_rng(seed)
    frame = frame[~frame["cutoff"].isin([4, 5, 11])].sample(frac=0.95, random_state=seed)
    frame[MODELS] = frame[MODELS].mask(generator.random((len(frame), 3)) < 0.1)
    return frame.assign(y=frame["y"].mask(frame["ds"] == 8))
