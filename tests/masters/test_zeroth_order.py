import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DOMAINS, all_inside, assert_close, in_turn, step
from stream import DISC, GRADIENTS, hard_streams

import mgd_jax
from mgd_jax import domains, experts, problems, simulate, testing, zeroth_order
from mgd_jax.masters.zeroth_order import _queries

DIRECTIONS = np.float32([[1, 0], [0, 1], [-0.6, 0.8], [0.8, 0.6], [0, -1], [0.6, -0.8]])
CHECK_VALUES = {
    1: [
        [-0.305, 0],
        [-0.305, -0.48421],
        [-0.164976, -0.670908],
        [-0.338088, -0.669475],
        [-0.338088, -0.115793],
    ],
    2: [[0.12, 0], [0.12, -0.1], [0.16176, -0.15568], [0.044, -0.244], [0.044, -0.1552]],
}


@pytest.mark.parametrize("points", [1, 2])
def test_check_values(points, monkeypatch):
    directions = iter(DIRECTIONS)
    monkeypatch.setattr(_queries, "_direction", lambda *_: jnp.asarray(next(directions)))
    optimizer = zeroth_order(optax.sgd(0.1), 0, DISC, radius=0.25, points=points)
    point, centers = jnp.zeros(2), []
    state = optimizer.init(point)
    if points == 1:  # The first round only makes the first query.
        point, state = step(optimizer, None, point, state, value=7.0)
    for target in GRADIENTS[:5]:
        loss = functools.partial(lambda x, target: jnp.sum((x - target) ** 2) / 2, target=target)
        point, state = step(optimizer, None, point, state, value=loss(point), value_fn=loss)
        centers.append(state.center)
    assert_close(np.array(centers), CHECK_VALUES[points], 2e-6)


@pytest.mark.parametrize("points", [1, 2])
def test_expected_regret_is_within_its_bound(points):
    rounds, bound = 4096, 4.0  # (3 + R/r)·G
    if points == 1:
        radius = (2 / bound) ** 0.5 * rounds**-0.25
        rate, most = radius / (2 * rounds**0.5), 2 * (2 * bound) ** 0.5 * rounds**0.75
    else:
        radius, rate, most = 1e-3, 1 / (2 * rounds**0.5), 2 * rounds**0.5 + bound * 1e-3 * rounds

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def total(key, gradients):
        optimizer = zeroth_order(optax.sgd(rate), key, DISC, radius=radius, points=points)
        problem = problems.Problem(jnp.vdot, gradients, jnp.zeros(2), DISC)
        return simulate(optimizer, problem).losses.sum()

    for gradients in hard_streams(rounds):
        assert total(jnp.arange(8), gradients).mean() + np.linalg.norm(gradients.sum(0)) <= most


@pytest.mark.parametrize(("name", "points"), [("simplex", 2), *in_turn(DOMAINS, [1, 2])])
def test_every_query_lies_in_the_domain_and_the_edge_is_reached(name, points):
    domain, slope = DOMAINS[name], jnp.array([-1.0, 0.2, 0.5])
    inner = optax.sgd(0.01) if name == "unconstrained" else experts.ogd(domain)
    optimizer = zeroth_order(inner, 0, points=points)

    def advance(carry, _):
        queries = []

        def loss(x):
            queries.append(x)
            return slope @ x + 3

        feedback = {"value": loss(carry[0])} if points == 1 else {"value_fn": loss}
        return step(optimizer, None, *carry, **feedback), jnp.stack(queries)

    start = domain.project(jnp.array([0.0, 0, 9]))
    (end, _), queries = jax.lax.scan(advance, (start, optimizer.init(start)), length=3000)
    assert queries.shape == (3000, points, 3)
    assert all_inside(domain, queries.reshape(-1, 3))
    assert name != "simplex" or queries.min() >= 0
    best = start - 10 * slope if name == "unconstrained" else domain.linear_minimizer(slope)
    # The noise of the estimates keeps the point about d/√T of the way from the best.
    assert slope @ (end - best) < (3 / 3000**0.5 if points == 2 else 0.25) * slope @ (start - best)


def test_two_values_do_nearly_as_well_as_the_gradient():
    def ratio(seed):
        problem, ogd = (
            problems.drifting_regression(seed, DISC, 5000, 8, stages=1),
            experts.ogd(DISC),
        )
        return (
            simulate(zeroth_order(ogd, seed), problem).losses.sum()
            / simulate(ogd, problem).losses.sum()
        )

    assert jax.jit(jax.vmap(ratio))(jnp.arange(4)).max() < 1.15


def on_the_host(x, target):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(
        lambda x, t: np.abs(np.asarray(x) - np.asarray(t)).sum(), shape, x, target
    )


def test_it_runs_a_master_in_simulate_on_a_loss_that_has_no_derivative():
    problem = problems.Problem(on_the_host, np.full((500, 2), 0.4, np.float32), jnp.zeros(2), DISC)
    master = mgd_jax.mgd(mgd_jax.family(experts.ogd, domain=DISC, learning_rate=[0.003, 0.03]))
    wrapped = optax.apply_if_finite(zeroth_order(experts.ogd(DISC), 0), 1000)
    for optimizer in (zeroth_order(master, 0), wrapped):
        # At a kink the point never rests, but steps to and fro.
        points = simulate(optimizer, problem, record=lambda x, _: x).records
        assert_close(points[-200:].mean(axis=0), [0.4, 0.4], 0.02)
    with pytest.raises(ValueError, match="callback"):
        simulate(mgd_jax.mgd([wrapped, master]), problem)


def test_on_a_half_bounded_box_the_edge_is_reached_beside_a_large_coordinate():
    target, orthant = jnp.array([0, 1, 1000.0]), domains.box(0, np.inf)
    problem = problems.Problem(
        lambda x, _: jnp.sum((x - target) ** 2), np.zeros(2000), jnp.ones(3), orthant
    )
    assert_close(
        simulate(zeroth_order(experts.ogd(orthant, 0.05), 0), problem).params, target, 0.05
    )


def test_value_fn_gets_the_extra_arguments_that_it_names():
    optimizer, start = zeroth_order(optax.sgd(1.0), 0), jnp.zeros(1)
    point = step(
        optimizer,
        None,
        start,
        optimizer.init(start),
        value_fn=lambda x, batch: batch * x[0],
        batch=2.0,
        other=0,
    )[0]
    assert_close(point, [-2])


@pytest.mark.parametrize("points", [1, 2])
def test_by_default_the_scale_and_the_offset_of_the_loss_do_not_matter(points, float64):
    def end(scale, offset):
        loss = lambda x, target: scale * jnp.sum((x - target) ** 2) + offset  # noqa: E731
        problem = problems.Problem(loss, np.float64(GRADIENTS).repeat(5, 0), jnp.zeros(2), DISC)
        return simulate(zeroth_order(experts.ogd(DISC), 0, points=points), problem).params

    assert_close(*jax.vmap(end)(jnp.array([1, 1e-3]), jnp.array([0, 5.0])), 1e-6)


def test_it_passes_the_public_checks_by_itself():
    testing.check_expert(zeroth_order(experts.ogd(DISC), 0), jnp.zeros(2), DISC, rounds=3)


def first_update(optimizer, **extra_args):
    return optimizer.update(None, optimizer.init(jnp.zeros(3)), jnp.zeros(3), **extra_args)


SGD = optax.sgd(0.1)
ERRORS = {
    "needs value_fn": lambda: first_update(zeroth_order(SGD, 0), value=1.0),
    "points=1 needs value,": lambda: first_update(zeroth_order(SGD, 0, points=1)),
    r"value_fn gives a loss of shape \(3,\)": lambda: first_update(
        zeroth_order(SGD, 0), value_fn=abs
    ),
    r"value gives a loss of shape": lambda: first_update(
        zeroth_order(SGD, 0, points=1), value=jnp.ones(3)
    ),
    "radius is 1.0, but": lambda: first_update(
        zeroth_order(SGD, 0, DISC, radius=lambda t: 1 / (t + 1))
    ),
    "points is 3": lambda: zeroth_order(SGD, 0, points=3),
    "radius is 0.5, but.*radius 0.408": lambda: jax.jit(
        zeroth_order(SGD, 0, domains.simplex(), radius=0.5).init
    )(jnp.zeros(3)),
    "different domains": lambda: zeroth_order(
        mgd_jax.mgd(mgd_jax.family(lambda r: experts.ogd(domains.l2_ball(r)), r=[1.0, 2.0])), 0
    ),
    "Put the master inside": lambda: first_update(
        mgd_jax.mgd([zeroth_order(SGD, 0, points=1), SGD])
    ),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()
