"""Columns and targets as they come: any units, gaps, glitches and changes."""

import contextlib

import numpy as np
import pytest
from helpers import assert_close
from raw_streams import NOISE, SLOPES, labels, numbers
from scipy import sparse

from mgd_jax.estimators import MGDClassifier, MGDRegressor

ROWS, TARGETS = numbers(3000)
FORMS = {"full": (None, np.array), "diagonal": (True, np.array), "sparse": (True, sparse.csr_array)}


@pytest.fixture(params=FORMS)
def said(request):
    diagonal, convert = FORMS[request.param]

    def run(rows=ROWS, targets=TARGETS):
        kind = MGDRegressor if targets.dtype == float else MGDClassifier
        return kind(diagonal=diagonal).predict_then_fit(convert(rows), targets)

    return run


def warns(message):
    return pytest.warns(RuntimeWarning, match=message)


def excess(said, targets, part):
    """The loss over the noise's."""
    return np.mean((said - targets)[part] ** 2) / NOISE**2


def test_units_and_offsets_change_nothing(said):
    other = ROWS * [1e-9, -1e7, 60, 7] + [1e-6, 5e9, 1.7e9, 0]
    for targets in (TARGETS, labels(3000, 3)[1]):
        assert_close(said(other, targets), said(ROWS, targets), 1e-4)
    assert_close((said(ROWS, 1e9 - TARGETS * 1e6)[1:] - 1e9) / -1e6, said()[1:], 1e-4)


def test_a_timestamp_carries_a_trend(said):
    minutes = np.arange(3000)
    rows, targets = (
        np.c_[ROWS[:, :3], 1.7e9 + 60 * minutes],
        TARGETS - 3 * ROWS[:, 3] + minutes / 10,
    )
    assert excess(said(rows, targets), targets, slice(2000, None)) < 1.5


def test_a_missing_value_counts_as_the_columns_mean(said):
    rows, gaps = ROWS + np.array([100, 0, 0, 0]), np.arange(3000) % 10 == 0
    rows[gaps, 0] = np.nan
    late, found = np.arange(3000) > 1000, said(rows)
    assert excess(found, TARGETS, late & ~gaps) < 1.1
    assert excess(found, TARGETS - ROWS[:, 0] * SLOPES[0], late & gaps) < 1.2


@pytest.mark.parametrize("size", [1e3, -1e9, 1e300])
def test_one_wild_value_is_forgotten(said, size):
    usual = excess(said(), TARGETS, slice(300, 800))
    for row in (0, 1, 2, 5, 50):
        for column in (1, 3, 4):
            table = np.c_[ROWS, TARGETS]
            table[row, column] = size
            found = said(table[:, :4], table[:, 4])
            assert excess(found, TARGETS, slice(300, 800)) < 1.05 * usual, (row, column)


def test_a_classifier_forgets_one_too(said):
    kinds, rows = labels(3000, 3)[1], ROWS.copy()
    rows[[0, 700], [0, 1]] = 1e9
    assert np.abs(said(rows, kinds) - said(ROWS, kinds))[701:].mean() < 0.003


@pytest.mark.parametrize("column", [1, 4])
@pytest.mark.parametrize("length", [3, 50])
def test_it_recovers_from_a_sensor_that_was_out(said, column, length):
    table = np.c_[ROWS, TARGETS]
    table[1500 : 1500 + length, column] = -9999
    with warns("values of y") if (column, length) == (4, 50) else contextlib.nullcontext():
        assert excess(said(table[:, :4], table[:, 4]), TARGETS, slice(1700, 2200)) < 1.5


@pytest.mark.parametrize("before", [0, 1e-6])
def test_a_column_wakes_up(said, before):
    rows = ROWS.copy()
    rows[:1500, 1] = 7 + before * rows[:1500, 1]
    targets = TARGETS + (rows - ROWS) @ SLOPES
    with warns("column 1 of X .* learned anew") if before else contextlib.nullcontext():
        assert excess(said(rows, targets), targets, slice(2000, None)) < 1.4


def test_a_target_moves_far_and_stays(said):
    targets = TARGETS + 1e5 * (np.arange(3000) >= 1500)
    with warns("values of y"):
        assert excess(said(ROWS, targets), targets, slice(1600, 2000)) < 1.2


def test_starting_over_keeps_the_latest_target(said):
    found = said(ROWS, np.r_[5e5, 1e5 + TARGETS[1:]])
    assert_close(found[5:] / 1e5, np.ones(2995), 1e-3)


@pytest.mark.parametrize("rows", [[0, 2], [1, 3], [1, 3, 5]], ids=str)
def test_several_early_glitches_are_forgotten(said, rows):
    table = ROWS.copy()
    table[rows, 1] = -9999
    assert excess(said(table), TARGETS, slice(300, 800)) < 1.3


@pytest.mark.parametrize("offset", [5, 20])
def test_a_0_is_a_value_in_a_sparse_column_that_every_row_had(offset):
    rows, targets = sparse.csr_array(ROWS + np.array([offset, 0, 0, 0])), TARGETS + offset
    model, zero = MGDRegressor(diagonal=True).fit(rows, targets), sparse.csr_array((1, 4))
    for _ in range(3):
        assert_close(model.predict(zero), model.intercept_, 1e-4)
        assert_close(model.predict(rows), rows @ model.coef_ + model.intercept_, 1e-4)
        assert_close(model.coef_, SLOPES, 0.1)
        assert excess(model.partial_fit(zero, [5.0]).predict(rows), targets, slice(None)) < 1.1
        model.partial_fit(rows[:50], targets[:50])


def test_an_absurd_0_in_a_sparse_column_counts_as_missing():
    rows = ROWS + np.array([1e9, 0, 0, 0])
    rows[[500, 900], 0] = 0
    found = MGDRegressor(diagonal=True).predict_then_fit(sparse.csr_array(rows), TARGETS)
    assert excess(found, TARGETS, slice(500, 1000)) < 1.2


@pytest.mark.parametrize(("offset", "slope"), [(20, 1), (1e4, 1e-3)])
def test_a_sparse_column_that_every_row_had_goes_on_once_many_lack_it(offset, slope):
    rows = ROWS + np.array([offset, 0, 0, 0])
    rows[100::2, 0] = 0
    targets = TARGETS - ROWS[:, 0] + slope * rows[:, 0]
    found = MGDRegressor(diagonal=True).predict_then_fit(sparse.csr_array(rows), targets)
    assert excess(found, targets, slice(2000, None)) < 1.5  # It is no longer centered.


def test_the_largest_frauds_are_frauds():
    amounts = np.random.default_rng(0).uniform(5, 99, (3000, 1))
    model = MGDClassifier().fit(amounts, amounts[:, 0] > 90)
    assert model.predict([[500], [5e3], [5e4], [1e300], [-5e4]]).tolist() == [1, 1, 1, 1, 0]


@pytest.mark.parametrize("seed", range(3))
def test_rounding_noise_is_no_scale(said, seed):
    random, rows = np.random.default_rng(seed), ROWS.copy()
    prices, counts = np.where(random.random(3000) < 0.05, 1.49, 1.99), random.integers(1, 30, 3000)
    targets, rows[:, 3] = TARGETS - 3 * ROWS[:, 3] - 8 * prices, prices
    exact = said(rows, targets)
    rows[:, 3] = prices * counts / counts
    assert len(np.unique(rows[:, 3])) > 2
    assert_close(said(rows, targets), exact, 1e-4)


def test_a_run_of_codes_as_targets_is_warned_of_and_the_model_is_not_lost(said):
    targets = np.where((np.arange(3000) >= 2000) & (np.arange(3000) < 2006), 999_999, TARGETS)
    with warns("values of y .* pass NaN"):
        found = said(ROWS, targets)
    assert excess(found, TARGETS, slice(2010, 2200)) < 1.3


@pytest.mark.filterwarnings("ignore:Several values of y")
@pytest.mark.parametrize("tail", ["Pareto", "claims"])
def test_heavy_tails_do_not_bias_the_mean(tail):
    ratios = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        claims = (random.random(12_000) < 0.05) * random.lognormal(7, 1.5, 12_000)
        targets = claims if tail == "claims" else 1 + random.pareto(1.5, 12_000)
        found = MGDRegressor().predict_then_fit(np.tile(ROWS, (4, 1)), targets)
        ratios.append(found[2000:].mean() / (targets.cumsum() / np.arange(1, 12_001))[2000:].mean())
    assert abs(np.mean(ratios) - 1) < 0.04


def test_rare_large_targets_count_once_they_keep_coming():
    random = np.random.default_rng(0)
    targets = random.normal(1, 1, 150_000) + 1000 * (random.random(150_000) < 0.001)
    model = MGDRegressor().fit(np.tile(ROWS, (50, 1)), targets)
    assert_close(model.predict(ROWS).mean(), targets.mean(), rtol=0.07)


def test_a_code_in_one_row_of_a_hundred_costs_the_other_rows_little(said):
    rows, is_code = ROWS.copy(), np.arange(3000) % 100 == 99
    rows[is_code, 1] = -9999
    assert excess(said(rows), TARGETS, ~is_code & (np.arange(3000) > 500)) < 1.1
