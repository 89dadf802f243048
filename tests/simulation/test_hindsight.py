"""The best point in hindsight is right, or says how far off it may be."""

import dataclasses
import re
import types

import hindsight_cases as cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from helpers import BOUNDED, DOMAINS, assert_close, in_turn, normal
from scipy import optimize, special
from sklearn import datasets

import mgd_jax
from mgd_jax import best_in_hindsight, domains, problems, simulate
from mgd_jax._core import _programs

FREE = domains.unconstrained()
PROBLEM = problems.synthetic_regression(0, domains.l2_ball(), 50, 3)
FEATURES, TARGETS = (np.asarray(array, float) for array in PROBLEM.data)
YEARS = np.c_[np.ones(1000), np.random.default_rng(0).integers(2010, 2021, 1000)]
LOADS = 5000 + 2 * (YEARS[:, 1] - 2018) + normal(0, 1000)


def squared_error(features, targets, params):
    return np.sum((features @ np.asarray(params, float) - targets) ** 2)


def least_error(features, targets):
    return squared_error(features, targets, cases.least_squares(features, targets))


@pytest.mark.parametrize("kind", cases.KINDS)
def test_raw_columns_match_scipy(kind):
    for seed in range(12):
        features, targets = cases.raw_columns(seed)
        for share in (0.01, 0.5, 100.0):
            domain, exact = cases.optimum(kind, features, targets, share)
            best = best_in_hindsight(problems.regression(features, targets, domain))
            least = squared_error(features, targets, exact)
            assert domain.contains(best.params)
            assert_close(squared_error(features, targets, best.params), least, 0, 3e-4)
            assert abs(best.loss - least) <= min(best.gap, 3e-4 * least)


def test_a_year_beside_an_intercept_under_jit_and_vmap():
    def least(radius):
        return best_in_hindsight(problems.regression(YEARS, LOADS, domains.l2_ball(radius))).loss

    share = 500 / np.linalg.norm(cases.least_squares(YEARS, LOADS))
    cut = squared_error(YEARS, LOADS, cases.optimum("l2_ball", YEARS, LOADS, share)[1])
    found = jax.jit(jax.vmap(least))(jnp.array([1e4, 500.0]))
    assert_close(found, [least_error(YEARS, LOADS), cut], 0, 1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("curvature", [0.1, 1.0])
def test_at_the_edge_of_float32_it_is_right_or_says_how_far_off(seed, curvature, recwarn):
    features = np.c_[YEARS, YEARS[:, 1] ** 2]
    targets = curvature * (YEARS[:, 1] - 2015) ** 2 + normal(seed, 1000)
    best = best_in_hindsight(problems.regression(features, targets, FREE))
    errors = [float(re.search(r"may be (\S+) above", str(w.message))[1]) for w in recwarn]
    assert abs(best.loss - least_error(features, targets)) < 2 * max(
        errors, default=best.loss / 1000
    )


def test_many_forecasts_of_one_large_number():
    truth = 50_000 + 8000 * normal(0, 400, 1).astype(float)
    forecasts = truth + normal(1, 400, 6) @ normal(2, 6, 60) * 800 + 20 * normal(3, 400, 60)
    targets = truth[:, 0] + 900 * normal(4, 400)
    best = best_in_hindsight(problems.regression(forecasts, targets, FREE))
    assert_close(best.loss, least_error(forecasts, targets), 0, 1e-4)


def test_logistic_loss_on_raw_columns():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    features = np.c_[features, np.ones(len(labels))]
    scales = np.linalg.norm(features, axis=0)
    signed = features * (2 * labels - 1)[:, None] / scales
    exact = optimize.minimize(
        lambda w: (-special.log_expit(signed @ w).sum(), -special.expit(-signed @ w) @ signed),
        np.zeros(31),
        jac=True,
        bounds=optimize.Bounds(-5 * scales, 5 * scales),
        options={"ftol": 0, "gtol": 0, "maxcor": 50},
    )
    best = best_in_hindsight(problems.classification(features, labels, domains.box(-5.0, 5.0)))
    assert_close(best.loss, exact.fun, 0, 1e-4)


def test_dependent_columns_give_small_weights_and_no_warning():
    features = np.c_[np.ones(500), np.eye(5)[np.arange(500) % 5], 1e3 * normal(0, 500)]
    targets = features[:, 1] + features[:, 6] / 1e3 + normal(1, 500)
    best = best_in_hindsight(problems.regression(np.c_[features, 0 * targets], targets, FREE))
    assert_close(best.loss, least_error(features, targets), 0, 1e-5)
    assert np.abs(best.params).max() < 2


def test_a_least_loss_of_zero_gives_no_warning():
    exact = problems.regression(FEATURES, FEATURES @ [0.1, 20, -3], FREE)
    separable = problems.classification(FEATURES, FEATURES[:, 0] > 0, FREE)
    assert best_in_hindsight(exact).loss < 1e-8
    assert best_in_hindsight(separable).loss < 1e-8


def test_too_many_parameters_for_newton():
    scales = np.geomspace(1e-3, 1e3, 1100).astype(np.float32)
    centers = normal(0, 5, 1100)
    problem = problems.Problem(
        lambda w, c: jnp.sum((scales * w - c) ** 2), centers, 0 * scales, FREE
    )
    assert_close(best_in_hindsight(problem).loss, 5 * centers.var(axis=0).sum(), 0, 1e-4)


def test_an_own_domain_is_sure_of_an_optimum_inside():
    ball, names = domains.l2_ball(1e4), ("project", "contains", "linear_minimizer")
    own = types.SimpleNamespace(**{name: getattr(ball, name) for name in names})
    best = best_in_hindsight(problems.regression(YEARS, LOADS, own))
    assert_close(best.loss, least_error(YEARS, LOADS), 0, 1e-4)


def absolute_loss(params, example):
    return jnp.abs(example[0] @ params - example[1])


KINKED = problems.Problem(
    absolute_loss, (YEARS[:50], LOADS[:50]), jnp.zeros(2), domains.box(-1e4, 1e4)
)


def test_regret_warns_in_its_own_terms():
    trace = simulate(optax.sgd(1e-9), dataclasses.replace(KINKED, start=jnp.array([0, 2.478])))
    with pytest.warns(RuntimeWarning, match="final regret") as caught:
        final = mgd_jax.regret(trace, KINKED)[-1]
    said, error = map(
        float, re.search(r"of (\S+) may .* as (\S+),", str(caught[0].message)).groups()
    )
    assert_close(said, final, 0, 1e-5)
    line = np.abs(YEARS[:50] @ cases.least_squares(YEARS, LOADS) - LOADS[:50]).sum()
    assert trace.losses.sum() - line <= final + error
    assert caught[0].filename == __file__


def test_regret_warns_from_inside_a_sweep():
    def final_regret(rate):
        problem = dataclasses.replace(KINKED, domain=FREE)
        return mgd_jax.regret(simulate(optax.sgd(rate), problem), problem)[-1]

    def run():
        jax.block_until_ready(mgd_jax.sweep(final_regret, {"rate": [1e-9, 1e-8, 1e-7, 1e-6]}))
        jax.effects_barrier()

    with pytest.warns(RuntimeWarning, match="final regret of .* may be too low"):
        run()


def test_a_loss_with_no_minimum_warns():
    with pytest.warns(RuntimeWarning, match="best_in_hindsight stopped"):
        best_in_hindsight(problems.Problem(jnp.dot, FEATURES, jnp.ones(3), FREE))


def test_every_product_has_full_precision():
    """On an accelerator, the default keeps three digits."""
    own = dataclasses.replace(PROBLEM, loss=lambda w, example: (example[0] @ w - example[1]) ** 2)
    trace = simulate(optax.sgd(0.1), PROBLEM)

    def everything():
        moving = mgd_jax.dynamic_regret(trace, own, jnp.zeros((50, 3)))
        return mgd_jax.regret(trace, own), moving, simulate(optax.sgd(0.1), PROBLEM)

    found = _programs.equations(jax.make_jaxpr(everything)())
    precisions = {e.params["precision"] for e in found if e.primitive.name == "dot_general"}
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize(("name", "kind"), in_turn(DOMAINS, ["logistic", "squared"]))
def test_the_gap_bounds_the_error(name, kind):
    features = normal(0, 300, 5).astype(float) * [1, 1, 10, 0.1, 1] + 0.5
    targets = features @ [2, -1, 0.1, 5, 0] + 2 * normal(1, 300)
    signs = np.sign(targets)

    def total(w):
        if kind == "squared":
            return np.sum((features @ w - targets) ** 2), 2 * (features @ w - targets) @ features
        margins = signs * (features @ w)
        return -special.log_expit(margins).sum(), -(signs * special.expit(-margins)) @ features

    exact = reference.constrained_minimum(
        lambda w: total(w)[0] / 3e3, lambda w: total(w)[1] / 3e3, name, 5
    )
    make, labels = (
        (problems.regression, targets) if kind == "squared" else (problems.classification, signs)
    )
    best = best_in_hindsight(make(features, labels, DOMAINS[name]))
    assert DOMAINS[name].contains(best.params)
    assert abs(best.loss - total(exact)[0]) <= min(best.gap, 1e-5 * best.loss)
    assert best.gap < 1e-4 * best.loss if name in BOUNDED else best.gap == np.inf


def test_hindsight_on_unscaled_features():
    features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
    features = np.c_[features, np.ones(len(features))]
    best = best_in_hindsight(problems.regression(features, targets, domains.unconstrained()))
    assert_close(best.loss, np.linalg.lstsq(features, targets)[1][0], rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_hindsight_on_a_year_beside_an_intercept(seed):
    years = 2020 + normal(seed, 300).astype(float)
    features, targets = np.c_[years, np.ones(300)], years - 2020 + 0.1 * normal(9, 300)
    best = best_in_hindsight(problems.regression(features, targets, domains.unconstrained()))
    assert_close(best.loss, np.linalg.lstsq(features, targets)[1][0], rtol=1e-2)


def test_the_gap_still_holds_on_a_loss_with_kinks():
    def loss(params, example):
        return jnp.abs(example[0] @ params - example[1])

    rounds, size = FEATURES.shape
    exact = optimize.linprog(
        np.r_[np.zeros(size), np.ones(rounds)],
        np.block([[FEATURES, -np.eye(rounds)], [-FEATURES, -np.eye(rounds)]]),
        np.r_[TARGETS, -TARGETS],
        bounds=[(-1, 1)] * size + [(0, None)] * rounds,
    )
    with pytest.warns(RuntimeWarning, match="best_in_hindsight stopped"):
        best = best_in_hindsight(problems.Problem(loss, PROBLEM.data, jnp.zeros(3), domains.box()))
    assert -1e-4 <= best.loss - exact.fun <= best.gap < np.inf


def test_hindsight_warns_when_it_fails():
    problem = problems.Problem(lambda x, y: (x - y) ** 2, [1.0, np.nan], 0.0, domains.box())
    with pytest.warns(RuntimeWarning, match="best_in_hindsight stopped"):
        best_in_hindsight(problem)


def test_the_best_portfolio_rebalances(float64):
    """Cover's example: neither asset gains, yet half of each gains 9/8 every two days."""
    best = best_in_hindsight(problems.portfolio([[1, 2, 0.9], [1, 0.5, 0.9]] * 20))
    assert_close(best.params, [0.5, 0.5, 0], 1e-6)
    assert_close(jnp.exp(-best.loss), 1.125**20, 1e-9)
