import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, normal
from scipy import optimize

from mgd_jax import oracles

TARGETS = normal(0, 40).astype(float).cumsum() + 30
FORECASTS = TARGETS[:, None] + normal(1, 40, 3) * [1, 1.2, 2] + [0.5, -1, 0]
LOSSES = {
    "square": ({}, lambda f, y: (f - y) ** 2),
    "absolute": ({"loss": "absolute"}, lambda f, y: abs(f - y)),
    "percentage": ({"loss": "percentage"}, lambda f, y: abs(f / y - 1)),
    "pinball": (
        {"loss": "pinball", "quantile": 0.8},
        lambda f, y: np.maximum(0.8 * (y - f), 0.2 * (f - y)),
    ),
    "own": ({"loss": lambda f, y: jnp.exp(f - y) - f + y}, lambda f, y: np.exp(f - y) - f + y),
}
STEPS = np.linspace(1e-9, 1 - 2e-9, 301)
GRID = np.array([(a, b, 1 - a - b) for a in STEPS for b in STEPS if a + b < 1])


def test_check_values_of_opera():
    best = oracles([[1, 2, 4], [2, 3, 1], [3, 1, 2], [2, 4, 3]], [3, 2.5, 1, 3.5], shifts=1)
    errors = np.sqrt([best.forecaster.loss, best.convex.loss, best.linear.loss])
    assert_close(errors, [0.612372, 0.262202, 0.193649], 1e-6)
    assert_close(best.convex.weights, [0, 0.65, 0.35], 1e-9)
    assert_close(best.linear.weights, [-0.15, 0.72, 0.39], 1e-9)
    assert "best convex mix                      0.06875    0.262202" in str(best)


@pytest.mark.parametrize("sleeps", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_the_convex_mix_beats_a_fine_grid(name, sleeps):
    (arguments, loss), awake = LOSSES[name], np.ones((40, 3))
    if sleeps:
        awake[:15, 0], awake[10:20, 1] = 0, 0.3

    def mean_losses(weights):
        predictions = (awake * FORECASTS) @ weights.T / (awake @ weights.T)
        return loss(predictions, TARGETS[:, None]).mean(axis=0)

    best = oracles(FORECASTS, TARGETS, awake=awake, **arguments)
    assert_close(best.convex.loss, mean_losses(best.convex.weights[None])[0], 0, 1e-9)
    assert best.convex.weights.min() >= 0
    assert best.convex.loss <= mean_losses(GRID).min() * (1 + 1e-5)
    assert np.isnan(best.linear.loss) == sleeps


@pytest.mark.parametrize("name", LOSSES)
def test_the_linear_mix_beats_a_direct_search(name):
    arguments, loss = LOSSES[name]

    def mean_loss(weights):
        return loss(FORECASTS @ weights, TARGETS).mean()

    best = oracles(FORECASTS, TARGETS, **arguments).linear
    searched = optimize.minimize(mean_loss, np.full(3, 1 / 3), method="Nelder-Mead", tol=1e-12)
    assert_close(best.loss, mean_loss(best.weights), 0, 1e-9)
    assert best.loss <= searched.fun * (1 + 1e-9)


@pytest.mark.parametrize("shifts", [0, 1, 2, 3, 100])
def test_the_best_sequence_is_that_of_a_full_search(shifts):
    forecasts, targets = FORECASTS[:8].copy(), TARGETS[:8]
    forecasts[1, 2] = 1e12
    paths = np.array(list(itertools.product(range(3), repeat=8)))
    paths = paths[np.count_nonzero(np.diff(paths), axis=1) <= shifts]
    means = ((forecasts[np.arange(8), paths] - targets) ** 2).mean(axis=1)
    best = oracles(forecasts, targets, shifts=shifts).shifting
    assert best.weights.argmax(axis=1).tolist() == paths[means.argmin()].tolist()
    assert_close(best.loss, means.min())


def test_gaps_are_skipped_and_the_even_mix_stands_in_for_a_sleeper():
    forecasts = [[np.nan, 2, 4], [1, 5, 6], [np.nan] * 3, [7, 8, 9]]
    best = oracles(forecasts, [3, 1, 5, np.nan], shifts=0)
    assert (best.forecaster.loss, best.shifting.loss, best.even.loss) == (0, 0, 4.5)
    np.testing.assert_allclose(best.forecaster.predictions, [3, 1, np.nan, 7])
    assert "linear" not in str(best)
    with pytest.raises(ValueError, match="No row has both"):
        oracles(forecasts, [np.nan] * 4)


@pytest.mark.parametrize("loss", ["square", "absolute"])
def test_twins_wild_columns_and_units_change_nothing(loss):
    plain, unit = oracles(FORECASTS, TARGETS, loss=loss), 1e-8 if loss == "absolute" else 1e-16
    crowd = np.c_[FORECASTS, FORECASTS[:, 0], FORECASTS.mean(axis=1), np.zeros(40)]
    best = oracles(np.float32(crowd * 1e-8), np.float32(TARGETS * 1e-8), loss=loss)
    assert_close(best.linear.loss / unit, plain.linear.loss, 0, 1e-4)
    far = oracles(np.c_[FORECASTS + 1e9, 1e18 * (-1.0) ** np.arange(40)], TARGETS + 1e9, loss=loss)
    assert 0.9 * plain.convex.loss < far.convex.loss < (1 + 1e-6) * plain.convex.loss


def test_it_works_under_jit_and_vmap():
    many = np.float32([FORECASTS, FORECASTS + 1])
    best = jax.jit(jax.vmap(lambda forecasts: oracles(forecasts, TARGETS, shifts=2)))(many)
    for series, forecasts in enumerate(many):
        alone = oracles(forecasts, TARGETS, shifts=2)
        assert_close(jax.tree.map(lambda leaf: leaf[series], best), alone, 1e-4)  # noqa: B023
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda forecasts: oracles(forecasts, TARGETS, **LOSSES["own"][0]))(many[0])


def test_the_median_is_beside_the_mean():
    forecasts = [[1, 2, 9], [4, np.nan, 0], [3, 3, 5]]
    best = oracles(forecasts, [2, 1, 5])
    assert_close(best.median.predictions, [2, 2, 3])
    assert_close(best.median.weights, [[0, 1, 0], [0.5, 0, 0.5], [0.5, 0.5, 0]])
    assert str(best).splitlines()[3].split()[:2] == ["median", "1.66667"]


def test_an_empty_column_is_left_out_of_the_linear_mix():
    forecasts, targets = normal(0, 30, 2), normal(1, 30)
    found = oracles(np.c_[forecasts, np.full(30, np.nan)], targets).linear.weights
    assert_close(found, [*np.linalg.lstsq(forecasts, targets)[0], 0])


@pytest.mark.parametrize(
    "loss",
    [
        "log",
        lambda f, y: -y * jnp.log(f) - (1 - y) * jnp.log1p(-f),
        lambda f, y: (jnp.log(f) - jnp.log(y + 0.01)) ** 2,
    ],
    ids=["log", "own log", "squared log"],
)
def test_the_linear_mix_beats_the_convex_where_the_loss_has_a_domain(loss):
    odds = 3 * normal(0, 200, 1)
    chances = 1 / (1 + np.exp(-odds - normal(1, 200, 4) - 1))
    best = oracles(chances, 1.0 * (odds[:, 0] + normal(2, 200) > 0), loss=loss)
    assert best.linear.loss < best.convex.loss < best.even.loss


def test_the_best_sequence_steps_around_sure_misses():
    chances = np.random.default_rng(0).uniform(0.2, 0.8, (40, 2))
    chances[10, 0] = chances[30, 1] = 0
    best = max(np.r_[chances[:row, 1], chances[row:, 0]].prod() for row in range(40))
    found = oracles(chances, np.ones(40), loss="log", shifts=1).shifting
    assert_close(found.loss, -np.log(best) / 40)
