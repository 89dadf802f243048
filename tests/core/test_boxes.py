"""Every regularizer, expert and master on boxes with open, huge, uneven and fixed sides."""

from functools import partial

import catalog
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_inside, assert_close, normal, play
from scipy import optimize

from mgd_jax import domains, experts, metagrad, regularizers

INF = np.inf
# One box has every kind of side, so that each optimizer compiles once.
OPEN = domains.box(*np.float32([[0, -INF, -1e30, -1e-6, 0, 1], [INF, INF, 1e30, 1e-6, 1e6, 1]]))
UNEVEN = domains.box(*np.float32([[0, -1e15, -1, -1e-6, 0, 1], [1e3, 1e15, 2, 1e-6, 1e6, 1]]))
GRADIENTS = 0.3 * normal(0, 200, 6) - 1
REGULARIZERS = {
    "quadratic": regularizers.quadratic(),
    "entropy": regularizers.negative_entropy(),
    "hypentropy": regularizers.hypentropy(0.1),
    "p_norm(1.1)": regularizers.p_norm(1.1),
    "p_norm(3)": regularizers.p_norm(3.0),
    "separable": regularizers.separable(jnp.cosh),
}
ON_DOMAINS = [n for n in catalog.FACTORIES if n not in ("autotune", "closed_form", "coin_betting")]


@pytest.mark.parametrize("name", REGULARIZERS)
def test_a_projection_meets_the_conditions_of_optimality(name):
    phi, thetas = REGULARIZERS[name], normal(1, 20, 6) * np.float32([[0.01], [1]] * 10)
    project = jax.jit(jax.vmap(phi.to_primal, (0, None)))
    for box in (OPEN, UNEVEN):
        points = np.asarray(project(thetas, box))
        assert all_inside(box, points)
        pushes = np.asarray(thetas - jax.vmap(phi.to_dual)(points))
        # A coordinate that rounds to 0 has lost the precision of its dual.
        can_rise, can_fall = points < box.upper, points > box.lower
        is_seen = np.abs(points) > 1e-30
        assert pushes[can_rise & is_seen].max() < 1e-3
        assert pushes[can_fall & is_seen].min() > -1e-3


def test_a_p_norm_near_1_on_the_orthant():
    theta, phi = np.array([-1, -2, 0.1, -0.5]), regularizers.p_norm(1.1)
    found = optimize.minimize(
        lambda x: np.linalg.norm(x, 1.1) ** 2 / 2 - theta @ x, np.ones(4), bounds=[(0, None)] * 4
    )
    for scale in (1e-12, 1, 1e12):
        assert_close(phi.to_primal(scale * theta, domains.box(0, INF)) / scale, found.x, 1e-4)


@pytest.mark.parametrize("name", ON_DOMAINS)
@pytest.mark.parametrize(("box", "rate"), [(OPEN, 0.02), (UNEVEN, None)], ids=["open", "uneven"])
def test_an_optimizer_stays_inside_and_goes_downhill(name, box, rate):
    def build():
        parts = {"experts": experts.regularizer_grid(box, [1.0], learning_rate=rate)}
        parts |= {"expert": experts.ogd(box, rate), "epsilon": rate and 1.0}
        return catalog.build(name, domain=box, learning_rate=rate, **parts)

    if box is OPEN and name in ("ader", "sword", "metagrad"):
        with pytest.raises(ValueError, match="unbounded"):
            build()
        return
    points = play(build(), jnp.zeros(6), GRADIENTS)[0]
    assert all_inside(box, points)
    assert points[-1, 1] > 0.03


@pytest.mark.parametrize(
    "factory", [experts.lazy_adagrad, experts.agile_adagrad, partial(metagrad, diagonal=True)]
)
def test_a_diagonal_default_does_not_mind_the_units_of_a_side(factory):
    sides, gradients = np.float32([2**-20, 1, 2**20]), normal(0, 50, 3)
    uneven = play(factory(domains.box(-sides, sides)), jnp.zeros(3), gradients / sides)[0]
    assert_close(
        np.asarray(uneven) / sides, play(factory(domains.box()), jnp.zeros(3), gradients)[0]
    )


@pytest.mark.parametrize("factory", [experts.ogd, experts.lazy_adagrad, experts.ons])
def test_a_default_rate_on_a_huge_box_is_refused_as_on_an_open_one(factory):
    with pytest.raises(ValueError, match="needs the size of the domain"):
        factory(domains.box(-1e30, 1e30))
