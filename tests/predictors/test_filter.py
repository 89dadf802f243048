"""One expert's filter against linear algebra done another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from mgd_jax.predictors import _filters
from mgd_jax.predictors._filters import Filters, MeasurementUpdate, Rescaling, Variances

pytestmark = pytest.mark.usefixtures("float64")
RANDOM = np.random.default_rng(0)
ROWS = np.c_[RANDOM.standard_normal((30, 3)) @ RANDOM.standard_normal((3, 3)), np.ones(30)]
TARGETS, WEIGHTS = RANDOM.standard_normal(30), RANDOM.random(30) * 3
PRIORS = np.array([0.5, 2.0, 0.1, 10.0])
IDLE = MeasurementUpdate(np.zeros((1, 1)), np.zeros((1, 1)))


def lanes(array):
    return jnp.asarray(array)[..., None, None]


def run(rows, process_noise, diagonal=False):
    def advance(old, part):
        row, target, weight = part
        mean, variance = _filters.predict(old, row)
        update, variances = (
            MeasurementUpdate.gaussian(target - mean, variance, weight),
            Variances(lanes(PRIORS), process_noise),
        )
        return _filters.step(old, row, update, Rescaling.none(row), variances), mean[0, 0]

    return jax.lax.scan(advance, Filters.begin(lanes(PRIORS), diagonal), (rows, TARGETS, WEIGHTS))


def ridge(rows, targets, weights):
    precision = np.diag(1 / PRIORS) + rows.T * weights @ rows
    return np.linalg.solve(precision, rows.T * weights @ targets), np.linalg.inv(precision)


def test_with_no_drift_and_no_scaling_it_is_ridge_regression():
    last, said = run(ROWS, 0.0)
    assert_close(
        said, [ROWS[t] @ ridge(ROWS[:t], TARGETS[:t], WEIGHTS[:t])[0] for t in range(30)], 1e-10
    )
    assert_close(last, Filters(*map(lanes, ridge(ROWS, TARGETS, WEIGHTS))), 1e-10)


def test_the_diagonal_form_is_too_where_columns_never_meet():
    rows = np.eye(4)[np.arange(30) % 4] * ROWS
    mean, covariance = ridge(rows, TARGETS, WEIGHTS)
    assert_close(run(rows, 0.0, True)[0], Filters(lanes(mean), lanes(np.diag(covariance))), 1e-10)


def test_with_drift_it_is_the_gaussian_process_of_a_random_walk():
    times = np.arange(30)
    kernel = ROWS * PRIORS @ ROWS.T + 0.05 * np.minimum.outer(times, times) * (ROWS @ ROWS.T)
    noisy = kernel + np.diag(1 / WEIGHTS)
    expected = [kernel[t, :t] @ np.linalg.solve(noisy[:t, :t], TARGETS[:t]) for t in times]
    assert_close(run(ROWS, 0.05)[1], expected, 1e-10)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_rescaling_of_mature_columns_changes_no_prediction(diagonal):
    old = run(ROWS, 0.0, diagonal)[0]
    shift, shrink = jnp.array([0.3, -1.0, 2.0, 0.0]), jnp.array([0.5, 1.0, 3.0, 1.0])
    change = Rescaling.of(shift, shrink, jnp.ones(4), jnp.zeros(4, bool))
    new = _filters.step(old, jnp.ones(4), IDLE, change, Variances(lanes(PRIORS), 0.0))
    before, after = (
        _filters.predict(old, ROWS[0]),
        _filters.predict(new, (ROWS[0] - shift) * shrink),
    )
    assert_close(after[0], before[0], 1e-12)
    if not diagonal:
        assert_close(after[1], before[1], 1e-12)
