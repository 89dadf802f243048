"""A call computes what the user's functions mean now, and keeps none of their arrays."""

import functools
import gc
import types
import weakref

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, compiles, step

import mgd_jax
from mgd_jax import (
    best_in_hindsight,
    domains,
    experts,
    meta,
    problems,
    regularizers,
    simulate,
    sweep,
)
from mgd_jax._compiling import _xla_options
from mgd_jax._core import _programs
from mgd_jax._core._fingerprint import Fingerprint

BALL = domains.l2_ball()
PROBLEM = problems.synthetic_regression(0, BALL, 6, 2)
a, b, c = 1, 2, 1


def test_a_sweep_sees_a_global_take_anothers_value(monkeypatch):
    def function(x):
        return x * (a + 10 * b + 100 * c)

    assert sweep(function, {"x": [1]}).tolist() == [121]
    monkeypatch.setitem(globals(), "c", 2)
    assert sweep(function, {"x": [1]}).tolist() == [221]


class Scaler:
    def __init__(self, box):
        self.box = box

    def __call__(self, x):
        return x * self.box["factor"]


def in_a_scan(box, x):
    return jax.lax.scan(lambda total, _: (total + x * box["factor"], None), 0.0, length=1)[0]


def with_a_rule(box, x):
    scaled = jax.custom_jvp(lambda y: y)
    scaled.defjvp(lambda primals, tangents: (primals[0], box["factor"] * tangents[0]))
    return x * jax.grad(scaled)(x)


def through_a_callback(box, x):
    factor = np.float32(box["factor"])
    return jax.pure_callback(lambda y: np.asarray(y) * factor, x, x, vmap_method="expand_dims")


READERS = {
    "partial": lambda box: functools.partial(lambda box, x: x * box["factor"], box),
    "default": lambda box: lambda x, box=box: x * box["factor"],
    "object": Scaler,
    "array": lambda box: lambda x: x * jnp.asarray(np.full(500, box["factor"]))[7],
    "inner jit": lambda box: lambda x: jax.jit(lambda y: (y * np.full(3, box["factor"]))[1])(x),
    "scan": lambda box: functools.partial(in_a_scan, box),
    "derivative rule": lambda box: functools.partial(with_a_rule, box),
    "callback": lambda box: functools.partial(through_a_callback, box),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_sweep_sees_a_change_however_it_is_read(reader):
    box = {}
    function = READERS[reader](box)
    for box["factor"] in (2.0, 3.0, 2.0):
        assert sweep(function, {"x": [1.0, 2.0]}).tolist() == [box["factor"], 2 * box["factor"]]


def test_the_sign_of_a_zero_is_a_change():
    for zero in (0.0, -0.0):
        assert sweep(lambda x, zero=zero: x / zero, {"x": [1.0]})[0] == np.copysign(np.inf, zero)


def test_a_redefined_loss():
    def loss(w, y):
        return (w - y) ** 2 + lam * w**2

    optimizer = optax.sgd(0.25)
    for lam, regrets, least in ((0, [1, 1.25], 0), (3, [0.25, 0.5], 1.5)):  # noqa: B007
        problem = problems.Problem(loss, [1.0, 1.0], 0.0, domains.box(-5, 5))
        assert_close(mgd_jax.regret(simulate(optimizer, problem), problem), regrets)
        assert_close(best_in_hindsight(problem).loss, least)


def own_ball(knob):
    def ball():
        return domains.l2_ball(knob.value)

    return types.SimpleNamespace(
        project=lambda x: ball().project(x),
        contains=lambda x: ball().contains(x),
        linear_minimizer=lambda g: ball().linear_minimizer(g),
    )


def own_regularizer(knob):
    def to_primal(theta, domain):
        return domain.project(knob.value * theta)

    return types.SimpleNamespace(
        value=None, divergence=None, to_dual=lambda x: x, to_primal=to_primal
    )


def own_learner(knob):
    return meta.MetaLearner(
        lambda prior: prior, lambda _, s, **__: (s + knob.value * jnp.array([1, -1]), s)
    )


def schedule(knob):
    return lambda count: knob.value


RATES = mgd_jax.family(experts.ogd, domain=BALL, learning_rate=[0.1, 1.0])
PARTS = {
    "a schedule": lambda knob: experts.ogd(BALL, schedule(knob)),
    "a schedule in ons": lambda knob: experts.ons(BALL, schedule(knob)),
    "a schedule in fmgd": lambda knob: mgd_jax.fmgd(experts.lazy_adagrad(BALL, schedule(knob)), 0),
    "a learner's schedule": lambda knob: mgd_jax.mgd(RATES, meta.hedge(schedule(knob))),
    "a learner": lambda knob: mgd_jax.mgd(RATES, own_learner(knob)),
    "a factory": lambda knob: mgd_jax.mgd(
        mgd_jax.family(lambda rate: experts.ogd(BALL, rate * knob.value), rate=[1.0])
    ),
    "a closed form": lambda knob: mgd_jax.fmgd(
        experts.closed_form(lambda x, past: x - knob.value * past.gradient_sum), 0
    ),
    "a schedule in blocks": lambda knob: mgd_jax.mgd(experts.ogd(BALL, schedule(knob)), block=2),
    "a regularizer": lambda knob: experts.lazy_omd(own_regularizer(knob), BALL),
    "a domain in adagrad": lambda knob: experts.agile_adagrad(own_ball(knob), 1.0),
    "a domain in hypentropy": lambda knob: experts.lazy_omd(
        regularizers.hypentropy(1.0), own_ball(knob), 1.0
    ),
    "a domain in metagrad": lambda knob: mgd_jax.metagrad(own_ball(knob)),
}


@pytest.mark.parametrize("part", PARTS)
def test_simulate_sees_a_change_in_any_part_of_the_optimizer(part):
    knob = types.SimpleNamespace(value=0.1)
    optimizer = PARTS[part](knob)
    before = simulate(optimizer, PROBLEM).params
    knob.value = 0.3
    after = simulate(optimizer, PROBLEM).params
    fresh = PARTS[part](types.SimpleNamespace(value=0.3))
    assert_close(after, simulate(fresh, PROBLEM).params, 0)
    assert np.abs(after - before).max() > 1e-3


@pytest.mark.parametrize("part", ["a schedule in ons", "a closed form", "a domain in adagrad"])
def test_so_does_an_update_outside_jit(part):
    knob, point = types.SimpleNamespace(value=0.1), jnp.zeros(2)
    optimizer = PARTS[part](knob)
    state = optimizer.init(point)
    before = step(optimizer, jnp.ones(2), point, state)[0]
    knob.value = 0.2
    assert np.abs(step(optimizer, jnp.ones(2), point, state)[0]).min() > 1.5 * np.abs(before).max()


def test_a_changed_record_and_a_changed_domain():
    knob, expert = types.SimpleNamespace(), experts.ogd(BALL)
    problem = problems.Problem(lambda x, y: x * y, [-1.0], 0.0, own_ball(knob))

    def record(params, state):
        return jnp.asarray(knob.value)

    for knob.value in (1.0, 2.0):
        assert simulate(expert, PROBLEM, record=record).records[0] == knob.value
        assert_close(best_in_hindsight(problem).loss, -knob.value)


def test_arrays_are_copied_when_an_optimizer_is_made():
    lower, prior, rates = np.full(2, -0.1), np.array([0.5, 0.5]), np.array([0.1, 1.0])
    grid = mgd_jax.family(experts.ogd, domain=domains.box(lower, 1.0), learning_rate=rates)
    master = mgd_jax.mgd(grid, prior=prior)
    before = simulate(master, PROBLEM).losses
    lower[:], prior[0], rates[0] = 0.5, 9.0, 3.0
    assert_close(simulate(master, PROBLEM, record=lambda *_: 0).losses, before, 1e-6)


def test_turning_on_x64_is_a_change():
    expert, data = experts.ogd(BALL, 0.1), ([[0.1]], [0.1])
    assert simulate(expert, problems.regression(*data, BALL)).losses.dtype == jnp.float32
    with jax.enable_x64():
        assert simulate(expert, problems.regression(*data, BALL)).losses[0] == 0.1**2


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: mgd_jax.mgd(RATES), dict),
        (lambda: optax.adam(0.1), lambda: {"record": lambda params, state: params}),
        (lambda: optax.sgd(0.1), lambda: {"progress": True}),
    ],
)
def test_chunks_share_one_compile_even_if_every_object_is_new(make, options):
    chunks = [problems.synthetic_regression(seed, BALL, 7, 2) for seed in range(4)]
    trace = simulate(make(), chunks[0], **options())
    with compiles() as count:
        for chunk in chunks[1:]:
            trace = simulate(make(), chunk, resume=trace, **options())
    assert not count


def test_a_sweep_of_regrets_compiles_again_only_for_a_new_program():
    def final_regret(rate):
        return mgd_jax.regret(simulate(optax.sgd(rate), problem), problem)[-1]

    problem = PROBLEM
    first = sweep(final_regret, {"rate": [0.1, 0.2]})
    problem = problems.synthetic_regression(1, BALL, 6, 2)
    with compiles() as count:
        second = sweep(final_regret, {"rate": [0.1, 0.2]})
    assert not count
    assert_close(second[0], final_regret(0.1), 1e-4)
    assert abs(first[0] - second[0]) > 0.01


def own_problem(array, wrap=lambda loss: loss):
    return problems.Problem(wrap(lambda x, i: (x - array[i]) ** 2), [0, 1], 0.0, domains.box())


HOLDERS = {
    "sweep": lambda array: sweep(lambda i: array[i], {"i": [0, 1]}),
    "loss": lambda array: simulate(optax.sgd(0.1), own_problem(array)),
    "jitted loss": lambda array: simulate(optax.sgd(0.1), own_problem(array, jax.jit)),
    "hindsight": lambda array: best_in_hindsight(own_problem(array)),
    "record": lambda array: simulate(experts.ogd(BALL), PROBLEM, record=lambda x, _: x[0] * array),
    "schedule": lambda array: simulate(experts.ons(BALL, lambda count: array[count]), PROBLEM),
    "built-in domain": lambda array: simulate(
        experts.ogd(domains.box(-1.0, array)), problems.lower_bound(0, BALL, 2, array.size)
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_an_array_that_the_user_drops_is_freed(holder):
    array = jnp.ones(1237)
    reference = weakref.ref(array)
    jax.block_until_ready(HOLDERS[holder](array))
    del array
    for _ in range(3):  # An entry of a weak cache may hold the key of another.
        gc.collect()
    assert reference() is None


@pytest.mark.parametrize("outer", [jax.jit, jax.grad, lambda f: lambda x: sweep(f, {"x": [x]})])
def test_no_tracer_is_kept(outer):
    def total(x):
        problem = own_problem(x * jnp.ones(2))
        expert = experts.lazy_omd(regularizers.hypentropy(x), domains.l2_ball(x))
        return simulate(expert, problem).losses.sum()

    with jax.checking_leaks():
        assert np.isfinite(outer(total)(0.5))


def test_an_option_that_xla_does_not_know_is_left_out():
    lowered = jax.jit(jnp.negative).lower(1.0)
    assert _xla_options.compile_with(lowered, {"xla_cpu_no_such_option": True})(1.0) == -1


def solving(scale):
    def loss(x, _):
        return jnp.sum(jax.scipy.sparse.linalg.cg(lambda v: scale * v, x - 1)[0] ** 2)

    return problems.Problem(loss, np.zeros(3), jnp.zeros(2), BALL)


def test_a_loss_that_solves_a_system_compiles_once():
    optimizer = optax.sgd(0.1)
    simulate(optimizer, solving(2.0))
    with compiles() as seen:
        losses = simulate(optimizer, solving(2.0)).losses
    assert (seen, losses[0]) == ([], 0.5)
    assert simulate(optimizer, solving(4.0)).losses[0] == 0.125


@pytest.mark.parametrize("name", ["rule", "policy"])
def test_an_unknown_primitives_parameters_all_count(name):
    primitive = jax.extend.core.Primitive("unknown")
    primitive.def_abstract_eval(lambda x, **_: x)
    programs = (_programs.trace(lambda x, v=v: primitive.bind(x, **{name: v}), 1.0) for v in "ab")
    assert len({Fingerprint(program).key for program, _ in programs}) == 2


def test_rules_for_transformations_do_not_count():
    def program():
        inner = jax.custom_batching.sequential_vmap(jax.nn.relu)
        outer = jax.custom_vjp(lambda x: inner(x))
        outer.defvjp(lambda x: (x, None), lambda _, g: (g,))
        saving = jax.checkpoint(lambda x: outer(x), policy=lambda *_, **__: True)
        return Fingerprint(_programs.trace(saving, 1.0)[0]).key

    assert program() == program() is not None
