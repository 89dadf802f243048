"""Vowpal Wabbit, River and simple baselines, each as its predictions of a stream.

Boolean targets are predicted as log-odds. `steps` says when each row is served and learned.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import vowpalwabbit
from river import linear_model, optim, preprocessing
from scipy import sparse, special
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

# With the usual rates, up to 1,000, the best one for prices in dollars is the last.
VW_RATES = 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 3e4, 1e5, 1e6
VW_SETTINGS = "", "--coin", *(f"-l {rate}" for rate in VW_RATES)
RIVER_RATES = 1e-4, 1e-3, 0.01, 0.1, 1


def mean_loss(predictions, targets):
    """The log loss or the squared error. A run that diverged has an infinite one."""
    with np.errstate(all="ignore"):
        if targets.dtype == bool:
            losses = np.logaddexp(0, np.where(targets, -predictions, predictions))
        else:
            losses = (predictions - targets) ** 2
        return np.nan_to_num(losses.mean(), nan=np.inf, posinf=np.inf)


def schedule(times, delay):
    """Pairs of whether a step learns and its row. A label serves the rows after it is due."""
    order = np.argsort(np.concatenate([times, times + delay]), kind="stable")
    return list(zip((order >= len(times)).tolist(), (order % len(times)).tolist(), strict=True))


def encoded(frame):
    """A frame as a peer takes it: text is one-hot, a date its seconds, and a gap the mean."""
    dates = frame.select_dtypes("datetime")
    frame = frame.assign(**{n: (dates[n] - pd.Timestamp(0)).dt.total_seconds() for n in dates})
    numbers = frame.select_dtypes(["number", "bool"]).astype(float)
    text = frame.drop(columns=numbers.columns)
    levels = pd.get_dummies(text).to_numpy(float) if text.size else np.zeros((len(frame), 0))
    return numbers.fillna(numbers.mean()).to_numpy(), sparse.csr_array(levels)


def entries(rows):
    """Each row's columns and values, without its zeros."""
    rows = sparse.csr_array(rows)
    for start, stop in zip(rows.indptr, rows.indptr[1:], strict=False):
        yield zip(rows.indices[start:stop].tolist(), rows.data[start:stop].tolist(), strict=True)


def vw_lines(rows, targets):
    """Each row's label and features, in Vowpal Wabbit's format."""
    labels = np.where(targets, 1, -1) if targets.dtype == bool else targets
    for label, row in zip(labels, entries(rows), strict=True):
        yield f"{label:.8g}", "| " + " ".join(f"{column}:{value:.8g}" for column, value in row)


def run_vw(path, targets, options=""):
    loss = "logistic" if targets.dtype == bool else "squared"
    vowpalwabbit.Workspace(f"-d {path} --quiet --loss_function {loss} {options}").finish()


def vw(rows, targets, steps):
    """The predictions for each of `VW_SETTINGS`. A row is served without its label."""
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder, "data"), Path(folder, "output")
        lines = list(vw_lines(rows, targets))
        data.write_text("".join(" ".join(lines[t][not learns :]) + "\n" for learns, t in steps))
        for options in VW_SETTINGS:
            run_vw(data, targets, f"{options} -p {output}")
            yield np.loadtxt(output)[[not learns for learns, _ in steps]]


def river(numbers, others, targets, steps, rate=None):
    """A linear model of the numbers after River's running scaler, and of sparse columns."""
    is_binary = targets.dtype == bool
    kind = linear_model.LogisticRegression if is_binary else linear_model.LinearRegression
    model = kind() if rate is None else kind(optim.SGD(rate), intercept_lr=rate)
    scaler, said = preprocessing.StandardScaler(), []
    dense = [dict(enumerate(row, -len(row))) for row in numbers.tolist()]
    rest = list(map(dict, entries(others)))
    for learns, t in steps:
        if learns:
            scaler.learn_one(dense[t])
        record = scaler.transform_one(dense[t]) | rest[t]
        if learns:
            model.learn_one(record, targets.item(t))
        else:
            said.append(
                model.predict_proba_one(record)[True] if is_binary else model.predict_one(record)
            )
    return special.logit(np.clip(said, 1e-15, 1 - 1e-15)) if is_binary else np.array(said)


def running_mean(targets, steps):
    """The mean of the labels so far. For classes it starts from one of each."""
    is_binary, said = targets.dtype == bool, []
    total, count = (1, 2) if is_binary else (0, 0)
    for learns, t in steps:
        if learns:
            total, count = total + targets.item(t), count + 1
        else:
            said.append(total / max(count, 1))
    return special.logit(said) if is_binary else np.array(said)


def best_fixed(rows, targets):
    """One linear model, fitted to the whole stream and scored on it."""
    scaler = StandardScaler(with_mean=not sparse.issparse(rows))
    if targets.dtype != bool:
        return make_pipeline(scaler, LinearRegression()).fit(rows, targets).predict(rows)
    model = make_pipeline(scaler, LogisticRegression(C=1e6, max_iter=1000))
    with warnings.catch_warnings(action="ignore"):  # On separable rows it cannot converge.
        return model.fit(rows, targets).decision_function(rows)
