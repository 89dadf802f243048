"""An optimum that jumps: `cbce`, `saol`, `ader`, switching costs and interval regret."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import all_inside, assert_close, normal, play
from stream import DISC, GRADIENTS, hard_streams, played

import mgd_jax
from mgd_jax import ader, cbce, domains, experts, family, meta, mgd, problems, regularizers, saol
from mgd_jax.experts.mirror_descent import scaled_ogd

SLOT = scaled_ogd(DISC, 2**0.5)
TEXTBOOK = {"saol": saol(SLOT, loss_bound=1.0), "cbce": cbce(SLOT, loss_bound=1.0)}
CHECK_VALUES = {
    "saol": [
        [0, 0, 1, 0, 0],
        [0, 0, 0.5, 0.5, 0],
        [-0.353553, 0.353553, 0.5, 0.5, 0],
        [0, 0, 1 / 3, 1 / 3, 1 / 3],
        [0.661519, 0.082690, 1 / 3, 1 / 3, 1 / 3],
        [0.344627, -0.024684, 0.327245, 0.327245, 0.345510],
    ],
    "cbce": [
        [0, 0, 1, 0, 0],
        [0, 0, 0.5, 0.5, 0],
        [-0.489535, 0.489535, 0.307692, 0.692308, 0],
        [0, 0, 1 / 3, 1 / 3, 1 / 3],
        [0.751726, 0.093966, 0.242424, 0.378788, 0.378788],
        [0.997445, -0.071441, 0, 0, 1],
    ],
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_check_values_of_the_rings(name):
    assert_close(played(TEXTBOOK[name], weighs=True)[:, :5], CHECK_VALUES[name], 2e-6)


@pytest.mark.parametrize(("name", "most"), [("saol", 3.8), ("cbce", 1.65)])
def test_regret_on_every_interval_grows_as_the_root_of_its_length(name, most):
    for gradients in hard_streams():
        paid = np.r_[0, np.sum(gradients * played(TEXTBOOK[name], gradients), axis=1).cumsum()]
        sums = np.r_[[[0, 0]], gradients.cumsum(axis=0)]
        first, last = np.triu_indices(len(paid), 1)
        regrets = paid[last] - paid[first] + np.linalg.norm(sums[last] - sums[first], axis=1)
        assert np.max(regrets / (2 * np.sqrt(last - first))) <= most


def ratios(optimizer, stages):
    def ratio(seed):
        problem = problems.drifting_regression(seed, DISC, 20_000, 10, noise=0.1, stages=stages)
        ours, plain = (mgd_jax.simulate(o, problem) for o in (optimizer, experts.ogd(DISC)))
        return ours.losses.sum() / plain.losses.sum()

    return jax.jit(lambda seeds: jax.lax.map(ratio, seeds))(jnp.arange(3))


@pytest.mark.parametrize(
    "optimizer",
    [cbce(experts.ogd(DISC)), saol(experts.ogd(DISC)), ader(DISC, 20_000)],
    ids=lambda optimizer: optimizer.traits.label,
)
def test_a_stationary_stream_costs_little_and_jumps_pay(optimizer):
    assert ratios(optimizer, 1).max() < 1.05
    assert ratios(optimizer, [15_000] + [500] * 10).max() < 0.8


@pytest.mark.parametrize("radius", [10.0, 100.0])
def test_a_stationary_stream_costs_cbce_little_in_a_domain_that_is_far_too_large(radius):
    @jax.jit
    def ratio(seed):
        ball = domains.l2_ball(radius)
        problem = problems.drifting_regression(seed, ball, 5000, 5, noise=0.05, stages=1)
        ours, plain = (
            mgd_jax.simulate(o, problem) for o in (cbce(experts.ogd(ball)), experts.ogd(ball))
        )
        return ours.losses.sum() / plain.losses.sum()

    assert np.mean([ratio(seed) for seed in range(4)]) < 1.15


def test_before_its_first_restart_a_ring_is_its_expert():
    expert, gradients = optax.adam(0.1), normal(0, 40, 3)
    ours, alone = (played(each, gradients) for each in (saol(expert, shortest=20), expert))
    assert_close(ours[:32], alone[:32], 1e-6)
    assert np.abs(ours[-1] - alone[-1]).max() > 1e-3


@pytest.mark.parametrize("master", [cbce, saol])
def test_a_ring_takes_a_master_of_closed_forms_and_any_units(master):
    simplex = domains.simplex()
    grid = [experts.lazy_omd(regularizers.negative_entropy(), simplex), experts.ogd(simplex)]
    optimizer = master(mgd(grid), shortest=8)
    gradients = normal(0, 200, 3) / 4 - np.eye(3, dtype=np.float32)[np.arange(200) // 150]
    points = play(optimizer, jnp.zeros(3), gradients)[0]
    assert all_inside(simplex, points)
    assert points[-1, 1] > 0.8
    assert_close(play(optimizer, jnp.zeros(3), 3.7 * gradients)[0], points, 1e-3)


def test_a_copy_that_stops_being_finite_is_left_out_until_it_restarts():
    expert = optax.sgd(lambda count: jnp.where(count < 20, 0.1, jnp.nan))
    points, state = play(cbce(expert, shortest=4), jnp.zeros(2), normal(0, 100, 2))
    assert np.isfinite(points).all()
    assert mgd_jax.weights(state)[-1] == 0


def test_check_values_of_scream():
    rate = meta.fixed_share(lambda count: jnp.sqrt(2 / (2 * 1.5 * 4 * (count + 1))), 0.0)
    grid = family(experts.ogd, domain=DISC, learning_rate=[0.25, 0.5, 1])
    expected = [
        [0, 0, 0.666667, 0.222222, 0.111111],
        [-0.233333, 0.311111, 0.666667, 0.222222, 0.111111],
        [-0.379190, 0.448134, 0.661279, 0.223631, 0.115090],
        [-0.449231, 0.546702, 0.650604, 0.226552, 0.122844],
        [-0.130244, 0.583365, 0.658979, 0.220025, 0.120996],
        [0.134990, 0.494178, 0.667536, 0.213515, 0.118949],
    ]
    scream = mgd(grid, rate, prior=[6, 2, 1], switching_cost=0.5)
    assert_close(played(scream, weighs=True), expected, 2e-6)
    # For T = 6, the rates double from 2/3 to past √13 times that.
    grid = family(experts.ogd, domain=DISC, learning_rate=np.array([2, 4, 8]) / 3)
    by_hand = played(mgd(grid, rate, prior=[6, 2, 1], switching_cost=0.5))
    assert_close(played(ader(DISC, len(GRADIENTS), 1.0, switching_cost=0.5)), by_hand)


def movement(points):
    return np.linalg.norm(np.diff(points, axis=0), axis=1).sum()


@pytest.mark.parametrize("block", [1, 3])
def test_charging_for_moves_lowers_the_total_cost(block):
    problem = problems.drifting_regression(0, DISC, 5000, 5, noise=0.1, stages=20)
    grid = family(experts.ogd, domain=DISC, learning_rate=np.logspace(-3, 0, 7))

    def cost(**charge):
        trace = mgd_jax.simulate(mgd(grid, block=block, **charge), problem, record=lambda x, _: x)
        return trace.losses.sum() + 10 * movement(trace.records)

    assert cost(switching_cost=10.0) < 0.8 * cost()


@pytest.mark.parametrize("rate", [0.02, 0.3])
def test_ogds_bound_with_switching_costs(rate):
    for gradients in hard_streams():
        points = played(experts.ogd(DISC, rate), gradients)
        sums = np.repeat(gradients.reshape(4, -1, 2).sum(axis=1), 64, axis=0)
        comparators = -sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-9)
        excess = np.sum(gradients * (points - comparators)) + 0.5 * movement(points)
        assert excess <= (4 + 4 * movement(comparators)) / (2 * rate) + rate * len(points)


def test_stages_hold_the_optimum_still_between_jumps():
    for stages, jumps in [(3, [2, 5]), ([7, 1, 2], [6, 7])]:
        optima = problems.drifting_regression(0, DISC, 10, 4, stages=stages).optima
        assert np.flatnonzero(np.diff(optima, axis=0).any(axis=1)).tolist() == jumps
        assert_close(np.linalg.norm(optima, axis=1), np.ones(10))


def test_interval_regret_is_against_each_windows_least_squares():
    problem = problems.drifting_regression(0, DISC, 130, 3, stages=4)
    problem = problems.regression(*problem.data, domains.box(-9.0, 9.0))
    trace = mgd_jax.simulate(optax.sgd(0.1), problem)
    windows = (np.float64(part[:120]).reshape(3, 40, -1) for part in problem.data)
    least = [np.linalg.lstsq(x, y)[1][0] for x, y in zip(*windows, strict=True)]
    expected = trace.losses[:120].reshape(3, 40).sum(axis=1) - np.array(least)
    two_runs = trace._replace(losses=jnp.stack([trace.losses, trace.losses + 1]))
    assert_close(mgd_jax.interval_regret(two_runs, problem, 40), [expected, expected + 40], 1e-3)
    with pytest.raises(ValueError, match="length is 131, but the problem has only 130"):
        mgd_jax.interval_regret(trace, problem, 131)


@pytest.mark.parametrize("make", [mgd_jax.ader, mgd_jax.sword])
def test_one_outlier_does_not_stop_the_tracking(make):
    ball = domains.l2_ball()
    problem, master = problems.drifting_regression(0, ball, 2000, 5, stages=10), make(ball, 2000)

    def weighted(point, example):
        return example[1] * problem.loss(point, example[0])

    def late_loss(outlier_round):
        data = problem.data, np.where(np.arange(2000) == outlier_round, 1e8, 1).astype(np.float32)
        with_outlier = problems.Problem(weighted, data, problem.start, ball)
        return mgd_jax.simulate(master, with_outlier).losses[1000:].sum()

    assert max(map(late_loss, [0, 1, 300])) < 1.1 * late_loss(-1)
