"""One expert's filter against linear algebra done another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from mgd_jax.linear import _filter
from mgd_jax.linear._filter import Filter, Lesson, Move, Spread
from mgd_jax.linear._losses import newton_step

pytestmark = pytest.mark.usefixtures("float64")
RANDOM = np.random.default_rng(0)
ROWS = np.c_[RANDOM.standard_normal((30, 3)) @ RANDOM.standard_normal((3, 3)), np.ones(30)]
TARGETS, WEIGHTS = RANDOM.standard_normal(30), RANDOM.random(30) * 3
PRIORS = np.array([0.5, 2.0, 0.1, 10.0])
IDLE = Lesson(np.zeros((1, 1)), np.zeros((1, 1)))


def lanes(array):
    return jnp.asarray(array)[..., None, None]


def run(rows, drift, diagonal=False):
    def advance(old, part):
        row, target, weight = part
        mean, variance = _filter.forecast(old, row)
        lesson, spread = newton_step(target - mean, variance, weight), Spread(lanes(PRIORS), drift)
        return _filter.step(old, row, lesson, Move.none(row), spread), mean[0, 0]

    return jax.lax.scan(advance, _filter.begin(lanes(PRIORS), diagonal), (rows, TARGETS, WEIGHTS))


def ridge(rows, targets, weights):
    precision = np.diag(1 / PRIORS) + rows.T * weights @ rows
    return np.linalg.solve(precision, rows.T * weights @ targets), np.linalg.inv(precision)


def test_with_no_drift_and_no_scaling_it_is_ridge_regression():
    last, said = run(ROWS, 0.0)
    assert_close(
        said, [ROWS[t] @ ridge(ROWS[:t], TARGETS[:t], WEIGHTS[:t])[0] for t in range(30)], 1e-10
    )
    assert_close(last, Filter(*map(lanes, ridge(ROWS, TARGETS, WEIGHTS))), 1e-10)


def test_the_diagonal_form_is_too_where_columns_never_meet():
    rows = np.eye(4)[np.arange(30) % 4] * ROWS
    mean, covariance = ridge(rows, TARGETS, WEIGHTS)
    assert_close(run(rows, 0.0, True)[0], Filter(lanes(mean), lanes(np.diag(covariance))), 1e-10)


def test_with_drift_it_is_the_gaussian_process_of_a_random_walk():
    times = np.arange(30)
    kernel = ROWS * PRIORS @ ROWS.T + 0.05 * np.minimum.outer(times, times) * (ROWS @ ROWS.T)
    noisy = kernel + np.diag(1 / WEIGHTS)
    expected = [kernel[t, :t] @ np.linalg.solve(noisy[:t, :t], TARGETS[:t]) for t in times]
    assert_close(run(ROWS, 0.05)[1], expected, 1e-10)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_move_with_full_faith_changes_no_forecast(diagonal):
    old = run(ROWS, 0.0, diagonal)[0]
    shift, shrink = jnp.array([0.3, -1.0, 2.0, 0.0]), jnp.array([0.5, 1.0, 3.0, 1.0])
    move = _filter.move(shift, shrink, jnp.ones(4), jnp.zeros(4, bool))
    new = _filter.step(old, jnp.ones(4), IDLE, move, Spread(lanes(PRIORS), 0.0))
    before, after = (
        _filter.forecast(old, ROWS[0]),
        _filter.forecast(new, (ROWS[0] - shift) * shrink),
    )
    assert_close(after[0], before[0], 1e-12)
    if not diagonal:
        assert_close(after[1], before[1], 1e-12)
