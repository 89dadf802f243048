"""`mix` beside a NumPy loop, and `mix_panel` beside a groupby over `mix`."""

import resource

import jax
import numpy as np
import pandas as pd
from measure import seconds, versions

import mgd_jax

MODELS = list("abcde")


def numpy_loop(forecasts, targets):
    """The default rule, with no sleepers and no guards."""
    scales, shares = (
        grid.reshape(-1, 1) for grid in np.meshgrid(2.0 ** np.arange(-1, 7), np.logspace(-4, -1, 4))
    )
    copies, size = len(scales), forecasts.shape[1]
    weights, trust = np.full((copies, size), 1 / size), np.full(copies, 1 / copies)
    span, recent, variance, predictions = 0.0, 0.0, np.zeros(size), np.empty(len(targets))
    ranges, squares, gains = np.zeros((3, copies))
    for t, (row, target) in enumerate(zip(forecasts, targets, strict=True)):
        predictions[t] = prediction = trust @ weights @ row
        regrets = 2 * (prediction - target) * (prediction - row)
        largest = np.abs(regrets).max()
        if 0 < 8 * span < largest:
            regrets, largest = regrets * (8 * span / largest), 8 * span
        span, variance = max(span, largest), variance + regrets**2
        recent = max(largest, 0.8 * recent)
        if span > 32 * recent:
            span, variance = 32 * recent, variance * (32 * recent / span) ** 2
        ahead = weights @ regrets
        if t:
            lead = ahead - trust @ ahead
            ranges, squares = np.maximum(ranges, np.abs(lead)), squares + lead**2
            rates = np.minimum(
                0.5 / np.maximum(ranges, ranges.max() / 32), np.sqrt(np.log(copies) / squares)
            )
            gains += lead - rates * lead**2
            scores = rates * gains
            trust = rates * np.exp(scores - scores.max())
            trust /= trust.sum()
        steps = scales * (regrets - ahead[:, None]) / np.sqrt(span**2 + variance)
        hedged = weights * np.exp(steps * 2 / np.maximum(steps.max(axis=1, keepdims=True), 2))
        moves = hedged / hedged.sum(axis=1, keepdims=True) - weights
        moves *= 0.15 / max((trust @ moves).max(), 0.15)
        weights = (1 - shares) * (weights + moves) + shares / size
    return predictions


def stream(*shape, size=20):
    generator = np.random.default_rng(0)
    targets = generator.normal(size=shape)
    noise = generator.normal(size=(*shape, size)) * np.linspace(0.5, 3, size)
    return targets[..., None] + noise, targets


def one_series():
    long, many = stream(1_000_000), jax.device_put(stream(1000, 500, size=5))
    short = [part[:100_000] for part in long]
    mixture, batched = mgd_jax.mix(*short), jax.jit(jax.vmap(mgd_jax.mix))
    difference = np.abs(mixture.predictions - numpy_loop(*short)).max()
    best = seconds(
        {
            "loop": lambda: numpy_loop(*short),
            "short": lambda: mgd_jax.mix(*short),
            "long": lambda: mgd_jax.mix(*long),
            "row": lambda: mgd_jax.mix(long[0][-1], long[1][-1], resume=mixture),
            "many": lambda: batched(*many),
        },
        repeats=2,
    )
    print("\n| measure | result |\n| --- | --- |")
    print(f"| 100,000 rounds of 20 forecasters | {best['short']:.2f} s |")
    print(f"| that ÷ a NumPy loop of the same rule | {best['short'] / best['loop']:.3f} |")
    print(f"| the largest difference between their predictions | {difference:.0e} |")
    print(f"| ten times the rounds ÷ that | {best['long'] / best['short']:.1f} |")
    print(f"| one more row through `resume` | {1000 * best['row']:.1f} ms |")
    print(f"| 1,000 series of 500 rounds and 5 forecasters, under `vmap` | {best['many']:.2f} s |")


def long_frame(series, cutoffs=24, horizons=6):
    generator = np.random.default_rng(0)
    ids, origins, steps = np.indices((series, cutoffs, horizons)).reshape(3, -1)
    targets = generator.normal(size=(series, cutoffs + horizons)).cumsum(1)[ids, origins + steps]
    months = pd.date_range("2020-01-01", periods=cutoffs + horizons, freq="MS")
    names = np.array([f"item {number}" for number in range(series)], object)
    keys = {"unique_id": names[ids], "ds": months[origins + steps + 1], "cutoff": months[origins]}
    forecasts = {m: targets + generator.normal(0, i + 1, len(ids)) for i, m in enumerate(MODELS)}
    return pd.DataFrame({**keys, "y": targets, **forecasts})


def by_groups(frame):
    steps = frame.groupby(["unique_id", "cutoff"]).cumcount()
    return pd.concat(
        mgd_jax.mix(rows[MODELS], rows["y"], delay=step).predictions
        for (_, step), rows in frame.groupby(["unique_id", steps])
    )


def panels():
    sample, small, large = map(long_frame, (100, 1000, 10_000))
    best = seconds(
        {
            "groups": lambda: by_groups(sample),
            "small": lambda: mgd_jax.mix_panel(small),
            "large": lambda: mgd_jax.mix_panel(large),
        },
        repeats=2,
    )
    plain_peak = peak()
    corrected = seconds({0: lambda: mgd_jax.mix_panel(large, correct=True)}, repeats=1)[0]
    difference = (by_groups(sample) - mgd_jax.mix_panel(sample).predictions).abs().max()
    print("\n| measure | result |\n| --- | --- |")
    print(f"| 10,000 series, 24 cutoffs, 6 horizons and 5 models | {best['large']:.1f} s |")
    print(f"| a groupby over `mix` ÷ that | {100 * best['groups'] / best['large']:.0f} |")
    print(f"| the largest difference between their predictions | {difference:.0e} |")
    print(f"| that ÷ a tenth of the series | {best['large'] / best['small']:.1f} |")
    print(f"| the process's peak memory | {plain_peak:.2f} GB |")
    print(f"| with `correct=True` | {corrected:.1f} s, {peak():.2f} GB |")


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    print(versions())
    panels()
    one_series()
