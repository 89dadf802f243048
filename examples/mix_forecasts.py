"""Mixes forecasts of the S&P 500's weekly volatility, made from the prices that skfolio ships."""

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset, load_sp500_index

import mgd_jax
from mgd_jax import plot

options = common.options(__doc__, "mix_forecasts.png")


def weekly_volatility(prices):
    """In per cent a year."""
    return 100 * np.sqrt(252 * (np.log(prices).diff() ** 2).resample("W").mean())


prices = load_sp500_index().iloc[:, 0]["2018" if options.small else "1990" :]
volatility = weekly_volatility(prices)

# Each forecaster sees earlier weeks only. Those with long windows sleep until these have filled.
past = volatility.shift()
stocks = weekly_volatility(load_sp500_dataset()).mean(axis=1).reindex(past.index).shift()
fall = -100 * np.log(prices).resample("W").last().diff().shift()
forecasts = pd.DataFrame(
    {
        "last week": past,
        "last month": past.rolling(4).mean(),
        "last quarter": past.rolling(13).median(),
        "last five years": past.rolling(260, min_periods=104).median(),
        "from single stocks": stocks * (past / stocks).rolling(52).mean(),
        "up after a fall": past.rolling(13).mean() + 2 * fall,
    }
)

mixture = mgd_jax.mix(forecasts, volatility)
print(mixture, mgd_jax.oracles(forecasts, volatility, shifts=10), sep="\n\n")

print("\nFour weeks at a time:", mgd_jax.mix(forecasts, volatility, loss="absolute", block=4), "\n")

# The weekly job: predict from the new row, and learn from it once its target is known.
so_far = mgd_jax.mix(forecasts[:-3], volatility[:-3])
for week, row in forecasts[-3:].iterrows():
    print(f"{week:%Y-%m-%d}: predicted {so_far.predict(row):.1f}, saw {volatility[week]:.1f}")
    so_far = mgd_jax.mix(row, volatility[week], resume=so_far)

figure, (top, bottom) = plt.subplots(2, figsize=(10, 7), sharex=True, layout="constrained")
plot.weights(mixture, top).set_title("Forecasts of the S&P 500's weekly volatility")
plot.cumulative_loss(mixture, bottom)
common.save(figure, options.output)
