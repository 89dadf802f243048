"""Derivatives of a run are right, the second ones too, or raise an error."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close
from jax.test_util import check_grads

import mgd_jax
from mgd_jax import best_in_hindsight, domains, experts, problems, regularizers, simulate
from mgd_jax._numerics import _solvers

BALL = domains.l2_ball()
FEATURES, TARGETS = (
    np.asarray(a, float) for a in problems.synthetic_regression(0, BALL, 50, 3).data
)


def lazy(beta, radius, rate, domain):
    return experts.lazy_omd(regularizers.hypentropy(beta), domain(radius), rate)


@pytest.mark.parametrize(
    "make",
    [
        lambda b, r, rate: lazy(b, r, rate, domains.l1_ball),
        lambda b, r, rate: mgd_jax.mgd(
            [lazy(b, r, None, domains.l2_ball), experts.ogd(domains.l2_ball(r), rate)]
        ),
        lambda b, r, rate: mgd_jax.mgd(
            experts.regularizer_grid(domains.simplex(), b * jnp.array([1, 4]), rate),
            mgd_jax.meta.hedge(r),
        ),
        lambda b, r, rate: mgd_jax.fmgd(
            experts.regularizer_grid(domains.l2_ball(r), b[None], rate), 0
        ),
        lambda b, r, rate: experts.agile_adagrad(domains.l2_ball(r), rate),
        lambda b, r, rate: experts.ons(domains.box(-r / 3, r / 3), rate, epsilon=b),
        lambda b, r, rate: mgd_jax.autotune(optax.sgd(1.0), rate * jnp.array([0.1, 1])),
    ],
    ids=["lazy", "squint", "hedge", "fmgd", "adagrad", "ons", "autotune"],
)
def test_gradients_match_finite_differences(make, float64):
    problem = problems.synthetic_regression(0, BALL, 25, 3)
    total = jax.jit(lambda *numbers: simulate(make(*numbers), problem).losses.sum())
    check_grads(total, tuple(jnp.array([0.3, 0.4, 0.2])), order=1, modes=["rev"], eps=1e-6)


def test_the_gradient_with_respect_to_an_even_start(float64):
    expert = lazy(0.3, 1.0, 0.2, lambda radius: domains.box(-radius, radius))
    problem = problems.synthetic_regression(0, BALL, 25, 3)
    total = jax.jit(
        lambda start: simulate(expert, dataclasses.replace(problem, start=start)).losses.sum()
    )
    check_grads(total, (jnp.full(3, 0.1),), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize("domain", [domains.l2_ball, domains.l1_ball, lambda r: domains.box(-r, r)])
def test_the_best_loss_is_differentiable_in_the_radius(domain, float64):
    def best(radius):
        return best_in_hindsight(problems.regression(FEATURES, TARGETS, domain(radius))).loss

    check_grads(best, (0.1,), order=1, modes=["rev"], eps=1e-4, rtol=1e-4)


def test_a_root_has_every_derivative(float64):
    def root(square):
        return _solvers.implicit(jnp.sqrt(square), lambda x: (x + square / x) / 2)

    derivative, factor = root, 1
    for order in range(4):
        derivative, factor = jax.grad(derivative), factor * (0.5 - order)
        assert_close(derivative(2.0), factor * 2 ** (-0.5 - order), 1e-12)


def own(domain):
    names = "project", "contains", "linear_minimizer"
    return types.SimpleNamespace(**{name: getattr(domain, name) for name in names})


SOLVERS = {
    "a ball in a diagonal norm": lambda s: experts.agile_adagrad(domains.l2_ball(0.4), s),
    "a simplex in a diagonal norm": lambda s: experts.agile_adagrad(domains.simplex(), s),
    "hypentropy on a ball": lambda s: lazy(s, s, 0.2, domains.l2_ball),
    "hypentropy on an l1 ball": lambda s: lazy(s, s, 0.2, domains.l1_ball),
    "a ball in a full norm": lambda s: experts.ons(domains.l2_ball(s / 3), 2.0, epsilon=s),
    "a simplex in a full norm": lambda s: experts.ons(domains.simplex(), 9 * s, epsilon=s),
    "tsallis weights": lambda s: mgd_jax.fmgd(
        [experts.lazy_adagrad(domains.box(), rate) for rate in (0.1, 1.0)],
        0,
        mgd_jax.meta.gbpa(s, s),
    ),
    "an own domain": lambda s: experts.agile_adagrad(own(domains.l2_ball(0.4)), s),
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_second_derivatives_match_finite_differences(solver, float64):
    problem = problems.synthetic_regression(0, BALL, 12, 4)

    def outcome(number):
        trace = simulate(SOLVERS[solver](number), problem)
        return mgd_jax.weights(trace.state)[0] if "weights" in solver else trace.losses.sum()

    first = jax.jacfwd if "own" in solver else jax.grad  # Its loop has no reverse mode.
    both = jax.jit(lambda x: jax.jvp(first(outcome), (x,), (1.0,)))
    (low, _), (_, second), (high, _) = map(both, (0.3 - 1e-6, 0.3, 0.3 + 1e-6))
    assert abs(second) > 1e-3
    assert_close(second, (high - low) / 2e-6, 0, 1e-5)


@pytest.mark.parametrize("level", [0, 3])
def test_a_largest_coordinate_has_a_derivative_however_xla_rounds(level, float64):
    problem = problems.synthetic_regression(0, domains.simplex(), 40, 3)

    def total(beta):
        return simulate(
            experts.lazy_omd(regularizers.hypentropy(beta), problem.domain), problem
        ).losses.sum()

    both = jax.jit(
        jax.value_and_grad(total), compiler_options={"xla_backend_optimization_level": level}
    )
    assert_close(both(0.3)[1], (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6, 0, 1e-5)


def test_reverse_mode_twice(float64):
    problem = problems.synthetic_regression(0, BALL, 12, 4)
    first = jax.grad(
        lambda s: simulate(SOLVERS["a ball in a diagonal norm"](s), problem).losses.sum()
    )
    both = jax.jit(jax.value_and_grad(first))
    assert_close(both(0.3)[1], (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6, 0, 1e-5)


def test_the_second_derivative_in_an_even_start(float64):
    expert = experts.lazy_omd(regularizers.hypentropy(0.3), domains.box(), 0.2)

    def moved(first):
        start = jnp.array([first, 0.1])
        return expert.update(jnp.ones(2), expert.init(start), start)[0][0]

    def plain(first):
        return 0.3 * jnp.sinh(jnp.arcsinh(first / 0.3) - 0.2)

    assert_close(jax.jit(jax.hessian(moved))(0.1), jax.hessian(plain)(0.1), 1e-9)


def in_a_scan(function):
    return jax.grad(jax.grad(lambda x: jax.lax.map(function, x[None]).sum()))


@pytest.mark.parametrize("twice", [jax.hessian, in_a_scan])
@pytest.mark.parametrize(
    "make",
    [
        lambda x: problems.regression([[1.0]], [3.0], domains.l2_ball(x)),
        lambda x: problems.regression([[1.0]] * 2, jnp.array([x, 0]), BALL),
        lambda x: problems.Problem(lambda w, y: (w - y) ** 2 + x * w**2, [1.0], 0.0, BALL),
    ],
    ids=["domain", "data", "loss"],
)
def test_hindsight_refuses_a_second_derivative(make, twice):
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(twice(lambda x: best_in_hindsight(make(x)).loss), 1.0)


def test_regret_has_a_second_derivative_in_the_rate():
    problem = problems.regression([[1.0]] * 2, [1.0] * 2, BALL)
    curvature = jax.hessian(
        lambda rate: mgd_jax.regret(simulate(optax.sgd(rate), problem), problem)[-1]
    )
    assert_close(curvature(0.1), 8)  # The second loss is (2·rate − 1)².
