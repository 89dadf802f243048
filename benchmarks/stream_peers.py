"""Vowpal Wabbit, River and the best fixed model, each as its predictions of a stream.

Boolean targets are predicted as log-odds.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import vowpalwabbit
from river import linear_model, optim, preprocessing
from scipy import sparse, special
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

# With the usual rates, up to 1,000, the best one for prices in dollars is the last.
VW_RATES = 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 3e4, 1e5, 1e6
RIVER_RATES = 1e-4, 1e-3, 0.01, 0.1, 1


def mean_loss(predictions, targets):
    """The log loss or the squared error. A run that diverged has an infinite one."""
    with np.errstate(all="ignore"):
        if targets.dtype == bool:
            losses = np.logaddexp(0, np.where(targets, -predictions, predictions))
        else:
            losses = (predictions - targets) ** 2
        return np.nan_to_num(losses.mean(), nan=np.inf, posinf=np.inf)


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


def vw(rows, targets, settings):
    """The predictions for each string of options. Each row comes first without its label."""
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder, "data"), Path(folder, "output")
        lines = vw_lines(rows, targets)
        data.write_text("".join(f"{row}\n{label} {row}\n" for label, row in lines))
        for options in settings:
            run_vw(data, targets, f"{options} -p {output}")
            yield np.loadtxt(output)[::2]


def river(rows, targets, rate=None):
    """A linear model after River's running scaler, or without it on sparse rows."""
    is_binary = targets.dtype == bool
    kind = linear_model.LogisticRegression if is_binary else linear_model.LinearRegression
    model = kind() if rate is None else kind(optim.SGD(rate), intercept_lr=rate)
    if sparse.issparse(rows):
        records = map(dict, entries(rows))
    else:
        model = preprocessing.StandardScaler() | model
        records = (dict(enumerate(row)) for row in rows.tolist())
    said = []
    for record, target in zip(records, targets.tolist(), strict=True):
        said.append(
            model.predict_proba_one(record)[True] if is_binary else model.predict_one(record)
        )
        model.learn_one(record, target)
    return special.logit(np.clip(said, 1e-15, 1 - 1e-15)) if is_binary else np.array(said)


def best_fixed(rows, targets):
    """One linear model, fitted to the whole stream and scored on it."""
    scaler = StandardScaler(with_mean=not sparse.issparse(rows))
    if targets.dtype != bool:
        return make_pipeline(scaler, LinearRegression()).fit(rows, targets).predict(rows)
    model = make_pipeline(scaler, LogisticRegression(C=1e6, max_iter=1000))
    with warnings.catch_warnings(action="ignore"):  # On separable rows it cannot converge.
        return model.fit(rows, targets).decision_function(rows)
