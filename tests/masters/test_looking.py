"""FMGD's default stays with an arm, and observes the others without playing them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, normal

import mgd_jax
from mgd_jax import domains, experts, family, fmgd, meta, problems, regularizers
from mgd_jax.masters.fmgd._staying import maximal_coupling

PLACES = family(
    lambda place: experts.closed_form(lambda start, _: 0 * start + place), place=[3.0, 2, 1, 0, 4]
)


def arms(master, gradients):
    problem = problems.Problem(lambda x, g: x * g, gradients, 0.0, domains.box(0, 4))
    return mgd_jax.simulate(master, problem, record=lambda _, state: state.arm).records


@pytest.mark.parametrize("refresh", [0.0, 0.3])
def test_staying_keeps_the_distribution_of_the_arm(refresh):
    old, new = np.random.default_rng(0).dirichlet(np.ones(5), 2).astype(np.float32)
    moves = np.array([maximal_coupling(arm, old, new, refresh) for arm in range(5)])
    assert_close(old @ moves, new)
    least = np.abs(new - old).sum() / 2  # No coupling changes the arm less often.
    assert_close(1 - old @ np.diag(moves), (1 - refresh) * least + refresh * (1 - old @ new))


def test_it_finds_the_best_arm_without_playing_the_worst():
    def run(seed):
        return arms(fmgd(PLACES, seed, num_observed=2), 1 + normal(0, 3000))

    played = np.asarray(mgd_jax.sweep(run, {"seed": range(20)}))
    assert np.mean(played[:, 1500:] == 3) > 0.95
    assert np.mean(played[:, 1500:] == 4) < 0.002


def test_only_a_default_learner_stays():
    def changes(learner, observed):
        return np.mean(
            np.diff(arms(fmgd(PLACES, 0, learner, num_observed=observed), np.zeros(2000))) != 0
        )

    assert changes(None, 2) == 0
    assert 0 < changes(None, 1) < 0.05
    for textbook in (meta.gbpa(learning_rate=0.1), meta.exp3(1e-9, loss_bound=1.0)):
        assert changes(textbook, 2) == pytest.approx(0.8, abs=0.04)


def test_a_traced_count_gives_the_same_rule():
    def final_weights(observed):
        master = fmgd(PLACES, 0, num_observed=observed)
        problem = problems.Problem(lambda x, g: x * g, normal(0, 20), 0.0, domains.box(0, 4))
        return mgd_jax.weights(mgd_jax.simulate(master, problem).state)

    assert_close(jax.vmap(final_weights)(jnp.array([1, 3])), [final_weights(1), final_weights(3)])


def test_observing_closes_most_of_the_gap_where_switching_is_costly():
    """Large targets and little noise, as in the LIBSVM regressions."""
    features = np.c_[np.ones(1500), normal(0, 1500, 6) + 1]
    problem = problems.regression(
        features, features @ np.arange(7.0) + normal(1, 1500), domains.l2_ball(30.0)
    )
    grid, least = experts.regularizer_grid(problem.domain), mgd_jax.best_in_hindsight(problem).loss

    def regret(observed, seed):
        return (
            mgd_jax.simulate(fmgd(grid, seed, num_observed=observed), problem).losses.sum() - least
        )

    one, two = mgd_jax.sweep(regret, {"observed": [1, 2], "seed": range(8)}).mean(axis=1)
    assert two < one / 2
    assert two < 3 * (mgd_jax.simulate(mgd_jax.mgd(grid), problem).losses.sum() - least)


def test_a_bad_start_does_not_shut_out_the_best_arm():
    grid = family(
        functools.partial(experts.lazy_omd, regularizers.quadratic(), domains.l2_ball()),
        learning_rate=[1e-6, 0.03],
    )

    def excess(seed):
        gradients = jax.random.normal(jax.random.key(seed), (10_000, 5)) + jnp.eye(5)[:1] / 2
        problem = problems.Problem(jnp.dot, gradients, jnp.zeros(5), domains.l2_ball())
        total = mgd_jax.simulate(fmgd(grid, seed, num_observed=2), problem).losses.sum()
        return total + jnp.linalg.norm(gradients.sum(axis=0))

    assert mgd_jax.sweep(excess, {"seed": range(40)}).max() < 1000  # The slow arm has 5,000.
