import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from helpers import BOUNDED, DOMAINS, assert_close, normal

from mgd_jax import domains


@pytest.mark.parametrize(
    ("domain", "x", "expected"),
    [
        (domains.simplex(), [0.4, 0.3, -0.4, 0.5], [1 / 3, 0.23333, 0, 0.43333]),
        (domains.simplex(), [0.5, -0.2, 0.7], [0.4, 0, 0.6]),
        (domains.simplex(), [0, 0, 0, 0], [0.25] * 4),
        (domains.simplex(), [1e6, 1e6 + 0.5, -1e6], [0.25, 0.75, 0]),
        (domains.simplex(), [3e38, -3e38], [1, 0]),
        (domains.simplex(), [-np.inf, 0.2, 0.2], [0, 0.5, 0.5]),
        (domains.l2_ball(), [1e20, 0], [1, 0]),
        (domains.l2_ball(), [2e38, 2e38], [0.70711, 0.70711]),
        (domains.l2_ball(), [3e38, 3e38], [0.70711, 0.70711]),
        (domains.l2_ball(center=[1, 1]), [1, 4], [1, 2]),
        (domains.l1_ball(), [-1e20, 5], [-1, 0]),
        (domains.box([0, 1], [1, np.inf]), [2, 1e9], [1, 1e9]),
    ],
)
def test_known_projections(domain, x, expected):
    assert_close(domain.project(jnp.array(x)), expected)


@pytest.mark.parametrize("value", [0.0, 1e20])
def test_a_constant_is_projected_alike_under_jit(value):
    projected = jax.jit(lambda: domains.l2_ball(2.0).project(jnp.full(4, value)))()
    assert_close(projected, np.full(4, np.sign(value)))


def test_tiny_ball():
    projected = domains.l2_ball(1e-30).project(jnp.array([3e-25, 4e-25]))
    assert_close(projected, [6e-31, 8e-31], atol=0, rtol=1e-5)


def test_box_clips_each_leaf():
    tree = {"a": jnp.array([-3.0, 0.5]), "b": {"c": jnp.full((2, 2), 7.0)}}
    assert_close(domains.box().project(tree), [np.array([-1, 0.5]), 1])
    by_branch = domains.box({"a": 0.0, "b": 8.0}, 9.0)
    assert_close(by_branch.project(tree), [np.array([0, 0.5]), 8])


@pytest.mark.parametrize("name", DOMAINS)
def test_projection_matches_scipy_on_a_tree(name):
    for seed, scale in enumerate([0.05, 1, 5]):
        x = scale * normal(seed, 6)
        projected = DOMAINS[name].project({"a": x[:4].reshape(2, 2), "b": x[4:]})
        flat = np.concatenate([projected["a"].ravel(), projected["b"]])
        assert_close(flat, reference.quadratic_minimum(x, np.eye(6), name), 1e-4)
        assert DOMAINS[name].contains(projected)


@pytest.mark.parametrize("name", BOUNDED)
def test_weighted_projections_match_scipy(name):
    domain = DOMAINS[name]
    diagonal, full = jax.jit(domain.project_diagonal), jax.jit(domain.project_full)
    for seed in range(10):
        x, root = 2 * normal(seed, 6), normal(100 + seed, 6, 6)
        metric, near = root @ root.T + 0.05 * np.eye(6), domain.project(root[0])
        weights = np.exp(1.5 * root[1])
        assert_close(
            diagonal(x, weights), reference.quadratic_minimum(x, np.diag(weights), name), 1e-4
        )
        assert_close(full(x, metric, near), reference.quadratic_minimum(x, metric, name), 2e-4)


@pytest.mark.parametrize(
    "x",
    [
        normal(0, 20_000),
        1e-4 * normal(1, 20_000),
        np.r_[0.9, 1e-5 * normal(2, 19_999)],
        -np.geomspace(1e-12, 1, 20_000),
    ],
)
def test_long_vectors_land_on_the_simplex(x, float64):
    projected = domains.simplex().project(x.astype(np.float32))
    exact = optax.projections.projection_simplex(x.astype(np.float32).astype(float))
    assert projected.dtype == jnp.float32
    assert_close(projected, exact, 2e-7)
    assert abs(np.sum(projected, dtype=float) - 1) < 1e-5


@pytest.mark.parametrize("name", BOUNDED)
def test_linear_minimizer_beats_every_sampled_point(name):
    domain = DOMAINS[name]
    others = jax.vmap(domain.project)(10 * normal(0, 2000, 3))
    for gradient in [*normal(1, 4, 3), np.zeros(3), np.ones(3)]:
        best = domain.linear_minimizer(gradient)
        assert domain.contains(best)
        assert best @ gradient <= np.min(others @ gradient) + 1e-5


@pytest.mark.parametrize("name", BOUNDED)
def test_sizes_match_sampled_points(name):
    domain = DOMAINS[name]
    points = np.asarray(jax.vmap(domain.project)(10 * normal(0, 1500, 3)))
    distances = np.linalg.norm(points[:, None] - points[None], axis=-1)
    x = jnp.asarray(points[0])
    assert_close(domain.diameter(x), distances.max(), 0.01)
    assert_close(domain.max_distance(x), distances[0].max(), 0.01)
    assert_close(domain.extent(x), np.abs(points).max(), 0.01)


@pytest.mark.parametrize("name", BOUNDED)
def test_contains_refuses_points_outside(name):
    domain, far = DOMAINS[name], jnp.array([9.0, -9.0, 1.0])
    edge = domain.project(far)
    assert domain.contains(edge)
    assert not domain.contains(edge + 1e-3 * (far - edge))
    assert not domain.contains(edge.at[0].set(jnp.nan))


@pytest.mark.parametrize("name", DOMAINS)
def test_domains_are_immutable_and_not_callable(name):
    assert not callable(DOMAINS[name])
    with pytest.raises(dataclasses.FrozenInstanceError):
        DOMAINS[name].radius = 2


@pytest.mark.parametrize("radius", [1e-20, 1e-6, 1.0, 1e30])
def test_the_ball_projects_from_any_distance(radius):
    sizes = np.geomspace(1e-30, min(5e37, radius * 1e45), 200)
    points = jax.vmap(domains.l2_ball(radius).project)(
        np.outer(sizes, [0.6, -0.8]).astype(np.float32)
    )
    assert_close(points, np.outer(np.minimum(sizes, radius), [0.6, -0.8]), 0, 1e-6)
