"""`aggregate` and `kalman`, with a user's own predictors and meta-learners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compiles
from raw_streams import NOISE, labels, learn, numbers
from scipy import sparse, special

import mgd_jax
from mgd_jax import linear, meta
from mgd_jax.predictors import Predictor, aggregate, kalman

ROWS, TARGETS = numbers(600)


def stateless(function):
    def update(row, target, state):
        return function(row), state

    return Predictor(lambda width: (), lambda state, row: function(row), update)


def running_mean():
    def predict(state, row):
        return state[0] / state[1]

    def update(row, target, state, weight=1.0):
        return predict(state, row), (state[0] + weight * target, state[1] + weight)

    return Predictor(lambda width: (0.0, 0.0), predict, update)


def run(predictor, rows=ROWS, targets=TARGETS, weights=None):
    return learn(predictor, predictor.init(rows.shape[1]), rows, targets, weights)


COLUMNS = stateless(lambda row: row)
FORECASTS = TARGETS[:, None] + ROWS[:, :3] * [0.3, 1, 3]


def test_a_round_is_the_formula_in_the_docstring(float64):
    forecasts, totals, root, error, expected = FORECASTS.copy(), np.zeros(3), 0.0, 0.0, []
    forecasts[50, 2], forecasts[100:120, 0] = 1e3, np.nan
    for count, (row, target) in enumerate(zip(forecasts, TARGETS, strict=True)):
        weights = special.softmax(np.where(np.isnan(row), -np.inf, -0.1 * totals))
        leader, radius = row[weights.argmax()], 64 * error or np.inf
        row = np.clip(row, leader - radius, leader + radius)
        expected.append(said := np.nansum(weights * row))
        error += 8 / (count + 8) * (min(abs(said - target), radius) - error)
        losses = np.nan_to_num(2 * (said - target) * (row - said))
        size = 2**0.5 * abs(said - target)
        root += 8 / (count + 8) * (min(size, 64 * root or np.inf) - root)
        worst = 2 * np.nanmax((row - target) ** 2)
        totals += losses / max(root**2, np.abs(losses).max() / 64, worst / 64**2)
    assert_close(run(aggregate([COLUMNS], meta.hedge(0.1)), forecasts)[1], expected, 1e-9)


@pytest.mark.parametrize(
    ("options", "best"),
    [({}, 2.0), ({"loss": "absolute"}, 2 * np.log(2)), ({"loss": "pinball", "quantile": 0.9}, 4.6)],
)
def test_a_blend_of_two_constants_finds_what_the_loss_asks_for(options, best):
    targets = np.random.default_rng(0).exponential(2, 5000)
    blend = aggregate([stateless(lambda row: jnp.array([0.0, 8.0]))], **options)
    assert_close(run(blend, np.zeros((5000, 1)), targets)[1][-1000:].mean(), best, rtol=0.1)


@pytest.mark.parametrize("learner", [None, meta.squint(), meta.adahedge()])
def test_an_expert_that_diverges_or_is_far_off_does_little_harm(learner):
    def update(row, target, slopes):
        return slopes @ row, slopes - 1.5 * (slopes @ row - target) * row

    hasty = Predictor(jnp.zeros, lambda slopes, row: slopes @ row, update)
    experts = [hasty, stateless(lambda row: 1e6), stateless(lambda row: 5.0), kalman()]
    state, said = run(aggregate(experts, learner))
    assert np.mean((said - TARGETS)[300:] ** 2) < 1.5 * NOISE**2
    assert mgd_jax.weights(state)[3] > 0.95


@pytest.mark.parametrize(
    ("update", "total"),
    [
        (lambda row, y, total, *, weight=1.0: (total, total + weight), 6),
        (lambda row, y, total, **others: (total, total + others["weight"]), 6),
        (lambda row, y, total, w: (total, total + w), 6),
        (lambda row, y, total, rate=0.25: (total, total + rate), 0.5),
    ],
)
def test_the_weight_goes_only_where_it_is_meant_to(update, total):
    own = Predictor(lambda width: 0.0, lambda total, row: total, update)
    assert run(aggregate([own]), ROWS[:2], TARGETS[:2], np.full(2, 3.0))[0].models[0] == total


def test_a_meta_learner_must_return_a_weight_for_each_expert():
    learner = meta.MetaLearner(jnp.zeros_like, lambda losses, state, **_: (losses.sum(), state))
    with pytest.raises(ValueError, match=r"shape \(\) for 4 experts"):
        run(aggregate([COLUMNS], learner))


@pytest.mark.parametrize("loss", ["square", "log"])
def test_a_filter_has_a_derivative_where_targets_are_missing(loss, float64):
    targets = np.where(np.arange(40) == 5, np.nan, TARGETS[:40] > 5)

    def total(noise):
        return jnp.sum(run(kalman(1.0, noise, loss=loss), ROWS[:40], targets)[1] ** 2)

    assert_close(jax.grad(total)(0.01), (total(0.010001) - total(0.009999)) / 2e-6, rtol=1e-3)


def test_a_users_predictor_joins_the_filters_under_a_users_learner():
    def update(losses, totals, **unknown):
        return jax.nn.softmax(-0.3 * (totals + losses)), totals + losses

    curve = stateless(lambda row: row[0] ** 2)
    blend = aggregate([kalman([0.1, 10.0]), curve], meta.MetaLearner(jnp.zeros_like, update))
    targets = np.stack([TARGETS, ROWS[:, 0] ** 2])
    states, said = jax.jit(jax.vmap(lambda own: run(blend, ROWS, own)))(targets)
    assert np.mean((said - targets)[:, 300:] ** 2, axis=1).max() < 1.2 * NOISE**2
    assert_close(mgd_jax.weights(states)[:, 2], [0, 1], 0.05)


def test_a_family_is_its_members_and_the_learner_is_an_aggregate_of_one():
    priors, noises = [0.03, 1, 30, 1, 0.1, 100, 1, 10], [0, 0, 0, 1e-3, 0, 0.1, 0.01, 1]
    family = kalman(priors, noises, intercept_noise=[0, 0, 0, 1e-3, 0.1, 0, 10, 10])
    assert_close(run(family)[1][:, 3], run(kalman(1, 1e-3))[1], 1e-4)
    assert_close(run(aggregate([family]))[1], run(linear.learner())[1], 1e-5)


def test_with_a_wide_prior_a_filter_is_least_squares(float64):
    filter_, design = kalman(1e6), np.c_[ROWS, np.ones(600)]
    state = learn(filter_, run(filter_)[0], np.tile(ROWS, (9, 1)), np.tile(TARGETS, 9))[0]
    said = jax.vmap(filter_.predict, (None, 0))(state, ROWS)
    assert_close(said, design @ np.linalg.lstsq(design, TARGETS)[0], 0.01)


@pytest.mark.parametrize("classes", [2, 3])
def test_aggregates_nest_and_take_labels(classes):
    _, indices, truth = labels(600, classes)
    names, guess = [7, 3, 5][:classes], stateless(lambda row: jnp.zeros(() if classes == 2 else 3))
    blend = aggregate([guess, linear.learner("log", classes=names)], loss="log", classes=names)
    state, said = run(blend, targets=np.array(names)[indices])
    said = special.softmax(said if classes == 3 else np.c_[0 * said, said], axis=1)
    assert np.abs(said - truth)[300:].mean() < 0.05
    assert mgd_jax.weights(state)[1] > 0.9


def test_an_expert_with_no_prediction_sleeps_and_a_row_that_cannot_teach_spoils_no_state():
    rows, targets, weights = ROWS[:6].copy(), np.array([2, np.nan, 9, 9, 6, 0]), np.ones(6)
    rows[2, 0], weights[3], weights[4] = np.inf, 0, 3
    state, said = run(aggregate([running_mean()]), rows, targets, weights)
    np.testing.assert_allclose(said, [np.nan, 2, np.nan, 2, 2, 5])
    assert_close(state.models, [(20, 5)])
    assert run(aggregate([running_mean(), stateless(lambda row: 7.0)]))[1][0] == 7


def test_an_update_that_returns_its_target_gains_nothing():
    cheat = stateless(lambda row: 0.0)._replace(update=lambda row, target, state: (target, state))
    assert not run(aggregate([cheat]))[1].any()


@pytest.mark.parametrize("row", [0, 1, 200])
def test_one_outlier_does_not_stop_the_master(row, float64):
    forecasts = np.where(np.arange(600)[:, None] < 300, FORECASTS, FORECASTS[:, ::-1])
    targets = TARGETS.copy()
    targets[row] = 1e100
    weights = mgd_jax.weights(run(aggregate([COLUMNS], meta.fixed_share()), forecasts, targets)[0])
    assert weights[2] > 0.7


def test_outside_jit_it_takes_lists_and_sparse_rows_and_does_not_compile_again():
    blend = aggregate([kalman(), stateless(jnp.sum)])
    state, expected = blend.init(4), run(blend, ROWS[:6], TARGETS[:6])[1]
    for index, kind in enumerate([list, sparse.csr_array] * 3):
        with compiles() as seen:
            row = kind(ROWS[index]) if kind is list else kind(ROWS[index : index + 1])
            said, state = blend.update(row, TARGETS[index], state)
        assert_close(said, expected[index], 1e-4)
    assert not seen


def test_the_variances_may_be_traced_and_the_loss_has_a_derivative(float64):
    def loss(noise):
        blend = aggregate([kalman(1.0, noise), kalman(0.1)], meta.hedge(1e-9))
        state, rows = blend.init(4), (ROWS[:50], TARGETS[:50])
        said = jax.lax.scan(lambda state, row: blend.update(*row, state)[::-1], state, rows)[1]
        return jnp.mean((said - rows[1]) ** 2)

    value_and_slope = jax.jit(jax.value_and_grad(loss))
    rise = value_and_slope(0.1 + 1e-6)[0] - value_and_slope(0.1 - 1e-6)[0]
    assert_close(value_and_slope(0.1)[1], rise / 2e-6, 1e-5)


COUNTER = Predictor(lambda width: 0, lambda state, row: 0.0, lambda row, y, state: (0.0, state + y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aggregate([]), "a list of one predictor or more"),
        (lambda: aggregate(kalman()), "a list of one predictor or more"),
        (lambda: aggregate([kalman]), r"predictors\[0\] is the factory kalman"),
        (lambda: aggregate([kalman(), meta.boa()]), r"predictors\[1\].*no method predict"),
        (lambda: aggregate([kalman()], loss="log"), "a number, and the aggregate 2 classes"),
        (lambda: aggregate([kalman()], meta.gbpa()), "bandit"),
        (lambda: aggregate([kalman()], loss="pinball"), "needs one"),
        (lambda: aggregate([stateless(jnp.diag)]).init(2), r"shape \(2, 2\). Return"),
        (lambda: run(aggregate([COUNTER])), "turns a state's int32 into float32"),
        (lambda: run(aggregate([COUNTER._replace(update=lambda *_: 0)])), "prediction and a state"),
        (lambda: aggregate([kalman()] * 2).predict(linear.learner().init(4), ROWS[0]), "for 1 pre"),
        (lambda: kalman([1, 2], [0, 0, 0]), r"lengths \[2, 3\]"),
        (lambda: kalman(0.0), "prior_variance is 0.0"),
        (lambda: kalman(1.0, [0, -1]), "process_noise is -1"),
        (lambda: kalman([[1.0]]), r"prior_variance has shape \(1, 1\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
