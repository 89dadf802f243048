"""MGD that acts once in a block of rounds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DOMAINS, all_inside, assert_close, normal, play, state_size, step
from jax.test_util import check_grads

import mgd_jax
from mgd_jax import domains, experts, family, meta, mgd, problems, regularizers

BALL, SIMPLEX = domains.l2_ball(), domains.simplex()


def block_ends(rounds, longest):
    ends = [1]
    while ends[-1] < rounds:
        ends.append(ends[-1] + min(longest, max(1, ends[-1] // 10)))
    return np.array([end for end in ends if end <= rounds])


CASES = {
    "simplex": lambda: (experts.regularizer_grid(SIMPLEX, [0.01, 1.0]), {}),
    "ball": lambda: (
        [experts.regularizer_grid(BALL, [0.1, 1.0]), experts.ogd(BALL)],
        {"meta": meta.boa()},
    ),
    "l1_ball": lambda: (experts.regularizer_grid(DOMAINS["l1_ball"], [0.1, 1.0]), {}),
    "optax": lambda: (family(optax.sgd, learning_rate=[0.01, 0.1]), {"meta": meta.hedge(0.1)}),
    "sampling": lambda: (
        family(experts.lazy_adagrad, domain=BALL, learning_rate=[0.1, 1.0]),
        {"key": 0},
    ),
}


@pytest.mark.parametrize(
    ("case", "dimension"), [*((case, 4) for case in CASES), ("simplex", 17_000)]
)
def test_a_block_is_one_round_on_the_sum(case, dimension):
    (grid, options), gradients, start = (
        CASES[case](),
        normal(0, 90, dimension) + 0.2,
        jnp.zeros(dimension),
    )
    ends = block_ends(90, 5)
    sums = np.add.reduceat(gradients[: ends[-1]], np.r_[0, ends[:-1]])
    expected, plain = play(mgd(grid, **options), start, sums)
    points, state = play(mgd(grid, block=5, **options), start, gradients)
    assert_close(points, expected[np.searchsorted(ends, np.arange(1, 91), "right") - 1], 2e-5)
    assert_close(mgd_jax.weights(state), mgd_jax.weights(plain), 1e-3)


def test_a_block_of_one_is_plain_mgd_with_its_state():
    grid, start = CASES["simplex"]()[0], jnp.zeros(3)
    plain, one = (jax.eval_shape(master.init, start) for master in (mgd(grid), mgd(grid, block=1)))
    assert plain == one
    injected = jax.eval_shape(optax.inject_hyperparams(mgd, ["experts"])(grid).init, start)
    assert injected.hyperparams == {}


def test_the_length_may_be_traced():
    def end(block):
        return play(mgd(CASES["optax"]()[0], block=block), jnp.zeros(3), normal(0, 50, 3))[0][-1]

    assert_close(jax.vmap(end)(jnp.array([1, 4])), [end(1), end(4)])


@pytest.mark.parametrize("how", ["alone", "vmap", "vmap of update", "sweep"])
def test_idle_rounds_run_no_expert(how):
    calls = []

    def update(gradient, state, params=None):
        jax.debug.callback(lambda: calls.append(None))
        return -gradient, state

    master = mgd(optax.GradientTransformation(lambda _: (), update), block=10)
    gradients, starts = normal(0, 200, 3, 2), jnp.zeros((3, 2))
    lane = functools.partial(play, master, starts[0])
    lanes = optax.GradientTransformation(jax.vmap(master.init), jax.vmap(master.update))
    runs = {
        "alone": lambda: lane(gradients[:, 0]),
        "vmap": lambda: jax.vmap(lane, 1)(gradients),
        "vmap of update": lambda: play(lanes, starts, gradients),
        "sweep": lambda: mgd_jax.sweep(
            lambda c: lane(c * gradients[:, 0]), {"c": [1, 2]}, devices=1, batch_size=2
        ),
    }
    jax.block_until_ready(runs[how]())
    jax.effects_barrier()
    assert len(calls) == len(block_ends(200, 10))


def test_lanes_that_are_out_of_step_keep_their_own_blocks():
    master, gradients = mgd(optax.sgd(1.0), block=3), normal(0, 50, 2)
    runs = [play(master, jnp.zeros(2), gradients[:count]) for count in (40, 41, 42)]
    carries = [(points[-1], state) for points, state in runs]
    advance = functools.partial(step, master, gradients[-1])
    together = jax.vmap(advance)(*jax.tree.map(lambda *leaves: jnp.stack(leaves), *carries))
    assert_close(together[0], [advance(*carry)[0] for carry in carries])


def test_memory_does_not_grow_with_the_closed_forms():
    def needs(size):
        master = mgd(experts.regularizer_grid(SIMPLEX, np.geomspace(0.01, 10, size)), block=size)
        params = jax.ShapeDtypeStruct((1_000_000,), jnp.float32)
        compiled = jax.jit(lambda x: master.update(x, master.init(x), x)).lower(params).compile()
        return np.array([compiled.memory_analysis().temp_size_in_bytes, state_size(master, params)])

    assert np.all(needs(1000) <= 1.05 * needs(10))


@pytest.mark.parametrize("key", [None, 0])
def test_a_closed_form_that_stops_being_finite_is_dropped(key):
    def upsilon(start, history):
        return jnp.where(history.rounds == 25, jnp.nan, -jnp.ones_like(start) / 2)

    grid = [experts.closed_form(upsilon), experts.lazy_adagrad(BALL, 0.01)]
    points, state = play(mgd(grid, key=key, block=4), jnp.zeros(4), normal(0, 80, 4) + 1)
    assert all_inside(BALL, points)
    assert_close(mgd_jax.weights(state), [0, 1])
    assert np.isnan(play(mgd(grid[0], block=4), jnp.zeros(4), normal(0, 80, 4))[0][-1]).all()


def test_an_edit_within_a_block_is_followed():
    master = mgd(CASES["optax"]()[0], block=5)
    carry = jnp.full(2, 5.0), play(master, jnp.zeros(2), jnp.zeros((62, 2)))[1]
    for _ in range(7):
        carry = jax.jit(step, static_argnums=0)(master, jnp.zeros(2), *carry)
        assert_close(carry[0], [5, 5])


def test_a_run_in_blocks_is_differentiable(float64):
    problem = problems.synthetic_regression(0, SIMPLEX, 40, 3)

    @jax.jit
    def total(beta):
        grid = [
            experts.lazy_omd(regularizers.hypentropy(beta), SIMPLEX),
            experts.ogd(SIMPLEX, beta),
        ]
        return mgd_jax.simulate(mgd(grid, meta.hedge(1.0), block=3), problem).losses.sum()

    check_grads(total, (0.3,), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize("name", ["l2_ball", "l1_ball", "simplex"])
def test_the_first_round_is_differentiable(name, float64):
    @jax.jit
    @jax.value_and_grad
    def moved(rate):
        master, start = (
            mgd(experts.regularizer_grid(DOMAINS[name], [0.5], rate), block=2),
            jnp.zeros(2),
        )
        return step(master, jnp.array([1.0, 0.0]), start, master.init(start))[0][0]

    assert_close(moved(0.1)[1], (moved(0.1 + 1e-6)[0] - moved(0.1 - 1e-6)[0]) / 2e-6, 1e-7)


def test_extra_arguments_reach_the_experts():
    expert = experts.optimistic_omd(regularizers.quadratic(), domains.box(), 0.1)
    master, start = mgd([expert], block=4), jnp.zeros(2)
    moved = step(master, jnp.ones(2), start, master.init(start), hint=jnp.arange(2.0))[0]
    assert_close(moved, [-0.1, -0.2])
