"""Learns the S&P 500's daily change in points from twenty stocks' changes in dollars.

The prices, which skfolio ships, grow a hundredfold, and what a dollar in each means keeps changing.
"""

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset, load_sp500_index
from sklearn.linear_model import SGDRegressor
from sklearn.preprocessing import StandardScaler

from mgd_jax import linear, plot
from mgd_jax.estimators import MGDRegressor

options = common.options(__doc__, "raw_stream.png")
days = slice("2022" if options.small else "1990", None)
stocks = load_sp500_dataset().diff().dropna()[days]
index = load_sp500_index().iloc[:, 0].diff().dropna()[days]

# Each row is predicted and then learned. One call would do; months let us watch the weights.
model, said, weights = MGDRegressor(), [], {}
for month, rows in stocks.resample("MS"):
    said.extend(model.predict_then_fit(rows, index[rows.index]))
    weights[month] = model.expert_weights_


def sgd(rate):
    """The same with scikit-learn's SGD, which needs a scaler and a rate."""
    scaler, model, said = StandardScaler(), SGDRegressor(eta0=rate), []
    for row, target in zip(stocks.to_numpy()[:, None], index, strict=True):
        row = scaler.partial_fit(row).transform(row)
        said.append(model.predict(row)[0] if said else 0.0)
        model.partial_fit(row, [target])
    return said


predictions = {"MGDRegressor": said, **{f"SGD, rate {rate}": sgd(rate) for rate in (0.001, 0.01)}}
errors = pd.DataFrame(predictions, index.index).sub(index, axis=0) ** 2
print("Root mean squared error, in points:", np.sqrt(errors.mean()).round(2).to_string(), sep="\n")

figure, (top, bottom) = plt.subplots(2, figsize=(10, 7), sharex=True, layout="constrained")
unexplained = errors.rolling(250, 20).sum().div((index**2).rolling(250, 20).sum(), axis=0)
top.semilogy(unexplained, label=unexplained.columns)
top.set(title="The S&P 500's daily change", ylabel="last year's loss, over that of predicting 0")
top.legend()
plot.weights(pd.DataFrame(weights, linear.EXPERT_NAMES).T, bottom)
common.save(figure, options.output)
