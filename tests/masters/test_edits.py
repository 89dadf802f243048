"""What happens when the caller changes the params between two updates."""

import catalog
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, first_step, normal, play, step

import mgd_jax
from mgd_jax import autotune, domains, experts, family, meta, mgd, problems

ADAMS = family(optax.adam, learning_rate=[1e-3, 1e-2, 1e-1])
FOLLOWERS = {
    "autotune": autotune(optax.adam(1.0)),
    "autotune, one rate": autotune([optax.adam(1.0), optax.rmsprop(1.0)], per_leaf=False),
    "mgd": mgd([ADAMS, optax.sgd(0.01)]),
    "mgd, sampling": mgd(ADAMS, key=0),
    "mgd, nested": mgd([mgd(ADAMS), autotune(optax.adam(1.0))]),
    "mgd, projected": mgd([experts.projected(adam, domains.box(-9.0, 9.0)) for adam in ADAMS]),
    "projected": experts.projected(optax.adam(0.01), domains.l2_ball(20.0)),
}
followers = pytest.mark.parametrize("optimizer", FOLLOWERS.values(), ids=FOLLOWERS)
TARGET = np.array([3.0, 0.5, -0.2], np.float32)


def descend(optimizer, edit, rounds=3000):
    """The points and the last state on ‖x − TARGET‖², with `edit(x, index)` after each step."""

    def advance(carry, index):
        point, state = step(optimizer, 2 * (carry[0] - TARGET), *carry)
        return (edit(point, index), state), edit(point, index)

    start = jnp.zeros(3)
    (_, state), points = jax.lax.scan(advance, (start, optimizer.init(start)), jnp.arange(rounds))
    return points, state


@followers
def test_params_loaded_after_init_stay(optimizer):
    zeros = jnp.zeros(2)
    assert_close(first_step(optimizer, zeros, zeros + 5, zeros)[0], [5, 5], 1e-6)


@followers
def test_a_run_goes_on_from_replaced_params(optimizer):
    points = descend(optimizer, lambda x, index: jnp.where(index == 100, x.at[0].set(-8), x), 102)[
        0
    ]
    assert points[99, 0] > 0
    assert points[101, 0] == pytest.approx(-8, abs=0.3)
    assert_close(points[101, 1:], points[100, 1:], 0.1)


@followers
def test_clipped_params_reach_the_constrained_optimum(optimizer):
    points = descend(optimizer, lambda x, _: x.clip(-1, 1))[0]
    assert_close(points[-100:].mean(axis=0), [1, 0.5, -0.2], 0.01)
    if optimizer is not FOLLOWERS["mgd, sampling"]:  # Its draws scatter with or without a clip.
        assert points[-100:].std(axis=0).max() < 0.02


@pytest.mark.parametrize(
    ("base", "domain"),  # Adam's metric would move its fixed point on any domain but a box.
    [(optax.adam, domains.box()), (optax.sgd, domains.l2_ball()), (optax.sgd, domains.simplex())],
)
def test_autotune_inside_a_projection_does_not_run_away(base, domain):
    points, state = descend(experts.projected(autotune(base(1.0)), domain), lambda x, _: x)
    assert_close(points[-1], domain.project(TARGET), 0.01)
    assert mgd_jax.learning_rate(state) < 1


@pytest.mark.parametrize("target", [20.0, np.linspace(5, 20, 10)], ids=["scalar", "vector"])
@pytest.mark.parametrize(
    "after", [optax.scale(0.9), optax.scale(0.2), optax.add_decayed_weights(-1e-4)]
)
def test_autotune_learns_under_an_edit_that_lies_along_its_displacement(after, target):
    start = jnp.zeros(np.shape(target))
    problem = problems.Problem(
        lambda x, _: jnp.mean((x - target) ** 2), np.zeros(500), start, domains.unconstrained()
    )
    trace = mgd_jax.simulate(optax.chain(autotune(optax.adam(1.0)), after), problem)
    assert_close(trace.params, target, 0.05)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize(
    "optimizer",
    [
        autotune(optax.sgd(1.0), [1e-4]),
        mgd(family(optax.sgd, learning_rate=[5e-5, 1.5e-4]), meta.hedge(1e-9)),
        experts.projected(optax.sgd(1e-4), domains.box(-9.0, 9.0)),
    ],
    ids=["autotune", "mgd", "projected"],
)
def test_rounding_to_half_precision_is_not_an_edit(optimizer, dtype):
    """Each step is far too short to change the params alone."""
    points = play(optimizer, jnp.full(2, 2, dtype), jnp.ones((5000, 2), dtype))[0]
    assert_close(points[-1], [1.5, 1.5], 0.01)
    zeros = jnp.zeros(2, dtype)
    assert_close(first_step(optimizer, zeros, zeros + 5, zeros)[0], [5, 5])


@pytest.mark.parametrize("key", [None, 0])
def test_rounding_does_not_pull_mgds_experts_together(key):
    gradients = normal(0, 2000, 50)
    state = play(mgd(ADAMS, key=key), jnp.zeros(50), gradients)[1]
    alone = [play(adam, jnp.zeros(50), gradients)[0][-1] for adam in ADAMS]
    assert_close(state.experts.members[0].point, np.array(alone), 1e-3)


@pytest.mark.parametrize("name", catalog.FACTORIES)
def test_an_optimizer_follows_edits_or_says_that_it_does_not(name):
    point = first_step(catalog.build(name), jnp.zeros(2), jnp.ones(2), jnp.zeros(2))[0]
    says = "ignores edits" in " ".join(catalog.FACTORIES[name].__doc__.split())
    assert_close(point, [0, 0] if says else [1, 1])


@pytest.mark.parametrize("name", ["autotune", "mgd"])
def test_complex_params_work_once_split(name):
    optimizer = optax.contrib.split_real_and_imaginary(FOLLOWERS[name])

    def advance(carry, _):
        return step(optimizer, carry[0] - (1 + 2j), *carry), None

    start = jnp.zeros(2, jnp.complex64)
    point = jax.lax.scan(advance, (start, optimizer.init(start)), length=500)[0][0]
    assert np.abs(point - (1 + 2j)).max() < 0.01


@pytest.mark.parametrize("scale", [0.1, 0.5, 2.0])
def test_a_scale_after_mgd_counts_as_one_inside_each_expert(scale):
    rates, gradients = np.array([1e-3, 1e-2, 1e-1]), normal(0, 100, 4) + 0.3
    chained = optax.chain(mgd_jax.mgd([optax.adam(r) for r in rates]), optax.scale(scale))
    inside = mgd_jax.mgd([optax.adam(scale * r) for r in rates])
    (points, state), (expected, plain) = (
        play(o, jnp.ones(4), gradients) for o in (chained, inside)
    )
    assert_close(mgd_jax.weights(state), mgd_jax.weights(plain), 1e-3)
    assert_close(points, expected, 1e-3)
