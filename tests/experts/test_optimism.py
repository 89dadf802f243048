"""`optimistic_omd` and `sword`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, first_step, normal, step
from scipy import optimize, special
from stream import DISC, GRADIENTS, hard_streams, played

import mgd_jax
from mgd_jax import domains, experts, problems, regularizers, sword
from mgd_jax.masters.drifting import sword as sword_module

QUADRATIC, SIMPLEX = regularizers.quadratic(), domains.simplex()


def test_check_values_with_the_last_gradient():
    expected = [
        [0, 0],
        [-0.6, 0.8],
        [-0.729049, 0.684462],
        [-0.623305, 0.781979],
        [0.876240, 0.481875],
        [0.999615, 0.027744],
    ]
    assert_close(played(experts.optimistic_omd(QUADRATIC, DISC)), expected, 2e-6)


def test_regret_is_bounded_by_the_errors_of_the_hints():
    expert = experts.optimistic_omd(QUADRATIC, DISC)
    for gradients in hard_streams():
        regret = np.sum(gradients * played(expert, gradients)) + np.linalg.norm(gradients.sum(0))
        assert regret <= 2 * 2**0.5 * np.linalg.norm(np.diff(gradients, axis=0, prepend=0))


def test_a_hint_reaches_the_expert_through_a_master():
    entropy = experts.optimistic_omd(regularizers.negative_entropy(), SIMPLEX, 0.5)
    master, point, hints = mgd_jax.mgd([entropy]), jnp.full(2, 0.5), normal(0, 6, 2)
    state, advance = master.init(point), jax.jit(step, static_argnums=0)
    for gradient, total, hint in zip(GRADIENTS, GRADIENTS.cumsum(axis=0), hints, strict=True):
        point, state = advance(master, gradient, point, state, hint=hint)
        assert_close(point, special.softmax(-0.5 * (total + hint)))
    with pytest.raises(ValueError, match=r"hint has shapes \(3,\)"):
        entropy.update(point, entropy.init(point), point, hint=jnp.zeros(3))


def test_exact_hints_cost_nothing():
    expert, slope = experts.optimistic_omd(QUADRATIC, DISC), jnp.array([0.6, 0.8])
    point = step(expert, 0 * slope, 0 * slope, expert.init(0 * slope), hint=slope)[0]
    assert_close(point, -slope)


def test_optimistic_self_play_settles_where_gradient_descent_cycles():
    payoff = np.float32([[0, 1, -2], [-1, 0, 3], [2, -3, 0]])
    value = optimize.linprog([0, 0, 0], payoff.T, [0, 0, 0], [[1, 1, 1]], [1]).x

    def distance(player):
        def advance(pair, _):
            (x, own), (y, other) = pair
            return (step(player, payoff @ y, x, own), step(player, -x @ payoff, y, other)), x

        first = jnp.full(3, 1 / 3), player.init(jnp.full(3, 1 / 3))
        return np.abs(
            jax.lax.scan(advance, (first, first), length=2000)[1][-100:] - value[None]
        ).max()

    assert distance(experts.optimistic_omd(QUADRATIC, SIMPLEX)) < 1e-4
    assert distance(experts.optimistic_omd(QUADRATIC, SIMPLEX, 0.1)) < 1e-4
    assert distance(experts.ogd(SIMPLEX, 0.1)) > 0.1


def test_check_values_of_sword(monkeypatch):
    def three_rates(diameter, *_):
        return jnp.array([0.1, 0.2, 0.4]), jnp.ones(3)

    monkeypatch.setattr(sword_module, "_textbook_grid", three_rates)
    expected = [
        [0, 0, 0.333333, 0.333333, 0.333333],
        [-0.298650, 0.398200, 0.289940, 0.320716, 0.389344],
        [-0.411143, 0.462536, 0.268565, 0.312330, 0.419106],
        [-0.423150, 0.522715, 0.254822, 0.307866, 0.437312],
        [0.048447, 0.460246, 0.308517, 0.326050, 0.365433],
        [0.192270, 0.336473, 0.313727, 0.327719, 0.358554],
    ]
    assert_close(played(sword(DISC, 6, 1.0, 1 / 32), weighs=True), expected, 2e-6)


@pytest.mark.parametrize(("rounds", "smoothness"), [(6, 1 / 32), (10_000, 1.0), (10, 50.0)])
def test_swords_grid_is_the_published_one(rounds, smoothness):
    count = max(int(np.ceil(np.log2(rounds / (32 * smoothness**2)) / 2)) + 1, 1)
    rates = np.minimum(2.0 ** np.arange(count) * 2 / np.sqrt(8 * rounds), 1 / (8 * smoothness))
    master, start = sword(DISC, rounds, 1.0, smoothness), jnp.zeros(1)
    state = first_step(master, jnp.array([-1e-3]), start, start)[1]
    assert_close(state.anchors[mgd_jax.weights(state) > 0, 0], 1e-3 * rates, 0, 1e-5)


@pytest.mark.parametrize("constants", [(), (4.0, 2.0)])
def test_swords_regret_stops_growing_on_a_loss_that_stands_still(constants):
    target = jnp.array([0.3, -0.4])
    problem = problems.Problem(
        lambda x, _: jnp.sum((x - target) ** 2), np.zeros(2000), jnp.zeros(2), DISC
    )
    losses = mgd_jax.simulate(sword(DISC, 2000, *constants), problem).losses
    assert losses[1000:].sum() < 1e-3 * losses.sum() < 0.02
