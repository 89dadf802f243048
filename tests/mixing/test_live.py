"""Forecasts that are issued day by day, while earlier ones wait for their targets."""

import numpy as np
from helpers import assert_close

import mgd_jax


def test_predicting_every_row_that_waits_gives_the_backtest():
    """The way that docs/mixing.md shows."""
    noise = np.random.default_rng(0).normal(size=(30, 4))
    targets, forecasts = noise[:, 0], noise[:, :1] + noise[:, 1:] * [0.3, 1, 3]
    backtest = mgd_jax.mix(forecasts, targets, delay=2).predictions
    live = mgd_jax.mix(forecasts[:20], targets[:20], delay=2)
    for day in range(20, 27):
        assert_close(live.predict(forecasts[day : day + 3])[-1], backtest[day + 2], 1e-5)
        live = mgd_jax.mix(forecasts[day : day + 1], targets[day : day + 1], resume=live)
