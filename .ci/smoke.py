"""Does each job once, to show that the lowest declared versions of the dependencies work."""

import pickle
import warnings

import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
from scipy import sparse

import mgd_jax
from mgd_jax import domains, experts, plot, problems, testing
from mgd_jax.estimators import MGDClassifier, MGDRegressor

matplotlib.use("Agg")
warnings.simplefilter("error", RuntimeWarning)

random = np.random.default_rng(0)
targets = random.normal(size=200)
forecasts = {"near": targets + random.normal(0, 0.1, 200), "far": random.normal(size=200)}
for frame in (pd.DataFrame, pl.DataFrame, pa.table):
    mixture = pickle.loads(pickle.dumps(mgd_jax.mix(frame(forecasts), targets, correct=True)))
    assert abs(mixture.predict({"far": 0.0, "near": 1.0}) - 1) < 0.1
    panel = mgd_jax.mix_panel(frame({"ds": np.arange(200), "y": targets, **forecasts}))
    assert np.std(np.asarray(panel.to_frame()["mix"]) - targets) < 0.3
    model = pickle.loads(pickle.dumps(MGDRegressor().fit(frame(forecasts), targets)))
    assert model.score(frame(forecasts), targets) > 0.95
plot.weights(mixture)
assert mgd_jax.oracles(pd.DataFrame(forecasts), targets).convex.weights["near"] > 0.9

rows = sparse.csr_array(pd.DataFrame(forecasts).to_numpy())
assert MGDClassifier(diagonal=True).fit(rows, targets > 0).score(rows, targets > 0) > 0.9

ball = domains.l2_ball()
problem = problems.synthetic_regression(0, ball, rounds=500, dimension=3)
grid = experts.regularizer_grid(ball, [1.0])
for master in (mgd_jax.mgd(grid), mgd_jax.fmgd(grid, 0)):
    assert 0 < mgd_jax.regret(mgd_jax.simulate(master, problem, progress=True), problem)[-1] < 100
assert mgd_jax.sweep(lambda x: 2 * x, {"x": [1, 2]}).tolist() == [2, 4]
testing.check_expert(mgd_jax.autotune(optax.adam(1.0)), jnp.zeros(3))
print("The smoke test passed.")
