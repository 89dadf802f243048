"""`mix` with targets that come late."""

import pickle

import jax
import numpy as np
import pytest
from helpers import assert_close, normal

from mgd_jax import meta, mix

TARGETS = normal(0, 60).astype(float).cumsum() + 20
FORECASTS = TARGETS[:, None] + normal(1, 60, 3) * [0.5, 1, 2] + [1.3, 0.5, 1]
GAPPY = np.where(normal(2, 60, 3) > 1, np.nan, FORECASTS)
OPTIONS = [{"delay": 3}, {"delay": 3, "block": 4}, {"delay": 3, "correct": True}, {"correct": True}]


def test_a_row_gets_the_weights_of_so_many_rows_before():
    rate, delay = 0.05, 3
    losses = (FORECASTS - TARGETS[:, None]) ** 2
    totals = np.array([losses[: max(row - delay, 0)].sum(axis=0) for row in range(60)])
    expected = np.exp(-rate * totals) / np.exp(-rate * totals).sum(axis=1, keepdims=True)
    mixture = mix(FORECASTS, TARGETS, meta.hedge(rate), linearize=False, delay=delay)
    assert_close(mixture.weights, expected)
    assert_close(mixture.predictions, np.sum(expected * FORECASTS, axis=1), 1e-4)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_no_prediction_reads_a_target_that_was_not_known(options):
    before, generator = mix(GAPPY, TARGETS, **options).predictions, np.random.default_rng(0)
    for row in generator.integers(1, 45, 8):
        changed = TARGETS + (np.arange(60) >= row) * generator.normal(0, 30, 60)
        after, issued = mix(GAPPY, changed, **options).predictions, row + options.get("delay", 0)
        np.testing.assert_array_equal(after[: issued + 1], before[: issued + 1])
        assert np.any(after[issued + 1 : issued + 7] != before[issued + 1 : issued + 7])


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_chunks_and_pickles_equal_one_call(options):
    whole, mixture = mix(GAPPY, TARGETS, **options), mix(GAPPY[:1], TARGETS[:1], **options)
    for rows in np.split(np.arange(1, 60), [1, 3, 20, 21, 30]):
        mixture = pickle.loads(pickle.dumps(mixture))
        due = rows[: options.get("delay", 0) + 1]
        np.testing.assert_allclose(mixture.predict(GAPPY[due]), whole.predictions[due], 1e-6)
        mixture = mix(GAPPY[rows], TARGETS[rows], resume=mixture)
        np.testing.assert_allclose(mixture.predictions, whole.predictions[rows], 1e-6)


def test_it_runs_under_jit_and_vmap():
    run = jax.jit(jax.vmap(lambda *series: mix(*series, delay=2, correct=True).predictions))
    found = run(np.stack([FORECASTS, -FORECASTS]), np.stack([TARGETS, -TARGETS]))
    expected = mix(FORECASTS, TARGETS, delay=2, correct=True).predictions
    assert_close(found, [expected, -expected], 1e-3)
