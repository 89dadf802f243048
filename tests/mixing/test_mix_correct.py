"""`correct=True`, and the log loss."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, normal
from scipy import special

from mgd_jax import meta, mix, plot

TARGETS = normal(0, 400).astype(float).cumsum() + 20
FORECASTS = TARGETS[:, None] + normal(1, 400, 3) * [0.5, 0.7, 1]
ODDS = 2 * normal(2, 400).astype(float)
OUTCOMES = 1.0 * (np.random.default_rng(0).random(400) < special.expit(ODDS))
CHANCES = special.expit(ODDS[:, None] + normal(3, 400, 3) * [0.3, 1, 2])


def late_error(mixture):
    return np.mean((mixture.predictions - TARGETS)[200:] ** 2)


@pytest.mark.parametrize("loss", ["square", "absolute"])
def test_a_shared_bias_is_removed(loss):
    mixture = mix(FORECASTS + 5, TARGETS, loss=loss, correct=True)
    assert late_error(mixture) < 1.25 * late_error(mix(FORECASTS, TARGETS, loss=loss))
    assert abs(mixture.bias[200:].mean() + 5) < 0.2
    assert not mix(FORECASTS + 5, TARGETS, loss=loss).bias.any()


def test_a_shared_error_is_removed_by_a_negative_weight():
    forecasts = TARGETS[:, None] + normal(4, 400, 1) * [1, 2] + 0.01 * normal(5, 400, 2)
    mixture = mix(forecasts, TARGETS, correct=True)
    assert_close(mixture.weights[-1], [2, -1], 0.05)
    assert len(plot.weights(mixture).lines) == 2


def test_a_quantile_comes_to_cover_its_share():
    mixture = mix(FORECASTS, TARGETS, loss="pinball", quantile=0.9, correct=True)
    assert abs(np.mean((mixture.predictions >= TARGETS)[100:]) - 0.9) < 0.04


def test_a_prediction_is_its_weights_and_its_bias():
    gappy = np.where(normal(2, 400, 3) > 1, np.nan, FORECASTS + 1)
    mixture, anybody = mix(gappy, TARGETS, correct=True), ~np.isnan(gappy).all(axis=1)
    total = np.nansum(mixture.weights * gappy, axis=1) + mixture.bias
    assert_close(total[anybody], mixture.predictions[anybody], 1e-4)
    assert_close(mixture.weights[anybody].sum(axis=1), np.ones(anybody.sum()))
    assert not mixture.weights[anybody][np.isnan(gappy[anybody])].any()


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e7, 0), (1, 1e9)])
def test_units_and_offsets_do_not_matter(scale, offset):
    found = mix((FORECASTS + 1) * scale + offset, TARGETS * scale + offset, correct=True)
    expected = mix(FORECASTS + 1, TARGETS, correct=True).predictions
    assert_close((found.predictions - offset) / scale, expected, 1e-3)


@pytest.mark.parametrize("row", [0, 1, 100])
@pytest.mark.parametrize("column", [0, 1], ids=["target", "forecast"])
def test_one_wild_value_is_forgotten(row, column):
    table = np.c_[TARGETS, FORECASTS + 2]
    clean = late_error(mix(table[:, 1:], table[:, 0], correct=True))
    table[row, column] = 1e5
    assert late_error(mix(table[:, 1:], table[:, 0], correct=True)) < 1.5 * clean


def test_a_good_forecaster_joins():
    frame = pd.DataFrame(FORECASTS + 2, columns=list("abc"))
    first = mix(frame[:100], TARGETS[:100], correct=True, delay=1)
    frame["new"] = TARGETS + 2 + 0.1 * normal(7, 400)
    rest = mix(frame[100:], TARGETS[100:], resume=first)
    assert rest.weights["new"].iloc[-1] > 0.8
    assert rest.losses[200:].mean() < 0.03


@pytest.mark.parametrize("loss", ["log", "square"])
def test_a_corrected_chance_stays_a_chance(loss):
    timid = 0.5 + 0.49 * np.sign(ODDS)[:, None] * [1, 0.5, 0.1]
    for chances, outcomes in [(timid, 1.0 * (ODDS > 0)), (CHANCES**2, OUTCOMES)]:
        mixture = mix(chances, outcomes, loss=loss, correct=True)
        assert 0 < mixture.predictions.min() <= mixture.predictions.max() < 1
        assert mixture.losses.mean() < 1.02 * mix(chances, outcomes, loss=loss).losses.mean()


def test_hedge_on_the_log_loss_is_bayes():
    mixture = mix(CHANCES, OUTCOMES, meta.hedge(1.0), loss="log", linearize=False)
    evidence = np.log(np.where(OUTCOMES[:, None], CHANCES, 1 - CHANCES)).sum(axis=0)
    assert_close(mixture.losses.sum(), np.log(3) - special.logsumexp(evidence), 0.01)


@pytest.mark.parametrize("correct", [False, True])
def test_the_log_loss_is_finite_when_all_are_certain_and_right(correct):
    chances = CHANCES.copy()
    chances[::5] = OUTCOMES[::5, None]
    mixture = mix(chances, OUTCOMES, loss="log", correct=correct)
    assert_close(mixture.losses[::5], np.zeros(80), 0.05 if correct else 0)
    is_open = np.arange(400) % 5 > 0
    others = mix(CHANCES[is_open], OUTCOMES[is_open], loss="log", correct=correct)
    assert_close(mixture.losses[is_open].mean(), others.losses.mean(), 0.01)
