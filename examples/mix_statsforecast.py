"""Mixes statsforecast's models of twenty stocks' monthly volatility. Needs the `forecast` extra."""

import common
import matplotlib.pyplot as plt
import numpy as np
from skfolio.datasets import load_sp500_dataset
from statsforecast import StatsForecast
from statsforecast.models import AutoETS, HistoricAverage, Naive, SeasonalNaive
from utilsforecast.evaluation import evaluate
from utilsforecast.losses import mae, mqloss, rmse

import mgd_jax
from mgd_jax import plot

options = common.options(__doc__, "mix_statsforecast.png")

prices = load_sp500_dataset().iloc[:, : 2 if options.small else None]
volatility = 100 * np.sqrt(252 * (np.log(prices).diff() ** 2).resample("MS").mean())
history = volatility.rename_axis("ds").reset_index().melt("ds", None, "unique_id", "y")

# Each month, every model is fitted again and forecasts the next three, with an 80% interval.
models = [Naive(), HistoricAverage(), SeasonalNaive(12), AutoETS(model="ANN")]
forecaster = StatsForecast(models, freq="MS")
windows = 12 if options.small else 180
backtest = forecaster.cross_validation(df=history, h=3, n_windows=windows, level=[80])

panel = mgd_jax.mix_panel(backtest, correct=True)
print(panel, "\n")

both = backtest.merge(panel.to_frame()).drop(columns="cutoff")
scores = evaluate(both, [rmse, mae, mqloss], level=[80], agg_fn="mean")
print(scores.round(2).to_string(index=False), "\n")

future = forecaster.forecast(df=history, h=3, level=[80])
print(panel.predict(future, as_frame=True).head(3).to_string(index=False, float_format="%.1f"))

figure, (top, bottom) = plt.subplots(2, figsize=(10, 7), sharex=True, layout="constrained")
plot.series(panel, "AAPL", top, horizon=1).set_ylabel("volatility, % a year")
shown = backtest[backtest["unique_id"] == "AAPL"].groupby("cutoff").head(1)
plot.weights(panel.weights.loc[shown.index].set_axis(shown["ds"]), bottom)
common.save(figure, options.output)
