import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from helpers import BOUNDED, DOMAINS, all_inside, assert_close, normal, play

import mgd_jax
from mgd_jax import domains, experts, problems, regularizers, simulate, testing

GRADIENTS = normal(0, 12, 4)
START = np.array([0.1, 0.2, 0.3, 0.4], np.float32)  # Inside every domain.
REGULARIZERS = {
    "quadratic": regularizers.quadratic(),
    "entropy": regularizers.negative_entropy(),
    0.2: regularizers.hypentropy(0.2),
}


def hypentropy_divergence(x, y):
    bend = x * (np.arcsinh(x / 0.2) - np.arcsinh(y / 0.2))
    return np.sum(bend - np.hypot(x, 0.2) + np.hypot(y, 0.2))


def decaying(count):
    return 0.8 / (1 + count)


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("beta", REGULARIZERS)
def test_lazy_closed_form_equals_its_iterated_update(name, beta):
    dual, expected = reference.mirror_maps(beta)[0](START.astype(float)), []
    for gradient in GRADIENTS:
        dual = dual - 0.3 * gradient
        expected.append(reference.to_primal(dual, beta, name))
    expert = experts.lazy_omd(REGULARIZERS[beta], DOMAINS[name], 0.3)
    assert_close(play(expert, START, GRADIENTS)[0], expected)


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("beta", REGULARIZERS)
def test_agile_with_a_schedule_matches_the_reference(name, beta):
    points, to_dual = [START.astype(float)], reference.mirror_maps(beta)[0]
    for count, gradient in enumerate(GRADIENTS):
        points.append(
            reference.to_primal(to_dual(points[-1]) - decaying(count) * gradient, beta, name)
        )
    expert = experts.agile_omd(REGULARIZERS[beta], DOMAINS[name], decaying)
    assert_close(play(expert, START, GRADIENTS)[0], points[1:])


def test_a_lazy_schedule_multiplies_the_whole_sum():
    expert = experts.lazy_omd(regularizers.quadratic(), domains.unconstrained(), decaying)
    expected = START - decaying(np.arange(12))[:, None] * GRADIENTS.cumsum(axis=0)
    assert_close(play(expert, START, GRADIENTS)[0], expected)


@pytest.mark.parametrize(
    ("beta", "name", "start", "order", "square"),
    [
        ("quadratic", "l2_ball", 0.0, 2, 1.5**2 / 2),
        ("quadratic", "simplex", 0.25, 2, 0.75 / 2),
        ("entropy", "simplex", 0.25, np.inf, np.log(4)),
        (
            0.2,
            "simplex",
            0.25,
            np.inf,
            hypentropy_divergence(np.eye(4)[0], np.full(4, 0.25)) / (1 + 0.2 * 4),
        ),
        (
            0.2,
            "l2_ball",
            0.0,
            2,
            hypentropy_divergence(np.full(4, 0.75), np.zeros(4)) / np.hypot(1.5, 0.2),
        ),
    ],
)
def test_default_rate_is_the_root_of_rho_d_over_the_gradients(beta, name, start, order, square):
    start = np.full(4, start, np.float32)
    counted = GRADIENTS - (name == "simplex") * GRADIENTS.mean(axis=1, keepdims=True)
    rates = np.sqrt(square / np.cumsum(np.linalg.norm(counted, order, axis=1) ** 2))
    for factory in (experts.lazy_omd, experts.agile_omd):
        if factory is experts.agile_omd and (beta, name) == ("quadratic", "simplex"):
            rates /= 2
        default, given = (
            play(factory(REGULARIZERS[beta], DOMAINS[name], rate), start, GRADIENTS)[0]
            for rate in (None, jnp.asarray(rates).__getitem__)
        )
        assert_close(default, given)


@pytest.mark.parametrize("name", DOMAINS)
def test_adagrad_projects_in_its_own_norm(name):
    lazy, agile = [], [START]
    for count, gradient in enumerate(GRADIENTS, 1):
        gradient_sum, root = (
            GRADIENTS[:count].sum(axis=0),
            np.linalg.norm(GRADIENTS[:count], axis=0),
        )
        lazy.append(
            reference.quadratic_minimum(START - 0.7 * gradient_sum / root, np.diag(root), name)
        )
        agile.append(
            reference.quadratic_minimum(agile[-1] - 0.7 * gradient / root, np.diag(root), name)
        )
    assert_close(play(experts.lazy_adagrad(DOMAINS[name], 0.7), START, GRADIENTS)[0], lazy, 1e-4)
    assert_close(
        play(experts.agile_adagrad(DOMAINS[name], 0.7), START, GRADIENTS)[0], agile[1:], 1e-4
    )


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize("factory", [experts.lazy_adagrad, experts.agile_adagrad])
def test_adagrad_stays_inside_with_sparse_and_unscaled_gradients(name, factory):
    gradients = normal(1, 300, 4) * np.array([0, 1e-6, 1, 1e5], np.float32)
    assert all_inside(DOMAINS[name], play(factory(DOMAINS[name]), START, gradients)[0])


@pytest.mark.parametrize("name", DOMAINS)
def test_ons_matches_the_textbook(name):
    matrix, points = 0.5 * np.eye(4), [START]
    for gradient in GRADIENTS:
        matrix = matrix + np.outer(gradient, gradient)
        target = points[-1] - 3.0 * np.linalg.solve(matrix, gradient)
        points.append(reference.quadratic_minimum(target, matrix, name))
    expert = experts.ons(DOMAINS[name], 3.0, epsilon=0.5)
    assert_close(play(expert, START, GRADIENTS)[0], points[1:], 1e-4)


@pytest.mark.parametrize("given", [{}, {"learning_rate": 12.0}, {"epsilon": 16.0}])
def test_ons_defaults_are_the_textbook_tuning(given):
    gradients = 2 * GRADIENTS / np.linalg.norm(GRADIENTS, axis=1, keepdims=True)
    epsilon = 16.0 if given else 4 * 16.0  # G = 2, D = 3 and d = 4.
    tuned = experts.ons(DOMAINS["l2_ball"], 12.0, epsilon=epsilon)
    default = experts.ons(DOMAINS["l2_ball"], **given)
    assert_close(play(default, START, gradients)[0], play(tuned, START, gradients)[0])


@pytest.mark.parametrize("factory", [experts.ons, experts.ogd, experts.agile_adagrad])
def test_on_a_market_of_pure_noise_a_default_keeps_near_equal_shares(factory):
    relatives = np.exp(0.03 * normal(0, 8, 2000, 30))

    def total(optimizer):
        return jax.vmap(lambda r: simulate(optimizer, problems.portfolio(r)).losses.sum())(
            relatives
        )

    behind = total(factory(DOMAINS["simplex"])) - total(optax.set_to_zero())
    assert behind.mean() < 0.25


def test_projected_sgd_is_ogd():
    ball = DOMAINS["l2_ball"]
    projected = play(experts.projected(optax.sgd(0.5), ball), 9 * START, GRADIENTS)[0]
    assert_close(projected, play(experts.ogd(ball, 0.5), 9 * START, GRADIENTS)[0])


def test_closed_form_sees_the_history():
    def upsilon(start, history):
        norms = history.l2_norms.root() + 2 * history.max_norms.root()
        return start + history.gradient_sum / history.rounds + history.squared_gradient_sum / norms

    norms = np.linalg.norm(GRADIENTS) + 2 * np.linalg.norm(np.abs(GRADIENTS).max(axis=1))
    expected = START + GRADIENTS.mean(axis=0) + (GRADIENTS**2).sum(axis=0) / norms
    assert_close(play(experts.closed_form(upsilon), START, GRADIENTS)[0][-1], expected)


def test_unconstrained_lazy_descent_is_sgd():
    lazy = experts.lazy_omd(regularizers.quadratic(), domains.unconstrained(), 0.1)
    testing.check_closed_form(lazy, optax.sgd(0.1), {"w": jnp.ones(3)})


@pytest.mark.parametrize(
    "make",
    [
        lambda domain: experts.lazy_omd(regularizers.hypentropy(0.1), domain),
        lambda domain: experts.agile_omd(regularizers.negative_entropy(), domain),
        experts.lazy_adagrad,
        experts.ons,
    ],
)
@pytest.mark.parametrize("name", ["simplex", "l1_ball"])
def test_a_start_outside_acts_as_its_projection(make, name):
    expert, outside = make(DOMAINS[name]), jnp.array([2.0, 1.6, 0.0, 1.9])
    inside = DOMAINS[name].project(outside)
    assert_close(play(expert, outside, GRADIENTS)[0], play(expert, inside, GRADIENTS)[0])


def test_an_entropic_coordinate_comes_back_from_underflow():
    expert = experts.agile_omd(regularizers.negative_entropy(), domains.simplex(), 1.0)
    points = play(expert, jnp.array([0.5, 0.5]), jnp.array([[200.0, 0], [-200.0, 0]]))[0]
    assert_close(points, [[0, 1], [0.5, 0.5]])


def test_the_grid_is_the_papers():
    def names(powers, *others):
        return [
            f"lazy_omd({name})"
            for name in [*(f"hypentropy({2.0**p:.3g})" for p in powers), *others]
        ]

    on_simplex = experts.regularizer_grid(domains.simplex())
    assert mgd_jax.labels(on_simplex) == names(range(-5, 3), "quadratic", "negative_entropy")
    on_ball = experts.regularizer_grid(domains.l2_ball())
    assert mgd_jax.labels(on_ball) == names(range(-4, 4), "quadratic")
