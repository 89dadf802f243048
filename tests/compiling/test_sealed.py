"""Which runs skip tracing. Nobody declares that, so it is read from what a part can reach."""

import functools

import catalog
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close

import mgd_jax
from mgd_jax import domains, experts, meta, problems, regularizers, simulate
from mgd_jax._compiling import _cache
from mgd_jax._compiling._sealed import carries_no_code, snapshot
from mgd_jax._core import _programs

BALL = domains.l2_ball()
PROBLEM = problems.synthetic_regression(0, BALL, 6, 2)


@pytest.fixture
def traces(monkeypatch):
    """A list that gains an entry for each trace."""
    seen, trace = [], _programs.trace
    monkeypatch.setattr(_programs, "trace", lambda *args: seen.append(None) or trace(*args))
    return seen


@pytest.mark.parametrize("name", catalog.FACTORIES)
def test_every_optimizer_is_sealed_unless_it_is_given_code(name):
    factory, arguments = catalog.recipe(name)
    ours = dict.fromkeys({"optimizer", "optimizers"} & set(arguments), experts.coin_betting())
    advice = "Call another library's function by its name, and hold it in no local variable."
    assert (snapshot(factory(**arguments | ours)) is None) == (name == "closed_form"), advice
    assert not ours or snapshot(factory(**arguments)) is None


@pytest.mark.parametrize("name", catalog.LEARNERS)
def test_every_learner_is_sealed(name):
    assert snapshot(catalog.LEARNERS[name]) is not None


class Subclass(type(BALL)):
    pass


@pytest.mark.parametrize(
    "make",
    [
        lambda: experts.ogd(BALL, optax.constant_schedule(0.1)),
        lambda: experts.ogd(Subclass(1.0, None)),
        lambda: mgd_jax.family(functools.wraps(experts.ogd)(lambda **k: experts.ogd(BALL)), a=[1]),
        lambda: mgd_jax.mgd(experts.ogd(BALL), meta.hedge(lambda count: 1.0)),
        lambda: mgd_jax.cbce(mgd_jax.mgd([experts.ogd(BALL), optax.sgd(0.1)])),
        lambda: experts.lazy_omd(regularizers.separable(lambda x: x**2), BALL),
        lambda: [np.array([print], object)],
        object,
        type("Slotted", (), {"__module__": "mgd_jax", "__slots__": ("schedule",)}),
        type("Table", (dict,), {"__module__": "mgd_jax"}),
    ],
)
def test_anything_else_is_not(make):
    assert snapshot(make()) is None


def test_a_problem_shows_its_users_code():
    assert carries_no_code((PROBLEM, optax.adam(1.0).init(jnp.zeros(2))))
    assert not carries_no_code(problems.Problem(lambda x, y: x * y, [1.0], 0.0, BALL))
    jax.tree_util.register_pytree_node(Subclass, lambda _: ((), None), lambda *_: Subclass(1, None))
    assert not carries_no_code(problems.regression([[1.0]], [1.0], Subclass(1.0, None)))


def test_a_sealed_run_is_traced_once(traces):
    master = mgd_jax.mgd(experts.regularizer_grid(BALL, [1.0]))
    simulate(master, problems.synthetic_regression(0, BALL, 6, 2))
    mixture = mgd_jax.mix([[1.0, 2.0]], [1.0])
    traces.clear()
    simulate(master, problems.synthetic_regression(1, BALL, 6, 2))
    mgd_jax.mix([[2.0, 3.0]], [2.0], resume=mixture)
    assert not traces


def test_an_array_that_a_part_holds_may_change():
    """`hedge` keeps the caller's rate, while `autotune` copies its prior as `mgd` does."""
    prior, rate = [1.0, 0.0], np.array(1.0)
    tuned = mgd_jax.autotune(experts.coin_betting(), [0.1, 1.0], prior=prior)
    master = mgd_jax.mgd([experts.ogd(BALL, 0.1), experts.ogd(BALL, 1.0)], meta.hedge(rate))
    before = [simulate(each, PROBLEM).losses for each in (tuned, master)]
    prior.reverse()
    rate[()] = 5.0
    for each, old in zip((tuned, master), before, strict=True):
        traced = simulate(each, PROBLEM, record=lambda *_: None).losses
        assert_close(simulate(each, PROBLEM).losses, traced)
        assert (np.abs(traced - old).max() > 1e-3) == (each is master)


def test_a_reused_compile_adds_no_finalizer(monkeypatch):
    made, table = [], jnp.arange(400.0)
    monkeypatch.setattr(_cache.weakref, "finalize", lambda *args: made.append(args[0]))
    loss = jax.jit(lambda x, index: (x - table[index]) ** 2)
    problem, counts = problems.Problem(loss, [0, 1], 0.0, domains.box()), []
    for _ in range(3):
        simulate(optax.sgd(0.1), problem)
        counts.append(len(made))
    assert counts[0] == counts[-1]
