"""Extreme gradients and starts, with every default."""

import catalog
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOUNDED, DOMAINS, all_inside, assert_close, normal, play

import mgd_jax
from mgd_jax import domains, experts, meta, regularizers

GRADIENTS, START = normal(0, 200, 5) + 0.2 * normal(1, 1, 5), jnp.zeros(5)


def closed_forms(domain):
    return [experts.regularizer_grid(domain), experts.lazy_adagrad(domain)]


def iterations(domain):
    maps = regularizers.negative_entropy(), regularizers.hypentropy(0.1)
    agile = [experts.agile_omd(regularizer, domain) for regularizer in maps]
    agile.append(experts.optimistic_omd(regularizers.quadratic(), domain))
    return [*agile, experts.ogd(domain), experts.agile_adagrad(domain), experts.ons(domain)]


MASTERS = {
    "mgd": lambda domain: mgd_jax.mgd([closed_forms(domain), iterations(domain)]),
    "fmgd": lambda domain: mgd_jax.fmgd(closed_forms(domain), 0),
}
OTHERS = {
    "thompson": lambda domain: mgd_jax.fmgd(closed_forms(domain), 0, meta.thompson()),
    "metagrad": mgd_jax.metagrad,
    "diagonal": lambda domain: mgd_jax.metagrad(domain, diagonal=True),
    "ader": lambda domain: mgd_jax.ader(domain, 200),
    "sword": lambda domain: mgd_jax.sword(domain, 200),
    "cbce": lambda domain: mgd_jax.cbce(experts.ogd(domain)),
    "saol": lambda domain: mgd_jax.saol(experts.ogd(domain)),
}


@pytest.fixture(
    scope="module",
    params=[
        *((m, d) for m in MASTERS for d in BOUNDED),
        *((m, "box") for m in OTHERS),
        ("metagrad", "simplex"),
    ],
    ids=" on ".join,
)
def pair(request):
    master, name = request.param
    return (MASTERS | OTHERS)[master](DOMAINS[name]), DOMAINS[name]


@pytest.mark.parametrize("power", [-40, 40])
def test_the_scale_of_the_gradients_changes_nothing(pair, power):
    scaled = play(pair[0], START, np.float32(2.0**power) * GRADIENTS)[0]
    assert_close(scaled, play(pair[0], START, GRADIENTS)[0], 1e-3)


@pytest.mark.parametrize("where", [0, 50])
@pytest.mark.parametrize("size", [1e15, 1e30])
def test_one_huge_gradient_leaves_every_point_inside(pair, where, size):
    gradients = GRADIENTS.copy()
    gradients[where] *= size
    points, state = play(pair[0], START, gradients)
    assert all_inside(pair[1], points)
    assert domains.simplex().contains(mgd_jax.weights(state))


def test_a_nan_gradient_hangs_no_solver(pair):
    gradients = GRADIENTS.copy()
    gradients[50, 2] = np.nan
    points = play(pair[0], START, gradients)[0]
    assert all_inside(pair[1], points[:50])
    assert np.isnan(points[50:]).all()


@pytest.mark.parametrize("name", BOUNDED)
def test_one_huge_gradient_at_a_constant_rate(name):
    domain, gradients = DOMAINS[name], GRADIENTS.copy()
    gradients[50] *= 1e15
    entropy = regularizers.negative_entropy()
    parts = [
        experts.regularizer_grid(domain, learning_rate=0.1),
        experts.agile_omd(entropy, domain, 0.1),
    ]
    points, state = play(mgd_jax.mgd(parts), START, gradients)
    assert all_inside(domain, points)
    assert state.alive.all()


@pytest.mark.parametrize(
    "name", [n for n in catalog.FACTORIES if n not in ("autotune", "closed_form", "coin_betting")]
)
def test_a_start_on_the_wrong_vertex_is_left_behind(name):
    simplex, entropy = domains.simplex(), regularizers.negative_entropy()
    grid = experts.regularizer_grid(simplex)
    optimizer = catalog.build(
        name, domain=simplex, regularizer=entropy, experts=grid, expert=experts.ogd(simplex)
    )
    gradients = 0.3 * normal(0, 500, 5) - np.eye(5, dtype=np.float32)[3]
    assert play(optimizer, jnp.eye(5)[0], gradients)[0][-1, 3] > 0.9
