"""Experts that sleep, and losses that are not finite."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalog import LEARNERS
from helpers import assert_close, normal, weigh

from mgd_jax import meta

FULL = [name for name, made in LEARNERS.items() if not isinstance(made, meta.BanditLearner)]
BANDITS = sorted(set(LEARNERS) - set(FULL))
PRIOR, LOSSES = np.array([0.1, 0.2, 0.3, 0.4]), normal(0, 30, 4)
AWAKE = np.random.default_rng(0).choice([0, 0.3, 1, 1], (30, 4))
AWAKE[:2], AWAKE[:, 3] = 1, np.maximum(AWAKE[:, 3], 0.3)


@functools.partial(jax.jit, static_argnums=0)
def run(learner, losses, **masks):
    """The weights after each round."""

    def advance(state, row):
        return learner.update(row[0], state, arms=jnp.arange(4), key=0, **row[1])[::-1]

    return jax.lax.scan(advance, learner.init(PRIOR), (losses, masks))[1]


@pytest.mark.parametrize("name", FULL)
def test_a_sleeper_counts_as_having_lost_what_the_mixture_did(name, float64):
    learner = LEARNERS[name]
    weights = np.asarray(run(learner, LOSSES, awake=AWAKE))
    played = np.r_[[PRIOR], weights[:-1]] * AWAKE
    played = np.where(played.sum(1, keepdims=True) > 0, played, AWAKE)
    mixed = np.sum(played * LOSSES, 1, keepdims=True) / played.sum(1, keepdims=True)
    assert_close(weights, weigh(learner, PRIOR, AWAKE * LOSSES + (1 - AWAKE) * mixed), 1e-9)
    assert np.abs(weights - weigh(learner, PRIOR, LOSSES)).max() > 0.01


@pytest.mark.parametrize("name", FULL)
def test_absence_a_nan_and_sleep_are_one(name):
    learner, present = LEARNERS[name], AWAKE > 0
    asleep = run(learner, LOSSES, awake=present)
    for missing in (np.nan, -np.inf):
        assert_close(run(learner, np.where(present, LOSSES, missing)), asleep, 1e-6)
    absent = run(learner, np.where(present, LOSSES, np.inf), alive=present)
    weighty = np.sum(asleep * present, axis=1) > 0
    assert_close(absent[weighty], meta.among_awake(asleep, present)[weighty], 1e-6)


def test_absence_is_not_a_loss_of_zero():
    learner = meta.hedge(1.0)
    state = learner.init([0.5, 0.5])
    for _ in range(10):
        weights, state = learner.update([1.0, np.nan], state, alive=[True, False])
    assert_close(weights, [1, 0], 0)
    assert_close(learner.update([1.0, 3.0], state)[0], [0.880797, 0.119203])


def test_the_others_keep_their_order_when_a_far_leader_goes():
    learner = meta.hedge(1.0)
    state = learner.update([0.0, 500.0, 502.0], learner.init([1, 1, 1]))[1]
    weights = learner.update([0.0] * 3, state, alive=[False, True, True])[0]
    assert_close(weights, [0, 0.880797, 0.119203])


@pytest.mark.parametrize("name", LEARNERS)
def test_a_round_with_nobody_changes_nothing(name):
    learner, gap = LEARNERS[name], np.insert(LOSSES, 9, np.nan, axis=0)
    expected = run(learner, LOSSES, alive=np.isfinite(LOSSES))
    assert_close(
        run(learner, gap, alive=np.isfinite(gap)), np.insert(expected, 9, expected[8], 0), 1e-6
    )


@pytest.mark.parametrize("name", FULL)
@pytest.mark.parametrize("loss", [np.nan, np.inf])
def test_a_round_with_no_finite_loss_changes_nothing(name, loss):
    weights = run(LEARNERS[name], np.insert(LOSSES, 9, loss, axis=0))
    assert_close(np.delete(weights, 9, 0), run(LEARNERS[name], LOSSES), 1e-6)


@pytest.mark.parametrize("name", LEARNERS)
def test_an_infinite_loss_costs_only_that_expert(name):
    losses = LOSSES / 4 + np.array([-1, -0.5, 0.5, 0.5], np.float32)
    losses[9, 0] = np.inf
    weights = run(LEARNERS[name], losses)
    assert_close(weights.sum(axis=1), np.ones(30))
    assert weights[9, 0] == 0
    # A tuned rate hands expert 0 nearly everything again, and leaves the rest at their share.
    late = weights[9:].mean(axis=0) if name.endswith("tuned") else weights[-1]
    assert late[1] > late[2:].max()
    assert (weights[-1, 0] > 0) == name.startswith("fixed_share")


@pytest.mark.parametrize("name", BANDITS)
def test_an_arm_gains_nothing_by_nan_losses(name):
    losses = np.tile(np.array([np.nan, 0.5, 0.9, 0.9], np.float32), (30, 1))
    losses[:3, 0] = 0.9
    weights = run(LEARNERS[name], losses)
    assert np.isfinite(weights).all()
    assert weights[-1].argmax() == 1


@pytest.mark.parametrize("name", ["boa", "ml_poly"])
def test_a_late_expert_does_not_take_over_on_one_lucky_round(name):
    losses, awake = normal(0, 300, 4), np.ones((300, 4))
    awake[:-1, 0] = 0
    losses[-1] = [-1e-3, 0, 0, 0]
    weights = run(LEARNERS[name], losses, awake=awake)
    assert weights[-1, 0] < 0.2


def test_among_awake():
    assert_close(meta.among_awake([0.2, 0.2, 0.6], [1, 0.25, 0]), [0.8, 0.2, 0])
    assert_close(meta.among_awake([0, 0, 1], [True, True, False]), [0.5, 0.5, 0])
    assert np.isnan(meta.among_awake([0.5, 0.5], [0, 0])).all()
    assert np.isnan(jax.jit(meta.among_awake)(PRIOR, -PRIOR)).all()


@pytest.mark.parametrize("learner", [meta.hedge(1.0), meta.fixed_share(1.0, 0.0)])
def test_a_huge_loss_leaves_the_others_differences(learner):
    assert_close(learner.update([1e30, 1, 3], learner.init([1, 1, 1]))[0], [0, 0.880797, 0.119203])


@pytest.mark.parametrize("name", FULL)
def test_only_the_living_get_weight(name):
    losses, alive = (
        np.array([[np.inf, 1, 2, 3], [0, 1, 1, 1]]),
        np.array([[1, 1, 1, 1], [1, 0, 0, 0]]),
    )
    assert_close(run(LEARNERS[name], losses, alive=alive)[1], [1, 0, 0, 0])
