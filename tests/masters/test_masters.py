import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from helpers import DOMAINS, all_inside, assert_close, in_turn, normal, play, state_size, step

import mgd_jax
from mgd_jax import domains, experts, family, fmgd, meta, mgd, problems, regularizers
from mgd_jax._core._programs import equations

BALL, SIMPLEX = domains.l2_ball(), domains.simplex()
GRADIENTS, START = normal(0, 40, 4) + 0.3, jnp.full(4, 0.25)


def lazy(learning_rate):
    return experts.lazy_omd(regularizers.quadratic(), BALL, learning_rate)


def record_points(params, state):
    return params


@pytest.mark.parametrize(("name", "rate"), in_turn(["simplex", "l2_ball"], [None, 0.5]))
def test_mgd_is_algorithm_one(name, rate):
    domain, betas = DOMAINS[name], [0.03, 1.0]
    problem = problems.synthetic_regression(1, domain, 150, 4)
    features, targets, start = (np.asarray(a, float) for a in (*problem.data, problem.start))
    maps = [*betas, "quadratic"] + ["entropy"] * (name == "simplex")

    def expert_points(total):
        duals = [reference.mirror_maps(beta)[0](start) - 0.2 * total for beta in maps]
        return list(map(reference.to_primal, duals, maps, itertools.repeat(name)))

    master = mgd(experts.regularizer_grid(domain, betas, 0.2), meta.squint(rate, 2.0))
    played = mgd_jax.simulate(master, problem, record=record_points).records
    assert_close(
        played, reference.algorithm_one(features, targets, start, expert_points, rate, 2.0), 1e-4
    )


@pytest.mark.parametrize("observed", [1, 4])
def test_fmgd_is_algorithm_two(observed):
    rates = np.array([0.01, 0.1, 0.3, 1.0])
    grid = [lazy(rates[0]), family(lazy, learning_rate=rates[1:3]), lazy(rates[3])]
    master = fmgd(grid, 3, meta.gbpa(0.5, 0.4, loss_bound=5.0), num_observed=observed)
    point, state, advance = START, master.init(START), jax.jit(step, static_argnums=0)
    points, totals, weights, played = (np.tile(START, (4, 1)), np.zeros(4), np.full(4, 0.25), set())
    for gradient, total in zip(GRADIENTS, GRADIENTS.cumsum(axis=0), strict=True):
        arm, losses = int(state.arm), points @ gradient / 10 + 0.5
        assert_close(point, points[arm])
        totals += losses if observed == 4 else np.eye(4)[arm] * losses / weights
        weights = reference.tsallis_weights(0.4 * totals, 0.5)
        points = np.asarray(START) - rates[:, None] * total
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
        point, state = advance(master, gradient, point, state)
        assert_close(mgd_jax.weights(state), weights, 1e-4)
        played.add(arm)
    assert len(played) == 4


@pytest.mark.parametrize("observed", [1, 2, 3, 4])
def test_fmgds_estimates_are_unbiased(observed):
    places, prior, draws = (np.array([1.0, -2, 3, 0.5]), np.array([0.1, 0.2, 0.3, 0.4]), 20_000)
    grid = family(lambda place: experts.closed_form(lambda start, _: start + place), place=places)

    def estimates(key):
        master = fmgd(grid, key, meta.exp3(1e-9), prior=prior, num_observed=observed)
        return play(master, jnp.zeros(()), jnp.array([0.0, 1.0]))[1].meta_state.loss_estimates

    samples = np.asarray(jax.jit(jax.vmap(estimates))(jnp.arange(draws)), float)
    error = 4 * samples.std(axis=0) / np.sqrt(draws) + 1e-5
    assert np.all(np.abs(samples.mean(axis=0) - places) < error)
    assert np.all(np.count_nonzero(samples, axis=1) == observed)


@pytest.mark.parametrize("observed", [1, 3])
def test_fmgd_evaluates_only_the_observed_experts(observed):
    calls = []

    def counted(start, history):
        jax.debug.callback(lambda _: calls.append(None), history.rounds)
        return start

    grid = [experts.closed_form(counted) for _ in range(5)]
    jax.block_until_ready(play(fmgd(grid, 0, num_observed=observed), START, GRADIENTS))
    jax.effects_barrier()
    assert len(calls) == observed * len(GRADIENTS)


def test_sampling_plays_one_expert_in_proportion_to_the_weights():
    prior = np.array([0.2, 0.0, 0.5, 0.3])

    def first_step(key):
        master = mgd(family(optax.sgd, learning_rate=[1.0, 2, 3, 4]), prior=prior, key=key)
        return play(master, jnp.zeros(()), -jnp.ones(1))[0][0]

    points = np.asarray(jax.jit(jax.vmap(first_step))(jnp.arange(10_000)))
    shares = [np.mean(points == place) for place in (1, 2, 3, 4)]
    assert_close(np.array(shares), prior, 0.02)
    assert shares[1] == 0


@pytest.mark.parametrize("master", [lambda grid, key: mgd(grid, key=key), fmgd])
def test_every_form_of_key_gives_the_same_run(master):
    grid = family(lazy, learning_rate=[0.01, 0.1, 1.0])
    keys = [0, jax.random.PRNGKey(0), jax.random.key(0), 1]
    *same, other = (play(master(grid, key), START, GRADIENTS) for key in keys)
    chex.assert_trees_all_equal(*same)
    assert same[0][1].key_data.dtype == jnp.uint32
    assert not np.array_equal(same[0][0], other[0])


@pytest.mark.parametrize("master", [mgd, lambda grid: fmgd(grid, 0)])
@pytest.mark.parametrize("copies", [1, 3])
def test_identical_experts_give_that_experts_points(master, copies):
    expert = experts.lazy_omd(regularizers.hypentropy(0.1), SIMPLEX)
    points, state = play(master([expert] * copies), START, GRADIENTS)
    assert_close(points, play(expert, START, GRADIENTS)[0], 1e-6)
    assert_close(mgd_jax.weights(state).sum(), 1)


def forgetful_learner():
    """A user's learner, which knows nothing of dead experts."""

    def update(losses, totals, **unknown):
        return jax.nn.softmax(-(totals + losses)), totals + losses

    return meta.MetaLearner(jnp.zeros_like, update)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "master",
    [
        mgd,
        lambda grid: mgd(grid, key=0),
        lambda grid: mgd(grid, forgetful_learner()),
        # FMGD finds out only by drawing the expert, so keep that likely.
        lambda grid: fmgd(grid, 0, prior=[8, 1, 1]),
        lambda grid: fmgd(grid, 0, num_observed=2),
    ],
)
def test_an_expert_that_stops_being_finite_is_dropped_for_good(master, bad):
    def upsilon(start, history):  # It leads until it fails, and seems to recover.
        broken = (history.rounds >= 10) & (history.rounds < 30)
        return jnp.where(broken, bad, -jnp.ones_like(start) / 2)

    points, state = play(
        master([experts.closed_form(upsilon), lazy(0.01), lazy(0.02)]), START, GRADIENTS
    )
    assert all_inside(BALL, points)
    assert mgd_jax.weights(state)[0] == 0
    assert_close(mgd_jax.weights(state).sum(), 1)


@pytest.mark.parametrize("master", [mgd, lambda grid: fmgd(grid, 0)])
def test_with_no_expert_left_the_updates_are_not_finite(master):
    broken = experts.closed_form(lambda start, _: start * jnp.nan)
    assert jnp.isnan(play(master([broken, broken]), START, GRADIENTS)[0][-1]).all()


def test_a_family_is_the_list_of_its_members():
    rates, decays = [0.01, 0.1, 1.0], [0.5, 0.9, 0.8]
    together = family(optax.adam, learning_rate=rates, b1=decays, b2=0.9)
    apart = [optax.adam(rate, decay, 0.9) for rate, decay in zip(rates, decays, strict=True)]
    assert_close(
        play(mgd(together), START, GRADIENTS)[0], play(mgd(apart), START, GRADIENTS)[0], 1e-4
    )


def test_a_family_may_vary_the_domain():
    grid = family(lambda radius: experts.lazy_adagrad(domains.l1_ball(radius)), radius=[0.1, 0.5])
    points = play(fmgd(grid, 0, prior=[0, 1]), START, GRADIENTS)[0]
    assert_close(points, play(grid[1], START, GRADIENTS)[0])


def test_any_optimizers_mix_and_masters_nest():
    parts = [
        optax.lion(0.1),
        experts.ogd(BALL),
        optax.adamw(0.1, weight_decay=1.0),
        mgd([lazy(0.1), lazy(1.0)]),
    ]
    parts.append(optax.MultiSteps(optax.sgd(0.1), 2))
    prior = np.array([0.1, 0.2, 0.3, 0.25, 0.15])
    points, state = play(mgd(parts, meta.hedge(1e-12), prior=prior), START, GRADIENTS)
    alone = np.array([play(part, START, GRADIENTS)[0] for part in parts])
    assert_close(points, np.tensordot(prior, alone, 1))
    assert_close(mgd_jax.weights(state), prior)


def test_weights_are_found_inside_wrappers():
    master = mgd({"z": optax.sgd(0.1), "a": optax.sgd(1.0)}, prior=[1, 3])
    wrapped = optax.MultiSteps(optax.apply_if_finite(optax.chain(optax.clip(1.0), master), 2), 2)
    assert_close(mgd_jax.weights(wrapped.init(START)), [0.25, 0.75])


def test_labels_are_readable_and_distinct():
    rates = family(optax.sgd, learning_rate=[0.1, 1.0])
    grid = [rates, optax.adam(1.0), lazy(None), lazy(None), {"mine": lazy(1.0), "rate": rates}]
    assert mgd_jax.labels(grid) == [
        "sgd(learning_rate=0.1)",
        "sgd(learning_rate=1)",
        "expert 2",
        "lazy_omd(quadratic) #3",
        "lazy_omd(quadratic) #4",
        "mine",
        "rate(learning_rate=0.1)",
        "rate(learning_rate=1)",
    ]


def test_closed_forms_share_one_history():
    size = state_size(mgd(experts.regularizer_grid(SIMPLEX)), jnp.zeros(1000))
    assert size // 1000 == 10 + 3  # The points, the start and two sums.


def grid_of(size):
    return experts.regularizer_grid(SIMPLEX, np.geomspace(0.01, 10, size))


@pytest.mark.parametrize("master", [mgd, lambda grid: fmgd(grid, 0)])
def test_the_program_does_not_grow_with_a_family(master):
    def length(size):
        program = jax.make_jaxpr(lambda: play(master(grid_of(size)), START, GRADIENTS))()
        return len(list(equations(program)))

    assert length(10) == length(1000) > 100


@pytest.mark.parametrize("dimension", [4, 5000])
def test_fmgds_state_grows_by_a_few_scalars_an_expert(dimension):
    small, large = (state_size(fmgd(grid_of(size), 0), jnp.zeros(dimension)) for size in (10, 1000))
    assert (large - small) / 990 <= 13


def test_the_compiled_program_is_linear_in_the_leaves():
    """XLA copies a chain of sums over all leaves into each leaf's kernel."""

    def length(leaves):
        params, master = [jnp.zeros(3)] * leaves, mgd(optax.sgd(1.0))
        update = jax.jit(master.update).lower(params, master.init(params), params)
        return update.compile().as_text().count("\n")

    assert length(80) < 4.5 * length(20)


def test_lookahead_is_an_expert():
    lookahead = optax.lookahead(optax.sgd(0.1), 3, 0.5)
    alone = play(lookahead, optax.LookaheadParams.init_synced(START), GRADIENTS)[0].fast
    assert_close(
        play(mgd([lookahead, optax.chain(optax.scale(1.0), lookahead)]), START, GRADIENTS)[0], alone
    )
    master, loaded = mgd(lookahead), jnp.full(4, 5.0)
    carry = loaded, master.init(START)
    for _ in range(4):
        carry = step(master, jnp.zeros(4), *carry)
    assert_close(carry[0], loaded)


def test_a_tuple_is_shared_through_partial():
    def adam(learning_rate, betas):
        return optax.adam(learning_rate, *betas)

    shared = family(functools.partial(adam, betas=(0.8, 0.9)), learning_rate=[0.1, 0.2])
    expected = play(optax.adam(0.2, 0.8, 0.9), START, GRADIENTS)[0]
    assert_close(play(mgd(shared, prior=[0, 1]), START, GRADIENTS)[0], expected, 1e-4)


@pytest.mark.parametrize(
    ("domain", "params"),
    [
        (domains.box([-1.0, -2.0], 1.0), jnp.zeros(2)),
        (domains.box({"w": -1.0, "b": -2.0}, 1.0), {"w": jnp.zeros(2), "b": jnp.zeros(())}),
        (domains.l2_ball(1.0, {"w": jnp.ones(2)}), {"w": jnp.zeros(2)}),
    ],
)
def test_tree_map_params_with_a_domain_shaped_like_the_params(domain, params):
    master = mgd(
        [experts.ogd(domain), experts.regularizer_grid(domain), experts.lazy_adagrad(domain)]
    )
    state = jax.eval_shape(master.init, params)
    marked = optax.tree_map_params(master, lambda _: "mapped", state)
    assert set(jax.tree.leaves(marked.experts.start)) == {"mapped"}
