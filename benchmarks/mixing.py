"""`mix` and `oracles` beside the R package opera's results, and `mix` beside a NumPy loop."""

import argparse
from pathlib import Path

import jax
import numpy as np
from measure import seconds, versions

import mgd_jax
from mgd_jax import meta

# RMSEs of opera 1.2.2, with the squared loss linearized. "Best rule" is the least of its MLpol,
# BOA, tuned EWA and tuned fixed share.
OPERA = {
    "`mix`, beside opera's best rule": (1431.42, 1056.95),
    "`mix` with `ml_poly`": (1457.48, 1056.95),
    "`mix` with `boa`": (1500.63, 1157.48),
    "even weights": (1560.17, 1773.58),
    "best forecaster": (1479.80, 1476.45),
    "best convex mix": (1442.43, 1259.61),
    "best linear mix": (1395.35, 946.78),
    "best with 5 shifts": (1328.56, None),
}


def errors(path):
    table = np.loadtxt(path, np.float32, delimiter=",", skiprows=1)
    forecasts, targets = table[:, 1:], table[:, 0]
    learners = None, meta.ml_poly(), meta.boa()
    mixed = [mgd_jax.mix(forecasts, targets, learner).losses.mean() for learner in learners]
    best = mgd_jax.oracles(forecasts, targets, shifts=5)
    found = best.even, best.forecaster, best.convex, best.linear, best.shifting
    return np.sqrt([*mixed, *(oracle.loss for oracle in found)])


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


def speed():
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with forecasts/")
    folder = parser.parse_args().data / "forecasts"
    print(versions(), "\n\n| | weekly | ÷ opera | regional | ÷ opera |\n" + "| --- " * 5 + "|")
    ours = np.transpose([errors(folder / f"{name}.csv") for name in ("weekly", "regional")])
    for (name, published), row in zip(OPERA.items(), ours, strict=True):
        pairs = zip(row, published, strict=True)
        cells = [f"{own:.2f} | {f'{own / theirs:.4f}' if theirs else ''}" for own, theirs in pairs]
        print(f"| {name} | {' | '.join(cells)} |")
    speed()
