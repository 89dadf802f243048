"""`mix` on arrays."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compiles, normal, weigh

from mgd_jax import meta, mix, oracles

TARGETS = normal(0, 60).astype(float).cumsum() + 20
FULL = TARGETS[:, None] + normal(1, 60, 3) * [0.5, 1, 2] + [0.3, -0.5, 0]
GAPPY, SOME_TARGETS = FULL.copy(), TARGETS.copy()
GAPPY[:9, 2] = GAPPY[20:25, 0] = GAPPY[31] = SOME_TARGETS[[4, 40, 41]] = np.nan
HEDGE = meta.hedge(0.5)


def same(actual, expected, atol=1e-5):
    np.testing.assert_allclose(actual, expected, 0, atol)


@pytest.mark.parametrize(
    ("learner", "confidence", "expected"),
    [
        (
            HEDGE,
            1,
            [
                [0.339244, 0.660756, 0],
                [0.107493, 0.178277, 0.714230],
                [0.035132, 0.373699, 0.591169],
                [0.028196, 0.414219, 0.557585],
            ],
        ),
        (
            meta.fixed_share(0.5, 0.1),
            1,
            [
                [0.372391, 0.627609, 0],
                [0.150657, 0.207376, 0.641968],
                [0.076141, 0.422031, 0.501829],
                [0.088777, 0.451585, 0.459638],
            ],
        ),
        (
            HEDGE,
            0.5,
            [
                [0.339244, 0.660756, 0],
                [0.056799, 0.188403, 0.754798],
                [0.060790, 0.350302, 0.588907],
                [0.046007, 0.403885, 0.550108],
            ],
        ),
    ],
)
def test_check_values_of_opera(learner, confidence, expected):
    forecasts, awake = [[1, 2, 4], [2, 3, None], [3, 1, 2], [2, 4, 3]], np.ones((4, 3))
    awake[2, 0] = confidence
    mixture = mix(forecasts, [3, 2.5, 1, 3.5], learner, awake=awake)
    assert_close(mixture.weights, [[1 / 3] * 3, *expected[:3]], 1e-6)
    assert_close(mixture.predict(np.eye(3)), expected[3], 1e-6)


LOSSES = {
    "square": ({}, lambda f, y: (f - y) ** 2, lambda f, y: 2 * (f - y)),
    "absolute": ({"loss": "absolute"}, lambda f, y: abs(f - y), lambda f, y: np.sign(f - y)),
    "percentage": (
        {"loss": "percentage"},
        lambda f, y: abs(f / y - 1),
        lambda f, y: np.sign(f - y) / y,
    ),
    "pinball": (
        {"loss": "pinball", "quantile": 0.8},
        lambda f, y: np.maximum(0.8 * (y - f), 0.2 * (f - y)),
        lambda f, y: (y < f) - 0.8,
    ),
    "own": (
        {"loss": lambda f, y: f - y * jnp.log(f / y) - y},
        lambda f, y: f - y * np.log(f / y) - y,
        lambda f, y: 1 - y / f,
    ),
}


@pytest.mark.parametrize("linearize", [True, False])
@pytest.mark.parametrize("name", LOSSES)
def test_each_loss_matches_a_loop(name, linearize):
    (arguments, value, slope), totals, weights = LOSSES[name], -np.log([5.0, 3, 2]) * 2, []
    for row, target in zip(FULL, TARGETS, strict=True):
        weights.append(np.exp((totals.min() - totals) / 2))
        weights[-1] /= weights[-1].sum()
        totals += slope(weights[-1] @ row, target) * row if linearize else value(row, target)
    mixture = mix(FULL, TARGETS, HEDGE, linearize=linearize, prior=[5, 3, 2], **arguments)
    assert_close(mixture.weights, weights, 1e-5)
    assert_close(mixture.predictions, np.sum(weights * FULL, axis=1), 1e-4)
    assert_close(mixture.losses, value(mixture.predictions, TARGETS), 1e-5)
    assert_close(mixture.forecaster_losses, value(FULL, TARGETS[:, None]), 1e-5)


@pytest.mark.parametrize("learner", [meta.fixed_share(), meta.squint(), meta.ml_poly()])
def test_it_is_the_learner_on_the_linearized_losses(learner):
    mixture = mix(GAPPY, SOME_TARGETS, learner)
    losses = (2 * (mixture.predictions - SOME_TARGETS))[:, None] * (GAPPY - TARGETS[:, None])
    learned = weigh(learner, np.full(3, 1 / 3), losses)
    same(mixture.weights[1:], meta.among_awake(learned[:-1], ~np.isnan(GAPPY[1:])), 1e-4)


def test_a_users_learner_need_not_know_of_sleepers():
    def update(losses, totals, **unknown):
        return jax.nn.softmax(-(totals + losses) / 2), totals + losses

    own = mix(GAPPY, SOME_TARGETS, meta.MetaLearner(jnp.zeros_like, update))
    same(own.weights, mix(GAPPY, SOME_TARGETS, HEDGE).weights)


def test_gaps_do_no_harm():
    mixture, kept = mix(GAPPY, SOME_TARGETS), np.setdiff1d(np.arange(60), [4, 31, 40, 41])
    assert np.flatnonzero(np.isnan(mixture.predictions)).tolist() == [31]
    assert np.flatnonzero(np.isnan(mixture.losses)).tolist() == [4, 31, 40, 41]
    assert_close(mixture.weights[kept], mix(GAPPY[kept], TARGETS[kept]).weights, 1e-6)
    assert_close(mixture.weights[20:25, 0], np.zeros(5), 0)
    masked = mix(np.ma.array(FULL, mask=np.isnan(GAPPY)), SOME_TARGETS)
    same(masked.predictions, mixture.predictions)
    same(mix(FULL, SOME_TARGETS, awake=~np.isnan(GAPPY)).predictions, mixture.predictions)


@pytest.mark.parametrize(("block", "first_seen"), [(1, 18), (8, 24), (48, 48)])
def test_no_prediction_depends_on_its_own_or_a_later_target(block, first_seen):
    changed = np.where(np.arange(60) >= 17, -3 * TARGETS, SOME_TARGETS)
    before, after = (mix(GAPPY, y, block=block).predictions for y in (SOME_TARGETS, changed))
    same(before[:first_seen], after[:first_seen], 0)
    assert before[first_seen] != after[first_seen]


def test_a_block_is_issued_with_the_weights_of_its_start():
    each_row = mix(FULL, TARGETS).weights
    assert_close(mix(FULL, TARGETS, block=7).weights, each_row[np.arange(60) // 7 * 7], 0)


@pytest.mark.parametrize(
    "settings",
    [{}, {"block": 7}, {"meta": HEDGE, "loss": "pinball", "quantile": 0.8, "prior": [5, 3, 2]}],
    ids=lambda settings: ", ".join(settings),
)
@pytest.mark.parametrize("repeated", [False, True])
def test_chunks_through_resume_equal_one_call(settings, repeated):
    whole, mixture = mix(GAPPY, SOME_TARGETS, **settings), None
    for rows in np.split(np.arange(60), [1, 5, 5, 14, 31, 32]):
        if mixture is not None and len(rows):
            same(mixture.predict(GAPPY[rows[0]]), whole.predictions[rows[0]])
        given = settings if repeated or mixture is None else {}
        mixture = mix(GAPPY[rows], SOME_TARGETS[rows], resume=mixture, **given)
        same(mixture.weights, whole.weights[rows])
        same(mixture.losses, whole.losses[rows])


@pytest.mark.parametrize("loss", ["square", "absolute"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (-3.7e9, 0), (1, -20), (1.8, 1e9)])
def test_other_units_give_the_same_weights(loss, scale, offset):
    plain = mix(GAPPY, SOME_TARGETS, loss=loss)
    moved = mix(GAPPY * scale + offset, SOME_TARGETS * scale + offset, loss=loss)
    same(moved.weights, plain.weights, 1e-4)
    same((moved.predictions - offset) / scale, plain.predictions, 1e-4)


def test_rounding_is_not_amplified_on_a_long_stream():
    for seed in range(6):
        forecasts = normal(seed, 1000, 20) * np.linspace(0.3, 3, 20) + normal(seed, 20)
        weights = (mix(forecasts * unit, np.zeros(1000)).weights for unit in (1, 1.8))
        assert_close(*weights, 2e-4)


@pytest.mark.parametrize("returns", [False, True])
@pytest.mark.parametrize("error", [-30, -5, 5, 30])
def test_a_poor_latecomer_never_takes_over_on_one_lucky_round(error, returns):
    for seed in range(8):
        forecasts = normal(seed, 250, 4) * [1, 1, 1, abs(error)]
        forecasts[20 * returns : -2, 3] = np.nan
        # Everybody else is far off, in the one round in which the latecomer is exact.
        forecasts[-2:, 3], targets = error, np.r_[np.zeros(248), error, 0]
        assert mix(forecasts, targets).weights[-1, 3] < 0.4


def test_a_poor_latecomer_does_not_outweigh_a_lone_forecaster():
    forecasts, targets = np.c_[normal(0, 60), np.full(60, np.nan)], np.r_[np.zeros(58), 30, 0]
    forecasts[-2:, 1] = 30
    assert mix(forecasts, targets).weights[:, 1].max() < 0.4


@pytest.mark.parametrize("rows", [0, [0, 1], 50], ids=str)
def test_a_glitch_does_not_stop_the_learning(rows):
    forecasts = normal(0, 250, 3) * np.where(np.arange(250)[:, None] < 100, [1, 5, 5], [5, 1, 5])
    forecasts[rows, 2] = 1e6
    assert mix(forecasts, np.zeros(250)).weights[-50:, 1].mean() > 0.7


def test_many_series_mix_under_jit_and_vmap_and_go_on():
    forecasts = np.stack([GAPPY, FULL[:, ::-1]]).astype(np.float32)
    targets = np.stack([SOME_TARGETS, TARGETS]).astype(np.float32)
    first = jax.jit(jax.vmap(mix))(forecasts[:, :-1], targets[:, :-1])
    step = jax.jit(jax.vmap(lambda row, target, last: mix(row, target, resume=last)))
    last = step(forecasts[:, -1], targets[:, -1], first)
    tomorrow = jax.vmap(lambda mixture, row: mixture.predict(row))(first, forecasts[:, -1])
    for series in range(2):
        alone = mix(forecasts[series], targets[series]).predictions
        same(np.r_[first.predictions[series], last.predictions[series]], alone)
        same(tomorrow[series], alone[-1])
    assert repr(first) == "Mixture(weights of shape (2, 59, 3))"
    with pytest.raises(ValueError, match=r"many series.*vmap"):
        first.predict(FULL[0])


def test_the_loss_has_a_derivative_in_the_rate_and_the_forecasts_despite_gaps(float64):
    def total(rate, shift):
        forecasts = GAPPY + jnp.array([[0.0, 0, 1]]) * shift
        return jnp.nansum(mix(forecasts, SOME_TARGETS, meta.hedge(rate)).losses)

    steps = 1e-6 * np.eye(2)
    slopes = [(total(0.3 + a, b) - total(0.3 - a, -b)) / 2e-6 for a, b in steps]
    assert_close(np.array(jax.jit(jax.grad(total, (0, 1)))(0.3, 0.0)), slopes, 1e-5)


@pytest.mark.parametrize("make", [lambda: None, lambda: meta.hedge(0.5)])
def test_a_call_for_each_new_row_does_not_compile_again(make):
    mixture = mix(FULL[:5], TARGETS[:5], make())
    mixture.predict(FULL[5])
    with compiles() as seen:
        for row in range(5, 9):
            mixture.predict(FULL[row])
            mixture = mix(FULL[row], TARGETS[row], make(), resume=mixture)
            mix(FULL[:row], TARGETS[:row], make())
    assert seen == []


def test_a_changed_loss_is_noticed():
    power = [2]

    def loss(prediction, target):
        return (prediction - target) ** power[0]

    mix(FULL, TARGETS, HEDGE, loss=loss)
    power[0] = 4
    mixture = mix(FULL, TARGETS, HEDGE, loss=loss)
    assert_close(mixture.losses, (mixture.predictions - TARGETS) ** 4, 1e-4, 1e-4)


def test_a_pickled_mixture_goes_on():
    for learner in (None, HEDGE):
        saved = pickle.loads(pickle.dumps(mix(FULL[:10], TARGETS[:10], learner, block=4)))
        rest = mix(FULL[10:], TARGETS[10:], learner, resume=saved)
        same(rest.predictions, mix(FULL, TARGETS, learner, block=4).predictions[10:])
    with pytest.raises(ValueError, match=r"keeps no function. Pass the meta"):
        mix(FULL, TARGETS, resume=saved)


def test_a_mixture_prints_as_a_table():
    mixture = mix([[1, 5], [np.nan, 2], [0, 0]], [2, 0, np.nan], HEDGE)
    assert str(mixture).splitlines() == [
        "A mixture of 2 forecasters over 3 rounds, 2 of them with a loss",
        "                            mean square loss        RMSE",
        "mixture                                  2.5     1.58114",
        "even weights                             2.5     1.58114",
        "median                                   2.5     1.58114",
        "best forecaster (column 0)               2.5     1.58114",
    ]
    lines = str(mix(FULL, TARGETS, loss="absolute")).splitlines()
    expected = [
        abs(x - TARGETS).mean() for x in (FULL.mean(axis=1), np.median(FULL, 1), FULL[:, 0])
    ]
    assert_close(np.array([float(line.split()[-1]) for line in lines[3:]]), expected)


def test_a_loss_that_is_not_finite_is_named():
    with pytest.warns(RuntimeWarning, match="not finite in row 1"):
        mixture = mix([[1, 2], [-1, -2], [1, 2]], [1, 1, 1], HEDGE, **LOSSES["own"][0])
    assert np.isfinite(mixture.predictions).all()


@pytest.mark.parametrize(
    "loss",
    [lambda f, y: jnp.where(f > y, (f - y) ** 1.5, (y - f) ** 1.5), lambda f, y: 1.0 * (f > y)],
    ids=["NaN", "flat"],
)
def test_a_slope_that_teaches_nothing_is_named(loss):
    with pytest.warns(RuntimeWarning, match="Nothing was learned from 60 rows.*linearize=False"):
        mix(FULL, TARGETS, HEDGE, loss=loss)


def test_another_block_length_starts_a_new_block():
    rest = mix(FULL[50:], TARGETS[50:], block=4, resume=mix(FULL[:50], TARGETS[:50], block=48))
    assert_close(rest.weights, mix(FULL, TARGETS).weights[50 + np.arange(10) // 4 * 4], 0)


def test_a_forecaster_who_never_woke_is_not_the_best():
    forecasts = [[np.nan, 1, -1], [np.nan, 1, -2]]
    assert "best forecaster (column 1)" in str(mix(forecasts, [0, 0], HEDGE))
    best = oracles(forecasts, [0, 0], shifts=1)
    assert best.forecaster.weights[0] == best.shifting.weights[:, 0].max() == 0


def going_on(*rows, **arguments):
    return mix(*(rows or (FULL, TARGETS)), resume=mix(FULL, TARGETS), **arguments)


ERRORS = {
    r"60 rows, but targets has shape \(59,\)": lambda: mix(FULL, TARGETS[1:]),
    r"shape \(1, 60, 3\).*vmap": lambda: mix(FULL[None], TARGETS),
    r"shape \(60, 0\)": lambda: mix(FULL[:, :0], TARGETS),
    "a dict, which can stand for one row": lambda: mix({"a": TARGETS}, TARGETS),
    "not rectangular": lambda: mix([[1, 2], [1]], [1, 2]),
    "forecasts holds text": lambda: mix([["1", "2,5"]], [1]),
    "infinity in row 1 .*, column 0": lambda: mix([[1, 2], [np.inf, 1]], [1, 2]),
    "targets has an infinity in row 0": lambda: mix([[1, 2]], [-np.inf]),
    "too far apart.*in row 0": lambda: mix([[1, 1e30]], [1]),
    "losses vanish in float32": lambda: mix(FULL * 1e-25, TARGETS * 1e-25),
    "which is 0 in row 1": lambda: mix(FULL[:2], [1, 0], loss="percentage"),
    "loss is 'mse'. Pass one of square": lambda: mix(FULL, TARGETS, loss="mse"),
    "needs one": lambda: mix(FULL, TARGETS, loss="pinball"),
    "only the pinball": lambda: mix(FULL, TARGETS, quantile=0.5),
    "quantile is 90": lambda: mix(FULL, TARGETS, loss="pinball", quantile=90),
    "cannot be traced.*jax.numpy": lambda: mix(FULL, TARGETS, loss=lambda f, y: np.exp(f - y)),
    "slope that is not finite": lambda: oracles(
        FULL, TARGETS, loss=lambda f, y: jnp.where(f > y, (f - y) ** 1.5, (y - f) ** 1.5)
    ),
    "not one float": lambda: mix(FULL, TARGETS, loss=lambda f, y: f > y),
    "awake is out of range in row 0.*column 1": lambda: mix(FULL, TARGETS, awake=[1, 2, 1]),
    r"awake has shape \(60, 2\)": lambda: mix(FULL, TARGETS, awake=np.ones((60, 2))),
    "delay is -1": lambda: mix(FULL, TARGETS, delay=-1),
    "correct is 'yes'": lambda: mix(FULL, TARGETS, correct="yes"),
    "for probabilities, but the target is out": lambda: mix([[0.5, 1]], [2], loss="log"),
    "for probabilities, but a forecast is out": lambda: mix([[0.5, 50]], [1], loss="log"),
    "delay is 2, but resume was made with 0": lambda: going_on(delay=2),
    "correct is True, but resume": lambda: going_on(correct=True),
    "block is 0": lambda: mix(FULL, TARGETS, block=0),
    r"prior has shape \(2,\)": lambda: mix(FULL, TARGETS, prior=[1, 1]),
    "bandit learner": lambda: mix(FULL, TARGETS, meta.gbpa()),
    "factory boa": lambda: mix(FULL, TARGETS, meta.boa),
    "resume is a list": lambda: mix(FULL, TARGETS, resume=[]),
    "2 columns, but the mixture has 3": lambda: going_on(FULL[:, :2], TARGETS),
    "loss is absolute, but resume was made with square": lambda: going_on(loss="absolute"),
    "linearize is False, but resume": lambda: going_on(linearize=False),
    "prior is .*, but resume": lambda: going_on(prior=[1, 2, 3]),
    "not the kind of learner": lambda: going_on(meta=HEDGE),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()
