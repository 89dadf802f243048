import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, normal
from stream import hard_streams, played

from mgd_jax import domains, experts, problems, simulate


def test_check_values():
    expected = [
        [0, 0],
        [-0.3, 0.4],
        [-0.495, 0.585],
        [-0.606375, 0.736313],
        [-0.158524, 0.475571],
        [0.018583, 0.297320],
    ]
    assert_close(played(experts.coin_betting(1.0)), expected, 2e-6)


def test_the_bound_of_the_kt_bettor_holds_at_every_distance(float64):
    for stream in hard_streams(64):
        gradients = 0.999 * np.float64(stream)  # A wealth of 1e10 magnifies any rounding.
        rounds, norms = len(gradients), np.r_[0, np.geomspace(1e-3, 1e6, 30)]
        paid = np.sum(gradients * played(experts.coin_betting(1.0), gradients), dtype=float)
        bounds = norms * np.sqrt(rounds * np.log1p(24 * rounds**2 * norms**2)) + 1
        assert np.all(paid + norms * np.linalg.norm(gradients.sum(axis=0)) <= bounds)


def test_it_is_near_sgd_at_its_best_rate_at_every_distance():
    features, direction = normal(0, 3000, 5), normal(1, 5) / np.linalg.norm(normal(1, 5))

    @jax.jit
    def ratio(norm):
        data = features, norm * features @ direction + normal(2, 3000)
        problem = problems.Problem(
            lambda x, row: jnp.abs(row[0] @ x - row[1]), data, jnp.zeros(5), domains.unconstrained()
        )
        tuned = jax.vmap(lambda rate: simulate(optax.sgd(rate), problem).losses.sum())
        ours = simulate(experts.coin_betting(), problem).losses.sum()
        return ours / tuned(jnp.logspace(-5, 2, 29)).min()

    assert max(map(ratio, [0.1, 1.0, 10.0, 100.0, 1000.0])) < 1.5


@pytest.mark.parametrize("bound", [None, 1.0])
def test_it_stays_finite_on_a_linear_loss_and_comes_back(bound):
    gradients = np.repeat(np.float32([[3, 4], [-3, -4]]), [1000, 3000], axis=0)
    points = played(experts.coin_betting(bound), gradients)
    assert np.isfinite(points**2).all()
    assert points[999, 0] < -1e12 < 1e12 < points[-1, 0]


@pytest.mark.parametrize("scale", [1e-30, 3.7, 1e30])
def test_the_default_ignores_the_scale(scale):
    gradients, expert = normal(0, 200, 3) + 0.3, experts.coin_betting()
    assert_close(
        played(expert, np.float32(scale) * gradients), played(expert, gradients), 1e-4, 1e-4
    )


def test_one_outlier_does_not_undo_the_learning():
    features = normal(0, 4000, 5)
    targets = features @ np.full(5, 4.0) + normal(1, 4000) + 1e6 * (np.arange(4000) == 2000)
    problem = problems.regression(features, targets, domains.unconstrained())
    assert simulate(experts.coin_betting(), problem).losses[2001:].mean() < 1.3
