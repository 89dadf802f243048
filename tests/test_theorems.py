"""The regret bounds, on streams made to break them."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_inside, assert_close, normal, play, step
from hypothesis import given, settings
from hypothesis import strategies as st

import mgd_jax
from mgd_jax import bounds, domains, experts, family, meta, problems, regularizers

T, SIZE = 4000, 4
BALL, SIMPLEX = domains.l2_ball(), domains.simplex()
UNIFORM = jnp.full(SIZE, 1 / SIZE)
STREAMS = ["random", "alternating", "breaks the leader", "adaptive"]
SEEDS = st.integers(0, 2**31 - 1)
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def adversary(stream, key, index, point):
    """A vector in [−1, 1]⁴, in which one coordinate is the best in the long run."""
    axes, sign = jnp.arange(SIZE), 1 - 2 * (index % 2)
    favourite = axes == jax.random.randint(key, (), 0, SIZE)
    noise = jax.random.rademacher(jax.random.fold_in(key, index), (SIZE,), float)
    options = [
        0.6 * noise + jnp.where(favourite, -0.4, 0.4),
        jnp.where(favourite, -0.6, sign * (1.0 - 2 * (axes % 2))),
        jnp.array([sign, -sign, 1, 1]) * jnp.where(index == 0, 0.5, 1),
        jnp.where(axes == jnp.argmax(point), 1.0, -1.0),
    ]
    return jnp.stack(options)[stream]


def against(stream, seed, first, advance):
    """Plays `advance(vector, carry, key) -> carry`, where a carry starts with the point."""
    key = jax.random.key(seed)

    def one_round(carry, index):
        vector = adversary(stream, key, index, carry[0])
        return advance(vector, carry, jax.random.fold_in(key, T + index)), (vector, carry[0])

    return jax.lax.scan(one_round, first, jnp.arange(T))[1]


@functools.partial(jax.jit, static_argnums=0)
def learner_regrets(learner, stream, seed):
    """Each round's ⟨p, ℓ⟩ − ℓ for losses in [0, 1], and the weights."""

    def advance(vector, carry, key):
        losses = (vector + 1) / 2
        if not isinstance(learner, meta.BanditLearner):
            return learner.update(losses, carry[1])
        arm = jax.random.choice(key, SIZE, p=carry[0])
        return learner.update(losses[arm], carry[1], arms=arm)

    vectors, weights = against(stream, seed, (UNIFORM, learner.init(UNIFORM)), advance)
    return (jnp.vecdot(weights, vectors)[:, None] - vectors) / 2, weights


def gradients_and_points(optimizer, domain, stream, seed):
    start = domain.project(jnp.zeros(SIZE))
    first = start, optimizer.init(start)
    return against(stream, seed, first, lambda g, carry, _: step(optimizer, g, *carry))


def linear_regret(domain, gradients, points):
    total = gradients.sum(axis=0)
    return jnp.vdot(gradients, points) - total @ domain.linear_minimizer(total)


TUNED = {
    "hedge": (meta.hedge, bounds.hedge),
    "squint": (meta.squint, bounds.squint),
    "gbpa": (functools.partial(meta.gbpa, 0.5), bounds.gbpa),
    "gbpa, α = ¼": (functools.partial(meta.gbpa, 0.25), functools.partial(bounds.gbpa, alpha=0.25)),
    "exp3": (meta.exp3, bounds.exp3),
}


@functools.cache
def tuned(name):
    factory, bound = TUNED[name]
    return factory(bound(T, SIZE).learning_rate), bound(T, SIZE).regret


@pytest.mark.parametrize("name", TUNED)
@pytest.mark.parametrize("stream", range(4), ids=STREAMS)
@quick
@given(seed=SEEDS)
def test_meta_learners_meet_their_bounds(name, stream, seed):
    learner, bound = tuned(name)
    draws = 4 if isinstance(learner, meta.BanditLearner) else 1  # Theirs is in expectation.
    runs = [learner_regrets(learner, stream, seed // 2 + draw) for draw in range(draws)]
    assert np.mean([instant.sum(axis=0).max() for instant, _ in runs]) <= bound
    assert all_inside(SIMPLEX, runs[0][1])


ADAPTIVE = {
    "integrated": meta.squint(loss_bound=0.5),
    "default": meta.squint(),
    "adahedge": meta.adahedge(),
}


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize("stream", range(4), ids=STREAMS)
@quick
@given(seed=SEEDS)
def test_untuned_learners_meet_their_published_bounds(name, stream, seed):
    instant = np.asarray(learner_regrets(ADAPTIVE[name], stream, seed)[0], float)
    cost = (0.5 + np.log(T + 1)) * SIZE
    bound = np.sqrt(2 * (instant**2).sum(axis=0)) * (1 + np.sqrt(2 * np.log(cost))) + 5 * np.log1p(
        2 * cost
    )
    if name == "adahedge":
        bound = np.sqrt(T * np.log(SIZE)) + 4 / 3 * np.log(SIZE) + 2
    assert np.all(instant.sum(axis=0) <= bound)


def test_the_streams_break_following_the_leader():
    for stream in (2, 3):
        instant, _ = learner_regrets(meta.hedge(1e3), stream, 0)
        assert instant.sum(axis=0).max() > 5 * bounds.hedge(T, SIZE).regret


_ENDS = jnp.eye(SIZE)[0], UNIFORM
GEOMETRIES = {  # The regularizer and the domain, then G, D and ρ.
    "quadratic": (regularizers.quadratic(), BALL, 2.0, 0.5, 1.0),
    "entropy": (regularizers.negative_entropy(), SIMPLEX, 1.0, np.log(SIZE), 1.0),
    "hypentropy": (
        regularizers.hypentropy(0.5),
        SIMPLEX,
        1.0,
        regularizers.hypentropy(0.5).divergence(*_ENDS),
        1 / 3,
    ),
}


@functools.cache
def mirror_descent_run(name, factory, default):
    regularizer, domain, *constants = GEOMETRIES[name]
    bound = bounds.mirror_descent(T, *constants)
    expert = factory(regularizer, domain, None if default else bound.learning_rate)
    run = jax.jit(functools.partial(gradients_and_points, expert, domain))
    return run, domain, bound.regret * (np.sqrt(2) if default else 1)


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize(
    ("factory", "default"),
    [(experts.lazy_omd, False), (experts.agile_omd, False), (experts.lazy_omd, True)],
)
@quick
@given(stream=st.integers(0, 3), seed=SEEDS)
def test_mirror_descent_meets_its_bound(name, factory, default, stream, seed):
    run, domain, bound = mirror_descent_run(name, factory, default)
    gradients, points = run(stream, seed)
    assert linear_regret(domain, gradients, points) <= bound
    assert all_inside(domain, points)


def entropic(rate):
    return experts.lazy_omd(regularizers.negative_entropy(), SIMPLEX, rate)


# One expert is tuned. Alone, the others are too slow and too fast for some stream.
TUNED_RATE = float(bounds.mirror_descent(T, 1.0, np.log(SIZE)).learning_rate)
GRID = family(entropic, rate=[1e-6, TUNED_RATE, 1e2])


@functools.partial(jax.jit, static_argnums=0)
def master_run(bandit, stream, seed):
    bound = bounds.best_regularizer(T, 3, 1.0, 1.0, np.log(SIZE), bandit=bandit)
    if bandit:
        master = mgd_jax.fmgd(GRID, seed, meta.gbpa(0.5, bound.learning_rate, 1.0))
    else:
        master = mgd_jax.mgd(GRID, meta.squint(bound.learning_rate, 1.0))
    return *gradients_and_points(master, SIMPLEX, stream, seed), bound.regret


@pytest.mark.parametrize("bandit", [False, True], ids=["mgd", "fmgd"])
@pytest.mark.parametrize("stream", range(4), ids=STREAMS)
@quick
@given(seed=SEEDS)
def test_masters_meet_the_best_regularizer_bound(bandit, stream, seed):
    gradients, points, bound = master_run(bandit, stream, seed)
    assert linear_regret(SIMPLEX, gradients, points) <= bound
    assert all_inside(SIMPLEX, points)


PARTS = [entropic(0.3), experts.ogd(SIMPLEX), experts.lazy_adagrad(SIMPLEX)]
MASTER = mgd_jax.mgd(PARTS, meta.squint(loss_bound=20.0))


def record_weights(params, state):
    return params, mgd_jax.weights(state), state.meta_state.regrets.gain


@quick
@given(seed=SEEDS)
def test_regret_is_at_most_the_meta_learners_plus_any_experts(seed):
    problem = problems.synthetic_regression(seed, SIMPLEX, 200, SIZE)
    trace = mgd_jax.simulate(MASTER, problem, record=record_weights)
    points, best = trace.records[0], mgd_jax.best_in_hindsight(problem).params
    gradients = jax.vmap(jax.grad(problem.loss))(points, problem.data)
    linearized = jnp.vdot(gradients, points - best[None])
    assert mgd_jax.regret(trace, problem)[-1] <= linearized
    for part, meta_regret in zip(PARTS, trace.state.meta_state.regrets.gain, strict=True):
        alone = np.r_[problem.start[None], play(part, problem.start, gradients)[0][:-1]]
        assert_close(
            2 * 20.0 * meta_regret + jnp.vdot(gradients, alone - best[None]), linearized, 1e-3
        )


LEARNERS = [
    meta.squint(),
    meta.hedge(0.5),
    meta.fixed_share(0.5, 0.1),
    meta.adahedge(),
    meta.boa(),
    meta.ml_poly(),
    meta.scaled_hedge(),
]


@functools.partial(jax.jit, static_argnums=0)
def run_in_order(learner, order, gradients):
    rates, prior = jnp.array([0.01, 0.1, 0.3, 1.0]), jnp.array([0.1, 0.2, 0.3, 0.4])
    master = mgd_jax.mgd(
        family(experts.ogd, domain=BALL, learning_rate=rates[order]), learner, prior=prior[order]
    )
    points, state = play(master, jnp.zeros(3), gradients)
    return points, mgd_jax.weights(state)


@pytest.mark.parametrize("learner", LEARNERS)
@quick
@given(order=st.permutations(range(4)), seed=SEEDS)
def test_reordering_the_experts_only_reorders_the_weights(learner, order, seed):
    gradients, order = normal(seed, 20, 3), np.array(order)
    points, weights = run_in_order(learner, np.arange(4), gradients)
    chex.assert_trees_all_close(
        run_in_order(learner, order, gradients), (points, weights[order]), atol=1e-4
    )
    assert SIMPLEX.contains(weights)


def test_no_learner_escapes_the_lower_bound():
    def final_regret(seed):
        problem = problems.lower_bound(seed, BALL, 400, 1)
        return mgd_jax.regret(mgd_jax.simulate(experts.ogd(BALL), problem), problem)[-1]

    regrets = mgd_jax.sweep(final_regret, {"seed": range(400)})
    assert abs(regrets.mean() - np.sqrt(2 * 400 / np.pi)) < 4 * regrets.std() / 20


@functools.cache
def solved_streams(rounds):
    streams = [problems.synthetic_regression(seed, BALL, rounds, 3) for seed in range(4)]
    return [(problem, mgd_jax.best_in_hindsight(problem).params) for problem in streams]


def mean_regret(make, rounds):
    def final_regret(problem, best):
        fixed = jnp.broadcast_to(best, (rounds, 3))
        return mgd_jax.dynamic_regret(mgd_jax.simulate(optimizer, problem), problem, fixed)[-1]

    optimizer = make(BALL, rounds)
    return np.mean([final_regret(*pair) for pair in solved_streams(rounds)])


@pytest.mark.parametrize(
    ("make", "first", "logarithmic"),
    [
        (lambda domain, _: mgd_jax.metagrad(domain), 1_000, True),
        (lambda domain, _: experts.ons(domain), 3_000, True),  # Its ε lasts d times the textbook's.
        (lambda domain, rounds: experts.ogd(domain, 1 / np.sqrt(rounds)), 1_000, False),
    ],
    ids=["metagrad", "ons", "ogd"],
)
def test_growth_on_a_strongly_convex_problem(make, first, logarithmic):
    """With each tenfold horizon, log T adds the same amount and √T adds √10 times more."""
    short, middle, long = (mean_regret(make, first * times) for times in (1, 10, 100))
    acceleration = (long - middle) / (middle - short)
    assert 0.5 < acceleration < 1.6 if logarithmic else 2.7 < acceleration < 3.7


@pytest.mark.parametrize("known", [True, False], ids=["gradient bound", "no bound"])
def test_ader_tracks_a_drifting_optimum(known):
    rounds, gradient_bound = 50_000, 12.0
    problem = problems.drifting_regression(0, BALL, rounds, 3, turns=40, noise=0.2)
    path = np.linalg.norm(np.diff(problem.optima, axis=0), axis=1).sum()
    static = experts.ogd(BALL, bounds.mirror_descent(rounds, gradient_bound, 0.5).learning_rate)
    trace = mgd_jax.simulate(
        mgd_jax.ader(BALL, rounds, gradient_bound if known else None),
        problem,
        record=lambda p, _: p,
    )
    gradients = jax.vmap(jax.grad(problem.loss))(trace.records, problem.data)
    assert np.linalg.norm(gradients, axis=1).max() <= gradient_bound
    ours, theirs = (
        mgd_jax.dynamic_regret(run, problem, problem.optima)[-1]
        for run in (trace, mgd_jax.simulate(static, problem))
    )
    assert ours < min(theirs / 3, bounds.ader(rounds, gradient_bound, 2.0, path).regret)


def test_ader_is_the_published_algorithm():
    rounds, gradients = 50, normal(0, 50, 3)
    index = np.arange(1, 5)  # ⌈½·log₂(1 + 200/7)⌉ + 1 = 4
    rates = 2.0 ** (index - 1) * 2 / 5 * np.sqrt(7 / (2 * rounds))
    weights, points, played = 1.25 / (index * (index + 1)), np.zeros((4, 3)), []
    for gradient in gradients:
        weights = weights * np.exp(-np.sqrt(2 / (rounds * 100)) * points @ gradient)
        points = points - rates[:, None] * gradient
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
        played.append(weights @ points / weights.sum())
    assert_close(play(mgd_jax.ader(BALL, rounds, 5.0), jnp.zeros(3), gradients)[0], played)


@functools.cache
def blocked_run(learner, block):
    """Experts that each stay on one vertex, so that the regret is the meta-learner's alone."""
    bound = bounds.mgd(T, SIZE, 1.0, block=block)
    vertices = family(lambda vertex: experts.closed_form(lambda *_: vertex), vertex=np.eye(SIZE))
    master = mgd_jax.mgd(
        vertices, learner(bound.learning_rate, loss_bound=float(block)), block=block
    )
    return jax.jit(functools.partial(gradients_and_points, master, SIMPLEX)), bound.regret


@pytest.mark.parametrize("learner", [meta.hedge, meta.squint])
@pytest.mark.parametrize("block", [4, 30])
@quick
@given(stream=st.integers(0, 3), seed=SEEDS)
def test_mgd_in_blocks_meets_its_bound(learner, block, stream, seed):
    run, bound = blocked_run(learner, block)
    assert linear_regret(SIMPLEX, *run(stream, seed)) <= bound < T / 2


def test_a_block_multiplies_the_bound_by_its_root():
    plain, blocked = (bounds.mgd(10_000, 10, 3.0, block=block) for block in (1, 9))
    assert_close(jnp.array(blocked), 3 * jnp.array(plain), 0, 1e-6)
    assert_close(plain.regret, 12 * np.sqrt(10_000 * np.log(10)), 0, 1e-6)
