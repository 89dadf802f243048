import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, in_turn, normal, play, state_size

import mgd_jax
from mgd_jax import autotune, domains, family, meta, mgd, problems

RATES = np.logspace(-4, 0, 9)
PROBLEM = problems.synthetic_regression(0, domains.unconstrained(), 60, 4)


def run(optimizer, problem=PROBLEM):
    return mgd_jax.simulate(optimizer, problem, record=lambda params, state: params)


@pytest.mark.parametrize(
    ("bases", "learner"),
    in_turn(
        [[optax.adam, optax.sgd], [optax.adam]], [meta.boa(), meta.squint(), meta.scaled_hedge()]
    ),
)
def test_it_is_mgd_over_the_same_family(bases, learner, float64):
    problem = problems.synthetic_regression(0, domains.unconstrained(), 60, 4)
    prior = np.tile(RATES**-0.25, len(bases))
    optimizers = [base(1.0) for base in bases]
    tuned = run(autotune(optimizers, RATES, meta=learner, prior=prior, exact=True), problem)
    plain = run(
        mgd([family(base, learning_rate=RATES) for base in bases], learner, prior=prior), problem
    )
    assert_close(tuned.records, plain.records, 1e-9)
    weights = mgd_jax.weights(plain.state)
    assert_close(mgd_jax.weights(tuned.state), weights, 1e-9)
    assert_close(
        mgd_jax.learning_rate(tuned.state), np.squeeze(weights.reshape(-1, 9) @ RATES), 1e-9
    )


def test_the_defaults_are_the_documented_ones():
    rates = np.logspace(-10, 2, 25)
    plain = mgd(
        family(optax.adam, learning_rate=rates),
        meta.scaled_hedge(),
        prior=1 / (1 + (rates / 0.005) ** 2),
    )
    assert_close(run(autotune(optax.adam(1.0), exact=True)).records, run(plain).records, 1e-4)


@pytest.mark.parametrize(("dtype", "copies"), [(jnp.float32, 1), (jnp.bfloat16, 2)])
def test_the_state_is_the_bases_and_one_copy_of_the_params(dtype, copies):
    params, base = [jnp.zeros(10_000, dtype), jnp.zeros(1000)], optax.adam(1.0)
    own, theirs = state_size(autotune(base), params), state_size(base, params)
    assert 0 < own - theirs - copies * 10_000 - 1000 < 10 * 25


def by_the_manual(base, start, gradient_at, rounds, edit):
    """The points of the rule as the manual gives it, for leaves that are never at rest."""

    def rms(vector):
        return np.sqrt(np.mean(vector**2))

    def average(old, new, share):
        return np.where(old == 0, new, old + share * (new - old))

    def clipped(old, new, most):
        return np.where(old == 0, new, np.minimum(new, most * old))

    points, anchors, state, path = start, start, base.init(start), []
    rates, mean_steps, squares, usual_norm = np.full(len(start), 0.003), 0.0, 0.0, 0.0
    for t in range(1, rounds + 1):
        gradients = gradient_at(points, t)
        updates, state = base.update(gradients, state, points)
        trail = 1 if t == 1 else 0.05 / (t - 1)
        anchors = [a + trail * (x - a) for x, a in zip(points, anchors, strict=True)]
        displacements = [x - a for x, a in zip(points, anchors, strict=True)]
        leaves = zip(gradients, displacements, rates, updates, strict=True)
        slopes = np.array([(t > 1) * np.vdot(g, d + eta * u / 1000) for g, d, eta, u in leaves])
        slopes = np.append(slopes, slopes.sum())
        steps, sizes = np.array(list(map(rms, updates))), np.array(list(map(rms, points)))
        norm = np.linalg.norm(np.concatenate(points))
        squares = average(squares, clipped(squares, slopes**2, 100**2), 1 / min(t, 100))
        usual_norm = average(usual_norm, norm, 1 / min(t, 100))
        mean_steps = average(mean_steps, clipped(mean_steps, steps, 100), 1 / t)

        scaled = slopes / np.sqrt(squares + 1e-300)
        z = np.clip(0.4 * scaled[:-1] + 0.6 * scaled[-1], -10, 10)
        q = np.minimum(steps / mean_steps, mean_steps / steps)
        limits = 0.0003 + sizes * (0.003 + 2 / t + max(1 - usual_norm / norm, 0) / 4)
        rates = np.where(z > 0, np.minimum(rates, limits / np.minimum(steps, mean_steps)), rates)
        ceilings = np.maximum(rates, limits / np.maximum(steps, mean_steps))
        new_rates = np.minimum(rates * np.exp(-0.3 * q * z / np.sqrt(t + 5)), ceilings)
        relative_changes = np.clip(new_rates / rates - 1, -0.008 - 2 / t, 0.008 + 2 / t)
        rates = new_rates
        moves = zip(
            relative_changes, displacements, np.minimum(rates, limits / steps), updates, strict=True
        )
        points = [
            edit(x + c * d + eta * u) for x, (c, d, eta, u) in zip(points, moves, strict=True)
        ]
        path.append(np.concatenate(points))
    return np.array(path)


@pytest.mark.parametrize("edit", [lambda x: x, lambda x: 0.999 * x.clip(-2, 2)])
def test_the_manual_gives_the_whole_rule(edit, float64):
    noise = normal(0, 151, 5).astype(float)
    noise[120] *= 1e4
    start, base = (
        [np.zeros(3), np.array([0.02, -0.01])],
        optax.adam(optax.linear_schedule(0.1, 1, 20)),
    )

    def gradient_at(points, t):
        return [points[0] - 3 + noise[t, :3], 5 * points[1] + noise[t, 3:]]

    tuned = autotune(base)
    points, state, update, path = start, tuned.init(start), jax.jit(tuned.update), []
    for t in range(1, 151):
        updates, state = update(gradient_at(points, t), state, points)
        points = list(map(edit, optax.apply_updates(points, updates)))
        path.append(np.concatenate(points))
    assert_close(np.array(path), by_the_manual(base, start, gradient_at, 150, edit), 1e-6)


@pytest.mark.parametrize("spike", [1e5, 1e9])
def test_sgd_goes_on_learning_its_rate_after_a_spike(spike):
    factors = np.where(np.arange(1000) == 5, spike, 1)
    problem = problems.Problem(
        lambda x, factor: factor * (x - 1) ** 2 / 100, factors, 0.1, domains.unconstrained()
    )
    assert_close(mgd_jax.simulate(autotune(optax.sgd(1.0)), problem).params, 1, 0.01)


@pytest.mark.parametrize("prior", [[1, 0, 0, 0, 0, 0, 1, 0], [1, 1, 0, 0, 0, 0, 1, 1], [1] * 8])
def test_a_round_with_no_evidence_leaves_a_lists_rates_at_the_priors(prior):
    grid, point = np.logspace(-3, 0, 4), jnp.ones(2)
    tuned = autotune([optax.adam(1.0), optax.sgd(1.0)], grid, prior=prior)
    state = tuned.update(point, tuned.init(point), point)[1]
    assert_close(
        mgd_jax.learning_rate(state), np.reshape(prior, (2, 4)) @ grid / sum(prior), 0, 1e-5
    )


def test_exact_scales_its_grid_by_the_first_gradient_and_not_by_decay():
    base = optax.chain(optax.add_decayed_weights(0.01), optax.sgd(1.0))
    gradients = 1e4 * (np.arange(11) == 10)[:, None] * np.ones(2, np.float32)
    assert_close(play(autotune(base, exact=True), jnp.ones(2), gradients)[0][-1], [1, 1], 0.01)


def test_steps_that_are_lost_to_rounding_raise_the_rate():
    problem = problems.Problem(
        lambda x, _: (x - 1.1e6) ** 2, np.zeros(3000), 1e6, domains.unconstrained()
    )
    assert_close(mgd_jax.simulate(autotune(optax.adam(1.0)), problem).params, 1.1e6, 0, 1e-3)


@pytest.mark.parametrize("scale", [1e-2, 1, 1e2, 1e4])
def test_sgd_learns_a_squared_loss_where_most_rates_diverge(scale):
    features = scale * normal(0, 2000, 5)
    problem = problems.regression(features, features @ normal(1, 5), domains.unconstrained())
    losses = mgd_jax.simulate(autotune(optax.sgd(1.0)), problem).losses
    assert losses.max() < 100 * np.max(problem.data[1] ** 2)
    assert losses[-200:].mean() < 0.01 * np.mean(problem.data[1] ** 2)


def test_large_gradients_scale_sgds_grid_down():
    tuned, gradients = autotune(optax.sgd(1.0)), 10 * normal(0, 30, 4)
    (small, before), (large, after) = (play(tuned, jnp.zeros(4), s * gradients) for s in (1, 2**20))
    assert_close(large, small, 0, 1e-4)
    assert_close(mgd_jax.learning_rate(after) * 2**20, mgd_jax.learning_rate(before), 0, 1e-4)


def test_an_optimizer_that_breaks_is_dropped():
    broken = optax.sgd(lambda count: jnp.where(count < 10, 1.0, jnp.nan))
    points, state = play(autotune([broken, optax.adam(1.0)]), jnp.zeros(4), normal(0, 30, 4))
    assert np.isfinite(points).all()
    assert mgd_jax.learning_rate(state)[0] == 0 < mgd_jax.learning_rate(state)[1]


def two_scales(optimizer, rounds=3000):
    """Two leaves, whose optima are a thousand times apart in size."""
    targets = {"far": 10 + normal(0, rounds, 6), "near": (10 + normal(1, rounds, 2)) / 1000}

    def loss(params, target):
        return optax.tree.norm(optax.tree.sub(params, target), squared=True)

    start = {"far": jnp.zeros(6), "near": jnp.zeros(2)}
    problem = problems.Problem(loss, targets, start, domains.unconstrained())
    return mgd_jax.simulate(optimizer, problem, record=lambda params, _: params["near"])


def test_each_leaf_finds_its_own_rate():
    trace = two_scales(autotune(optax.adam(1.0)))
    rates = mgd_jax.learning_rate(trace.state, trace.params)
    assert rates["far"] > 30 * rates["near"]
    assert_close(trace.params["far"], 10, 0, 0.1)
    shared = two_scales(autotune(optax.adam(1.0), per_leaf=False))
    errors = [np.abs(each.records[-500:] - 0.01).mean() for each in (trace, shared)]
    assert errors[0] < errors[1] / 3
    mean, weights = mgd_jax.learning_rate(trace.state), mgd_jax.weights(trace.state)
    assert (mean.shape, weights.shape) == ((), (25,))
    assert_close(mean, (6 * rates["far"] + 2 * rates["near"]) / 8, 0, 1e-5)
    assert_close(weights.sum(), 1)


def test_per_leaf_false_gives_one_rate():
    trace = two_scales(autotune(optax.adam(1.0), per_leaf=False))
    rates = mgd_jax.learning_rate(trace.state, trace.params)
    assert rates["far"] == rates["near"] == mgd_jax.learning_rate(trace.state)


def test_exact_leaves_are_independent_runs(float64):
    tuned, gradients = autotune(optax.adam(1.0), exact=True), [normal(0, 40, 3), normal(1, 40, 2)]
    start = [jnp.zeros(3), jnp.ones(2)]
    apart = [play(tuned, *leaf)[0] for leaf in zip(start, gradients, strict=True)]
    assert_close(play(tuned, start, gradients)[0], apart, 1e-9)


def test_rates_are_read_through_a_mask_and_from_a_batch_of_states():
    params = {"a": jnp.zeros(2), "b": jnp.zeros(3), "c": jnp.zeros(1)}
    masked = optax.masked(autotune([optax.adam(1.0)] * 2), {"a": True, "b": False, "c": True})
    gradients = {name: normal(0, 4, 9, leaf.size) for name, leaf in params.items()}
    states = jax.vmap(lambda own: play(masked, params, own)[1])(gradients)
    rates = mgd_jax.learning_rate(states, params)
    assert rates["b"] is None
    assert rates["a"].shape == (4, 2)
    assert_close(mgd_jax.learning_rate(states), (2 * rates["a"] + rates["c"]) / 3, 0, 1e-5)
    assert mgd_jax.weights(states).shape == (4, 50)


@pytest.mark.parametrize(
    "base",
    [
        optax.lion,
        optax.lamb,
        optax.adafactor,
        optax.contrib.muon,
        functools.partial(optax.adamw, weight_decay=0.5),
        functools.partial(optax.sgd, momentum=0.9),
    ],
)
def test_a_grid_of_one_rate_is_the_optimizer_at_that_rate(base):
    start = [jnp.ones((3, 2)), jnp.zeros(2)]
    gradients = [normal(0, 20, 3, 2), normal(1, 20, 2)]
    points = play(autotune(base(1.0), [0.03]), start, gradients)[0]
    assert_close(points, play(base(0.03), start, gradients)[0], 1e-5)


@pytest.mark.parametrize("per_leaf", [True, False])
def test_a_frozen_leaf_moves_only_while_adams_momentum_lasts(per_leaf):
    gradients = [normal(0, 600, 3) + 0.3, normal(1, 600, 2) + 0.1]
    gradients[1][200:] = 0
    tuned = autotune(optax.adam(1.0), np.logspace(-4, -1, 7), per_leaf=per_leaf)
    moving, frozen = play(tuned, [jnp.zeros(3), jnp.zeros(2)], gradients)[0]
    assert_close(frozen[400], frozen[-1], 0)
    assert np.abs(frozen[199] - frozen[-1]).max() < 0.1 * 10  # The top rate, for ten rounds.
    assert np.abs(moving[400] - moving[-1]).min() > 0.1


@pytest.mark.parametrize("end", [0.0, -5e-8])
def test_it_stops_with_its_schedule(end):
    tuned = autotune(optax.adam(lambda count: jnp.where(count < 30, 1 - count / 30, end)))
    points = run(tuned).records
    assert np.abs(points[30] - points[0]).max() > 0.01
    assert_close(points[-1], points[30], 1e-6)


def test_an_optimizer_that_starts_late_is_no_outlier():
    late = optax.sgd(lambda count: 1.0 * (count >= 100))
    targets = normal(0, 1500, 4) + 30 * (np.arange(1500) >= 300)[:, None]
    problem = problems.Problem(
        lambda x, target: jnp.mean((x - target) ** 2), targets, jnp.ones(4), domains.unconstrained()
    )
    assert_close(mgd_jax.simulate(autotune([optax.adam(1.0), late]), problem).params, 30, 2)


def test_a_base_may_call_a_loss_that_has_no_forward_derivative():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, slope: (2 * x * slope,))
    problem = problems.Problem(
        lambda x, target: square(x - target), np.ones(200), 0.0, domains.unconstrained()
    )
    search = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5))
    assert_close(mgd_jax.simulate(autotune(search), problem).params, 1, 0.05)


def test_an_expert_with_no_constraint_is_a_base():
    free = domains.unconstrained()
    assert_close(
        run(autotune(mgd_jax.experts.projected(optax.adam(1.0), free), exact=True)).records,
        run(autotune(optax.adam(1.0), exact=True)).records,
        1e-4,
    )


def test_sgd_does_not_explode_on_a_deep_network():
    """Large targets make the curvature grow as it learns."""
    features = jnp.asarray(normal(0, 400, 16, 10))
    targets = 150 + 50 * features[..., 0]

    def loss(layers, batch):
        hidden = jax.nn.relu(jax.nn.relu(batch[0] @ layers[0]) @ layers[1])
        return jnp.mean(((hidden @ layers[2])[:, 0] - batch[1]) ** 2)

    def losses(key):
        shapes, draw = [(10, 32), (32, 32), (32, 1)], jax.nn.initializers.lecun_normal()
        start = list(map(draw, jax.random.split(key, 3), shapes))
        problem = problems.Problem(loss, (features, targets), start, domains.unconstrained())
        return mgd_jax.simulate(autotune(optax.sgd(1.0, momentum=0.9)), problem).losses

    curves = jax.vmap(losses)(jax.random.split(jax.random.key(0), 40))
    assert np.all(curves.mean(axis=1) < 2 * curves[:, 0])
