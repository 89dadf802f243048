import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import BOUNDED, DOMAINS, assert_close, in_turn, normal
from jax.test_util import check_grads

from mgd_jax import domains, experts, regularizers, testing
from mgd_jax._numerics import _special

THETA = jnp.array([1.5, -0.5, 0.25, 2.0])
BUILT_IN = {
    "quadratic": regularizers.quadratic(),
    "entropy": regularizers.negative_entropy(),
    0.3: regularizers.hypentropy(0.3),
}


@jax.jit
def to_primal(regularizer, theta, domain):
    return regularizer.to_primal(theta, domain)


@pytest.mark.parametrize(
    ("regularizer", "domain", "scale", "expected"),
    [
        (regularizers.hypentropy(0.25), domains.simplex(), 1, [0.362215, 0, 0, 0.637785]),
        (
            regularizers.hypentropy(0.25),
            domains.l2_ball(),
            1,
            [0.510084, -0.127568, 0.061949, 0.848353],
        ),
        (
            regularizers.hypentropy(0.25),
            domains.l2_ball(),
            1000,
            [0.585505, -0.195095, 0.097539, 0.780774],
        ),
        (
            regularizers.negative_entropy(),
            domains.l2_ball(),
            1,
            [0.586670, 0.166436, 0.285627, 0.739279],
        ),
    ],
)
def test_check_values(regularizer, domain, scale, expected):
    assert_close(regularizer.to_primal(scale * THETA, domain), expected, 2e-6)


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize("beta", ["quadratic", "entropy", 1e-3, 0.03, 1.0, 50.0])
def test_projection_matches_scipy_up_to_huge_duals(name, beta):
    regularizer = BUILT_IN.get(beta) or regularizers.hypentropy(beta)
    draws = [
        scale * normal(seed, 5) for seed, scale in enumerate([0, 1e-3, 0.1, 1, 4, 10, 100, 1e6])
    ]
    for theta in [*draws, 1e6 + normal(9, 5), normal(10, 5) - 1e6]:
        point = to_primal(regularizer, theta, DOMAINS[name])
        assert_close(point, reference.to_primal(theta, beta, name), 1e-5)
        assert DOMAINS[name].contains(point)


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("beta", ["entropy", 0.3])
def test_projection_minimizes_the_objective_itself(name, beta):
    theta, slope = normal(3, 4).astype(float), reference.mirror_maps(beta)[0]

    def value(x):
        terms = x * np.log(x) if beta == "entropy" else x * slope(x) - np.hypot(x, beta)
        return terms.sum() - theta @ x

    best = reference.constrained_minimum(
        value, lambda x: slope(x) - theta, name, 4, beta == "entropy"
    )
    assert_close(to_primal(BUILT_IN[beta], theta, DOMAINS[name]), best, 1e-4)


def test_jit_cannot_mistake_one_kind_for_another():
    structures = list(map(jax.tree.structure, [*BUILT_IN.values(), *DOMAINS.values()]))
    assert all(structures.count(structure) == 1 for structure in structures)


def test_entropy_on_a_ball_with_no_room_for_it_is_nan():
    assert jnp.isnan(BUILT_IN["entropy"].to_primal(THETA, domains.l2_ball(1.0, -0.9))).all()


@pytest.mark.parametrize("beta", [1e-3, 4.0, 50.0])
@pytest.mark.parametrize("scale", [1e-5, 1e-2, 3])
def test_long_vectors_land_on_the_simplex(beta, scale):
    theta = scale * normal(0, 20_000)
    point = to_primal(regularizers.hypentropy(beta), theta, domains.simplex())
    assert np.abs(point - reference.to_primal(theta, beta, "simplex")).sum() < 1e-4
    assert domains.simplex().contains(point)


@pytest.mark.parametrize(("name", "beta"), in_turn(DOMAINS, BUILT_IN))
def test_passes_the_public_checks_on_a_tree(name, beta):
    like = {"a": jnp.zeros((2, 2)), "b": jnp.zeros(())}
    testing.check_regularizer(BUILT_IN[beta], DOMAINS[name], like, draws=3)


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize("beta", BUILT_IN)
def test_no_sort_and_no_hang(name, beta):
    assert " sort[" not in str(jax.make_jaxpr(to_primal)(BUILT_IN[beta], THETA, DOMAINS[name]))
    point = to_primal(BUILT_IN[beta], THETA.at[1].set(jnp.nan), DOMAINS[name])
    assert jnp.isnan(point).any()


@pytest.mark.parametrize(
    "make",
    [lambda _: domains.simplex(), domains.l2_ball, domains.l1_ball, lambda r: domains.box(-r, r)],
    ids=["simplex", "l2_ball", "l1_ball", "box"],
)
@pytest.mark.parametrize(
    "regularizer",
    [
        lambda _: regularizers.quadratic(),
        lambda _: regularizers.negative_entropy(),
        regularizers.hypentropy,
    ],
    ids=["quadratic", "entropy", "hypentropy"],
)
def test_derivatives_match_finite_differences(make, regularizer, float64):
    @jax.jit
    def project(theta, beta, radius):
        return regularizer(beta).to_primal(theta, make(radius))

    for scale in (0.05, 1.0):  # Inside, where there is an inside, and on the boundary.
        theta = scale * jnp.array([1.5, -0.5, 1.3, 2.0])
        check_grads(project, (theta, 0.3, 1.1), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize(
    ("ours", "exact"), [(_special.expm1, np.expm1), (_special.arcsinh, np.arcsinh)]
)
def test_the_special_functions_keep_their_precision(ours, exact):
    sizes = np.r_[
        np.geomspace(1e-30, 1e38 if exact is np.arcsinh else 88, 4000), np.linspace(0, 1, 4000)
    ]
    x = np.r_[sizes, -sizes].astype(np.float32)
    assert_close(ours(x), exact(x.astype(float)), 0, 4e-7)
    assert jax.grad(ours)(0.0) == 1


@pytest.mark.parametrize("largest", [1e-3, 0.3, 0.4, 5.0])
def test_a_long_start_has_its_anchor_whatever_its_size(largest):
    start = largest * np.linspace(-1, 0.1, 2000, dtype=np.float32)
    expert = experts.lazy_omd(regularizers.hypentropy(1.0), domains.unconstrained(), 0.5)
    moved = start + expert.update(np.ones_like(start), expert.init(start), start)[0]
    assert_close(moved, np.sinh(np.arcsinh(start.astype(float)) - 0.5), 1e-6, 1e-6)
