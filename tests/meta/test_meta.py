import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from catalog import LEARNER_ARGUMENTS, LEARNERS
from helpers import assert_close, normal, weigh
from scipy import special

from mgd_jax import meta, testing
from mgd_jax.meta.gbpa import tsallis_weights
from mgd_jax.meta.squint import log_evidence

FULL = [name for name, made in LEARNERS.items() if not isinstance(made, meta.BanditLearner)]
SCALE_FREE = [name for name in FULL if name not in LEARNER_ARGUMENTS]
PRIOR = np.array([0.1, 0.2, 0.3, 0.4])
LOSSES = (normal(0, 60, 4) * [1, 0.1, 3, 1] + [0.2, 0, 0.3, -0.1]).astype(np.float32)


@pytest.mark.parametrize("name", LEARNERS)
def test_passes_the_public_checks(name):
    testing.check_meta_learner(LEARNERS[name], 5)


@pytest.mark.parametrize("name", LEARNERS)
def test_a_lone_expert_has_all_the_weight(name):
    def advance(state, losses):
        return LEARNERS[name].update(losses, state, arms=jnp.zeros(1, int), key=0)[::-1]

    run = jax.jit(lambda losses: jax.lax.scan(advance, LEARNERS[name].init([1.0]), losses)[1])
    assert_close(run(normal(0, 10, 1)), np.ones((10, 1)))


def test_squint_check_values():
    weights = weigh(meta.squint(0.5, 0.5), [1 / 3] * 3, [[0, 0.5, 0.25], [0.1, 0.4, -0.3]])
    assert_close(weights, [[0.373805, 0.291119, 0.335076], [0.368646, 0.239926, 0.391428]], 1e-6)


def test_squint_integral_check_values():
    values = log_evidence(jnp.array([1.0, 10, -100, 3000]), jnp.array([1.0, 4, 1, 2000]))
    assert_close(values, [-0.523748, 2.039500, -4.605370, 993.088284], 1e-6, 2e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-6), (np.float64, 1e-9)])
def test_squint_integral_matches_quadrature_everywhere(dtype, tolerance, float64):
    sizes = np.r_[0, np.geomspace(1e-9, 1e7, 40), 1.999, 2.001, 18.6, 53.2]
    gain, variance = (
        axis.ravel().astype(dtype) for axis in np.meshgrid(np.r_[-sizes, sizes], np.r_[sizes, 1])
    )
    expected = list(map(reference.log_evidence, gain.astype(float), variance.astype(float)))
    assert_close(jax.jit(log_evidence)(gain, variance), expected, tolerance, tolerance)


def test_squint_with_no_bound_keeps_a_range_for_each_expert():
    weights, gain, variance, span, expected = PRIOR, 0, 0, np.zeros(4), []
    for row in LOSSES.astype(float):
        instant = weights @ row - row
        if span.any():
            wider = np.maximum(span, np.maximum(abs(instant), weights @ abs(instant)))
        else:
            wider = np.maximum(row - row.min(), np.ptp(row) / 256)
        instant, span = instant * min(span / wider), wider
        gain, variance = gain + instant, variance + instant**2
        logs = list(map(reference.log_evidence, gain / span, variance / span**2))
        weights = special.softmax(logs + np.log(PRIOR / span))
        expected.append(weights)
    assert_close(weigh(meta.squint(), PRIOR, LOSSES), expected)


def test_hedge_check_value_and_schedule():
    assert_close(weigh(meta.hedge(1.0), [0.5, 0.5], [[800, 801]]), [[0.7311, 0.2689]], 1e-4)
    rates = 1 / np.sqrt(1 + np.arange(60))[:, None]
    expected = special.softmax(np.log(PRIOR) - rates * LOSSES.cumsum(axis=0) / 6, axis=1)
    assert_close(weigh(meta.hedge(lambda count: (1 + count) ** -0.5, 3.0), PRIOR, LOSSES), expected)


def test_fixed_share_check_values():
    weights = weigh(meta.fixed_share(1.0, 0.1), [0.5, 0.5], [[0, 1], [0, 1]])
    assert_close(weights[:, 0], [0.707953, 0.831413], 1e-6)


@pytest.mark.parametrize("given", [{}, {"learning_rate": 0.3}, {"share": 0.02}], ids=str)
def test_fixed_share_tunes_what_is_not_given(given, float64):
    losses = np.r_[LOSSES[:20], [[0, 0, 500, 0]], LOSSES[20:], LOSSES / 100]
    weights = weigh(meta.fixed_share(**given), np.full(4, 0.25), losses)
    assert_close(weights, reference.tuned_fixed_share(losses, **given), 1e-7)


def test_tuned_fixed_share_follows_a_leader_that_changes():
    leaders = np.arange(2000) // 250 % 4
    losses = normal(0, 2000, 4) / 2 - np.eye(4, dtype=np.float32)[leaders]

    def regret(learner):
        played = weigh(learner, np.full(4, 0.25), losses)[:-1]
        return np.sum(played * losses[1:]) - losses[np.arange(2000), leaders][1:].sum()

    assert regret(meta.fixed_share()) < 100 < 1000 < regret(meta.adahedge())


def test_fixed_share_without_sharing_is_hedge():
    losses = np.r_[LOSSES, [[0, 300, 0, 0], [0, -300, 0, 0]]]
    assert_close(
        weigh(meta.fixed_share(0.7, 0.0), PRIOR, losses),
        weigh(meta.hedge(0.7), PRIOR, losses),
        1e-4,
    )


def test_adahedge_matches_its_formula():
    weights, gap, expected = PRIOR, 0, []
    for row, total in zip(LOSSES.astype(float), LOSSES.astype(float).cumsum(axis=0), strict=True):
        rate = np.log(4) / gap if gap else None
        gap += weights @ row + (np.log(weights @ np.exp(-rate * row)) / rate if gap else -row.min())
        weights = special.softmax(np.log(PRIOR) - np.log(4) / gap * total)
        expected.append(weights)
    assert_close(weigh(meta.adahedge(), PRIOR, LOSSES), expected)


@pytest.mark.parametrize("name", ["boa", "ml_poly"])
def test_learners_with_a_rate_for_each_expert_match_their_formulas(name):
    weights, gain, corrected, variance, span, expected = PRIOR, 0, 0, 0, 0, []
    for row in LOSSES.astype(float):
        instant = weights @ row - row
        span, gain, variance = (
            np.maximum(span, abs(instant)),
            gain + instant,
            variance + instant**2,
        )
        rate = np.minimum(1 / (2 * span), np.sqrt(np.log(4) / variance))
        corrected += instant - rate * instant**2
        shares = {
            "boa": rate * np.exp(rate * corrected),
            "ml_poly": np.maximum(gain, 0) / (span**2 + variance) if gain.max() > 0 else 1,
        }[name]
        weights = PRIOR * shares / np.sum(PRIOR * shares)
        expected.append(weights)
    assert_close(weigh(LEARNERS[name], PRIOR, LOSSES), expected, 1e-4)


@pytest.mark.parametrize("bound", [None, 0.5])
def test_ada_normal_hedge_check_values(bound):
    losses = [[0.5, 1, 0], [1, 0, 1], [0, 0, 1], [0.8, 0, 1], [1, 0.8, 1]]
    expected = [
        [0.359170, 0.051865, 0.588964],
        [0.268166, 0.268879, 0.462955],
        [0.454153, 0.428864, 0.116983],
        [0.241502, 0.738741, 0.019757],
        [0.173318, 0.818951, 0.007731],
    ]
    assert_close(weigh(meta.ada_normal_hedge(bound), [1 / 3] * 3, losses), expected, 2e-6)


def test_ada_normal_hedge_check_values_with_confidences():
    learner, weights, played = meta.ada_normal_hedge(0.5), np.full(3, 1 / 3), []
    losses = [[0.5, 1, 0], [1, 0, 1], [0, 0, 1], [0.8, 0, 1], [1, 0.8, 1], [0.5, 1, 1]]
    awake = [[1, 1, 0], [1, 1, 1], [0, 1, 1], [1, 0.5, 1], [1, 1, 0], [1, 1, 1]]
    state, update = learner.init(weights), jax.jit(learner.update)
    for row, confidence in zip(np.array(losses), np.array(awake), strict=True):
        played.append(meta.among_awake(weights, confidence))
        weights, state = update(row, state, awake=confidence)
    expected = [
        [0.5, 0.5, 0],
        [0.481128, 0.150635, 0.368236],
        [0, 0.683099, 0.316901],
        [0.498824, 0.493636, 0.007540],
        [0.111982, 0.888018, 0],
        [0.058241, 0.941759, 0],
    ]
    assert_close(np.array(played), expected, 2e-6)


def test_scaled_hedge_matches_its_formula():
    losses = np.r_[LOSSES[:20], [[0, 0, 500, 0]], LOSSES[20:]]
    weights, variance, expected = PRIOR, np.zeros(4), []
    for row in losses.astype(float):
        instant = weights @ row - row
        cut = np.maximum(-instant / (4 * np.sqrt(variance)), 1) if variance.any() else 1
        variance = variance + instant**2
        weights = weights * np.exp(instant / np.sqrt(variance)) / cut
        expected.append(weights := weights / weights.sum())
    assert_close(weigh(meta.scaled_hedge(), PRIOR, losses), expected, 1e-4)


@pytest.mark.parametrize("name", SCALE_FREE)
@pytest.mark.parametrize("scale", [1e-30, 3.7, 1e30])
def test_defaults_ignore_the_scale_and_idle_rounds(name, scale):
    idle = np.full((5, 4), 0.3 * scale, np.float32)
    weights = weigh(LEARNERS[name], PRIOR, np.r_[idle, np.float32(scale) * LOSSES])
    assert_close(weights[:5], np.tile(PRIOR, (5, 1)))
    assert_close(weights[5:], weigh(LEARNERS[name], PRIOR, LOSSES), 1e-4)


@pytest.mark.parametrize("name", LEARNERS)
def test_dead_and_excluded_experts_get_nothing(name):
    learner = LEARNERS[name]
    state, update = learner.init([0.0, 0.2, 0.3, 0.5]), jax.jit(learner.update)
    for seed in range(6):
        weights, state = update(
            jnp.array([-9.0, -9, 1, 0]),
            state,
            arms=jnp.arange(4),
            key=seed,
            alive=jnp.array([True, False, True, True]),
        )
        assert_close(weights[:2], [0, 0], 0)
        assert_close(weights.sum(), 1)
    assert weights[3] > weights[2]


@pytest.mark.parametrize(
    ("alpha", "expected"),
    [(0.5, [0.716132, 0.210094, 0.073774]), (0.25, [0.795811, 0.148190, 0.056000])],
)
def test_gbpa_check_values(alpha, expected):
    learner = meta.gbpa(alpha, 0.5)
    weights, _ = learner.update([0.0, 2, 5], learner.init([1 / 3] * 3), arms=[0, 1, 2])
    assert_close(weights, expected, 1e-6)


@pytest.mark.parametrize("size", [2, 1000])
def test_tsallis_weights_match_scipy_for_a_traced_alpha(size):
    solve, prior = jax.jit(tsallis_weights), jnp.full(size, 1 / size)
    for alpha, scale in itertools.product([0.02, 0.25, 0.5, 0.9, 0.999, 1], [0, 0.01, 3, 1e6]):
        scores = scale * np.abs(normal(0, size))
        weights = solve(scores - scores.min(), prior, float(alpha), prior > 0)
        assert_close(weights, reference.tsallis_weights(scores.astype(float), alpha), 2e-5)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1.0])
def test_gbpa_stays_at_the_prior_without_losses(alpha):
    learner = meta.gbpa(alpha, 1.0)
    assert_close(learner.update([0.0], learner.init(PRIOR), arms=[1])[0], PRIOR)


@pytest.mark.parametrize(("alpha", "square"), [(0.5, 1), (1, np.log(4) / 4)])
def test_gbpa_with_a_bound_is_the_textbook_algorithm(alpha, square):
    learner, weights, totals = (meta.gbpa(alpha, loss_bound=10.0), np.full(4, 0.25), np.zeros(4))
    state, update = learner.init(weights), jax.jit(learner.update)
    for count, row in enumerate(LOSSES[:20], 1):
        arm = count % 4
        totals[arm] += (row[arm] / 20 + 0.5) / weights[arm]
        weights = reference.tsallis_weights(np.sqrt(square / count) * totals, alpha)
        actual, state = update(row[arm], state, arms=arm, baseline=123.0)
        assert_close(actual, weights)


@pytest.mark.parametrize("observed", [1, 2, 3, 4])
def test_loss_estimates_are_unbiased(observed):
    learner, losses, mean = meta.exp3(1.0), np.array([0.5, -1, 2, 0.25]), 0
    for played in range(4):
        choices = list(itertools.combinations(set(range(4)) - {played}, observed - 1))
        for others in choices:
            arms = [played, *others]
            _, state = learner.update(losses[arms], learner.init(PRIOR), arms=arms, baseline=0.1)
            mean += PRIOR[played] / len(choices) * state.loss_estimates
    assert_close(mean, losses - 0.1)


def test_the_estimate_uses_the_probability_of_the_draw():
    learner = meta.gbpa()  # Its floor makes that differ from the Tsallis weights.
    weights, state = learner.update([0.5], learner.init([0.25] * 4), arms=[1])
    assert_close(state.loss_estimates, [0, 2, 0, 0])
    _, state = learner.update([0.5], state, arms=[1])
    assert_close(state.loss_estimates[1], 2 + 0.5 / weights[1])


@pytest.mark.parametrize("name", sorted(set(LEARNERS) - set(FULL)))
def test_bandit_learners_find_the_best_arm(name):
    learner = LEARNERS[name]

    def pull(carry, key):
        arm_key, noise_key, own_key = jax.random.split(key, 3)
        arm = jax.random.choice(arm_key, 4, p=carry[0])
        loss = jnp.array([0.5, 0.4, 0.0, 0.6])[arm] + 0.5 * jax.random.normal(noise_key)
        return learner.update(loss, carry[1], arms=arm, key=own_key), arm

    prior = jnp.full(4, 0.25)
    arms = jax.lax.scan(
        pull, (prior, learner.init(prior)), jax.random.split(jax.random.key(0), 3000)
    )[1]
    assert np.mean(arms[-1000:] == 2) > 0.9
