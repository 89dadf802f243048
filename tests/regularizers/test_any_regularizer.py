"""`separable` and `p_norm`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import BOUNDED, DOMAINS, all_inside, assert_close, in_turn, normal, play
from jax.flatten_util import ravel_pytree

import mgd_jax
from mgd_jax import domains, experts, problems, regularizers, testing
from mgd_jax.regularizers import p_norm, separable

THETAS = np.concatenate([normal(i, 3, 6) * size for i, size in enumerate([0, 0.01, 1, 30, 1e4])])
SIMPLEX = DOMAINS["simplex"]


def hypentropy(x, beta=0.3):
    return x * jnp.arcsinh(x / beta) - jnp.sqrt(x**2 + beta**2)


def projections(regularizer, domain, thetas):
    return jax.jit(jax.vmap(lambda theta: regularizer.to_primal(theta, domain)))(thetas)


FORMULAS = {
    "entropy": (lambda x: x * jnp.log(x), regularizers.negative_entropy()),
    "hypentropy": (hypentropy, regularizers.hypentropy(0.3)),
}


@pytest.mark.parametrize(("name", "formula"), [("l1_ball", "entropy"), *in_turn(DOMAINS, FORMULAS)])
def test_a_formula_gives_the_built_in_regularizers_points(name, formula):
    function, built_in = FORMULAS[formula]
    thetas = THETAS if name in BOUNDED else THETAS[:9]
    ours, theirs = (projections(r, DOMAINS[name], thetas) for r in (separable(function), built_in))
    assert_close(ours, theirs, 2e-6, 1e-5)


@pytest.mark.parametrize("expert", [experts.lazy_omd, experts.agile_omd])
def test_mirror_descent_on_the_formula_gives_hypentropys_points(expert):
    maps = separable(hypentropy), regularizers.hypentropy(0.3)
    start, gradients = {"a": jnp.zeros(2), "b": 1.0}, {"a": normal(0, 99, 2), "b": normal(1, 99)}
    assert_close(*(play(expert(r, SIMPLEX, 0.3), start, gradients)[0] for r in maps), 1e-4)


def half_squared_norm(x, p):
    return np.linalg.norm(x, p) ** 2 / 2


def its_gradient(x, p):
    return np.sign(x) * abs(x) ** (p - 1) * max(np.linalg.norm(x, p), 1e-99) ** (2 - p)


@pytest.mark.parametrize("name", [name for name in DOMAINS if name != "l2_ball"])
def test_p_norm_matches_scipy(name):
    def project(p, theta):
        return p_norm(p).to_primal(theta, DOMAINS[name])

    orders, thetas = np.array([1.3, 1.6, 2, 3, 1.5]), normal(0, 5, 4) * np.c_[[3, 0.3, 1, 2, 0]]
    found = jax.jit(jax.vmap(project))(orders, thetas)
    for p, theta, point in zip(orders[:-1], thetas, found, strict=False):
        expected = reference.constrained_minimum(
            lambda x, p=p, theta=theta: half_squared_norm(x, p) - theta @ x,
            lambda x, p=p, theta=theta: its_gradient(x, p) - theta,
            name,
            4,
        )
        assert_close(point, expected, 2e-4)
    assert_close(found[-1], DOMAINS[name].project(jnp.zeros(4)), 1e-6)


@pytest.mark.parametrize(
    ("regularizer", "name"),
    [
        (separable(lambda x: x**4), "simplex"),
        (separable(lambda x: -jnp.log(1 - x**2)), "l2_ball"),
        (p_norm(1.5), "l1_ball"),
    ],
)
def test_they_pass_the_public_checks(regularizer, name):
    testing.check_regularizer(regularizer, DOMAINS[name], jnp.zeros(3), draws=3, tolerance=1e-3)


class Slab:
    def project(self, x):
        return jnp.clip(x, -0.5, 1.0)

    def contains(self, x):
        return jnp.all(x == self.project(x))

    def linear_minimizer(self, gradient):
        return jnp.where(gradient > 0, -0.5, 1.0)


@pytest.mark.parametrize("regularizer", [separable(hypentropy), p_norm(1.5)], ids=lambda r: r.label)
def test_they_project_on_a_users_domain(regularizer):
    theta = jnp.array([3.0, 0.4, -0.2])
    assert_close(
        regularizer.to_primal(theta, Slab()), regularizer.to_primal(theta, DOMAINS["box"]), 1e-4
    )


def burg(x, scale=1.0):
    return -scale * jnp.log(x)


@pytest.mark.parametrize("name", ["simplex", "l2_ball"])
def test_families_of_them_learn_at_their_default_rates_in_fmgd(name):
    domain, best = DOMAINS[name], DOMAINS[name].linear_minimizer(-jnp.eye(4)[2])

    def own(beta):
        return experts.lazy_omd(separable(functools.partial(hypentropy, beta=beta)), domain)

    grid = [
        mgd_jax.family(own, beta=[0.1, 1.0]),
        mgd_jax.family(lambda p: experts.lazy_omd(p_norm(p), SIMPLEX), p=[1.2, 2.0]),
    ][: 2 if name == "simplex" else 1]
    gradients = normal(0, 300, 4) / 2 - np.eye(4, dtype=np.float32)[2]
    points = play(mgd_jax.fmgd(grid, 0), jnp.zeros(4), gradients)[0]
    assert all_inside(domain, points)
    assert_close(points[-1], best, 0.2)


@pytest.mark.parametrize(
    ("function", "name"),
    [(burg, "simplex"), (lambda x: x**4, "l2_ball"), (lambda x: -jnp.log(1 - x**2), "l1_ball")],
)
def test_the_default_rate_copes_with_functions_that_are_flat_or_end(function, name):
    expert, gradients = experts.agile_omd(separable(function), DOMAINS[name]), -np.eye(3)[[2] * 200]
    points = play(expert, jnp.array([0.0, 0.0, 0.0]), np.float32(gradients))[0]
    assert points[-1, 2] > 0.8
    assert_close(play(expert, jnp.zeros(3), np.float32(1e-9 * gradients))[0], points, 1e-4)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda a: separable(functools.partial(hypentropy, beta=a - 1)), "simplex"),
        (lambda a: separable(functools.partial(hypentropy, beta=a - 1)), "l2_ball"),
        (p_norm, "l1_ball"),
        (p_norm, "box"),
    ],
)
def test_projections_have_derivatives(make, name, float64):
    start, unravel = ravel_pytree((1.4, jnp.array([3.0, 2.5, -0.4])))

    @jax.jit
    def probe(flat):
        number, theta = unravel(flat)
        return make(number).to_primal(theta, DOMAINS[name]) @ jnp.array([1.0, -2, 3])

    slopes = [(probe(start + step) - probe(start - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert_close(jax.jit(jax.grad(probe))(start), np.array(slopes), 1e-6)


@pytest.mark.parametrize(
    ("function", "theta", "radius", "expected"),
    [
        (lambda x: x**2 / 2, [1e4, 5e3, -2e3], 1e-4, [1e-4, 0, 0]),
        # The first slope nears 1, so λ nears 2, and the second slope is 0.5.
        (lambda x: jnp.sqrt(1 + x**2), [3, 2.5, -0.2], 1e4, [1e4 - 3**-0.5, 3**-0.5, 0]),
    ],
)
def test_the_constraint_is_met_where_the_multiplier_has_too_few_digits(
    function, theta, radius, expected
):
    assert_close(
        separable(function).to_primal(jnp.array(theta), domains.l1_ball(radius)), expected, 0, 1e-4
    )


@pytest.mark.parametrize(
    ("expert", "function", "radius"),
    [(experts.agile_omd, lambda x: abs(x) + x**2 / 2, 1.0), (experts.lazy_omd, jnp.cosh, 30.0)],
    ids=["a kink", "a steep edge"],
)
def test_an_inner_optimum_is_reached(expert, function, radius):
    target, ball = jnp.array([0.6, 0.3, -0.1]), domains.l2_ball(radius)
    problem = problems.Problem(
        lambda x, _: jnp.sum((x - target) ** 2), np.zeros(1000), jnp.zeros(3), ball
    )
    assert_close(mgd_jax.simulate(expert(separable(function), ball), problem).params, target, 0.01)


def test_a_projection_that_does_not_exist_is_nan():
    assert np.isnan(separable(burg).to_primal(jnp.ones(2), domains.box(-2.0, -1.0))).all()
    flat = separable(lambda x: jnp.sqrt(1 + x**2))
    assert np.isnan(flat.to_primal(jnp.array([2.0]), domains.unconstrained())).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (jnp.abs, "not strictly convex"),
        (lambda x: 2 * x, "not strictly convex"),
        (lambda x: x**3, "not strictly convex.*jnp.where"),
        (jnp.cos, "not strictly convex"),
        (lambda x: jax.nn.relu(x) ** 2, "slope is -?0 at"),
        (lambda x: jnp.where(abs(x) < 1, x**2, 2 * abs(x) - 1), "not strictly convex"),
        (lambda x: jnp.log(-(x**2)), "finite at none"),
        (lambda x: np.exp(x), "cannot be traced"),
        (lambda x: jnp.stack([x, x]), "not one float"),
    ],
)
def test_a_function_that_will_not_do_is_named(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        separable(function)


def test_functions_that_are_flat_only_by_rounding_are_accepted():
    for function in (jax.nn.softplus, lambda x: jnp.logaddexp(x, -x), lambda x: x**10, jnp.cosh):
        assert separable(function).divergence(jnp.ones(1), jnp.zeros(1)) > 0
