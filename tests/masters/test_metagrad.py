import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import DOMAINS, assert_close, normal, play

import mgd_jax
from mgd_jax import domains, metagrad

# Steady growth slides the grid, and sets off resets while older experts are active.
GRADIENTS = ((normal(0, 40, 3) + 0.6) * np.geomspace(0.1, 40, 40)[:, None]).astype(np.float32)
VERSIONS = [{}, {"reset": False}, {"gradient_bound": 150.0}]


@pytest.mark.parametrize("diagonal", [False, True])
def test_check_values(diagonal):
    gradients = jnp.array([1, 1, 1, -1, 1, 1, -0.5, 1])
    points = play(metagrad(domains.box(), 1.0, diagonal=diagonal), jnp.zeros(()), gradients)[0]
    expected = [0, -0.148148, -0.320808, -0.131730, -0.267405, -0.395754, -0.329073, -0.449089]
    assert_close(points, expected, 1e-6)


@pytest.mark.parametrize("version", VERSIONS)
def test_the_diagonal_version_runs_each_coordinate_alone(version):
    upper = np.array([1.0, 0.2, 3.0])
    master = metagrad(domains.box(-0.7, upper), 2.0, diagonal=True, **version)
    expected = [
        reference.metagrad(
            column[:, None], top + 0.7, 2.0, lambda w, _, top=top: np.clip(w, -0.7, top), **version
        )
        for column, top in zip(GRADIENTS.T, upper, strict=True)
    ]
    assert_close(play(master, jnp.zeros(3), GRADIENTS)[0], np.hstack(expected))


@pytest.mark.parametrize(
    ("name", "version"),
    [("l1_ball", {}), ("box", {}), ("simplex", {}), *(("l2_ball", v) for v in VERSIONS)],
)
def test_the_full_version_projects_in_its_own_norm(name, version):
    start = DOMAINS[name].project(jnp.zeros(3))
    diameter, first = float(DOMAINS[name].diameter(start)), np.asarray(start, float)

    def project(offset, matrix):
        return reference.quadratic_minimum(first + offset, matrix, name) - first

    counted = GRADIENTS - (name == "simplex") * GRADIENTS.mean(axis=1, keepdims=True)
    expected = first + reference.metagrad(counted, diameter, 8.0, project, **version)
    assert_close(play(metagrad(DOMAINS[name], 8.0, **version), start, GRADIENTS)[0], expected, 2e-4)


def test_resets_change_the_points():
    with_resets, without = (
        reference.metagrad(GRADIENTS[:, :1], 2, 2.0, lambda w, _: np.clip(w, -1, 1), reset)
        for reset in (True, False)
    )
    assert np.abs(with_resets - without).max() > 1e-3


@pytest.mark.parametrize("diagonal", [False, True])
def test_weights_run_from_the_largest_rate_down(diagonal):
    master = metagrad(domains.box(), diagonal=diagonal)
    state = play(master, jnp.zeros(1), jnp.ones((2, 1)))[1]
    weights = jax.jit(mgd_jax.weights)(state)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), state)
    assert_close(jax.jit(mgd_jax.weights)(batch), np.tile(weights, (3, 1)))
    assert_close(weights, np.r_[2 / 3, 1 / 3, np.zeros(30)])
