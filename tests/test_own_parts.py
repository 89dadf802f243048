"""Users' own domains, regularizers and learners, and the checks that they run on them."""

import itertools

import jax
import jax.numpy as jnp
import optax
import pytest
from helpers import assert_close, in_turn, normal, play

import mgd_jax
from mgd_jax import domains, experts, meta, problems, regularizers, testing

BALL, START, GRADIENTS = (domains.l2_ball(), jnp.array([0.1, 0.2, 0.3]), normal(0, 15, 3) - 0.5)


class Plain:
    """Has only the named methods of a built-in object."""

    def __init__(self, built_in, *names, **replaced):
        vars(self).update({name: getattr(built_in, name) for name in names} | replaced)


def own_domain(built_in):
    return Plain(built_in, "project", "contains", "linear_minimizer")


def own_regularizer(built_in, **replaced):
    return Plain(built_in, "value", "divergence", "to_dual", "to_primal", **replaced)


@pytest.mark.parametrize(
    ("built_in", "make"),
    in_turn(
        [domains.simplex(), BALL],
        [
            lambda domain: experts.lazy_omd(regularizers.hypentropy(0.1), domain, 0.5),
            lambda domain: experts.agile_omd(regularizers.negative_entropy(), domain, 0.3),
            lambda domain: experts.agile_adagrad(domain, 1.0),
            lambda domain: experts.ons(domain, 2.0, epsilon=1.0),
            mgd_jax.metagrad,
        ],
    ),
)
def test_an_own_domain_gives_the_built_in_ones_points(make, built_in):
    # Only the built-in simplex is known to be one, whose defaults take the mean out themselves.
    centered = GRADIENTS - (built_in is not BALL) * GRADIENTS.mean(axis=1, keepdims=True)
    own = play(
        make(own_domain(built_in)), START, centered if make is mgd_jax.metagrad else GRADIENTS
    )[0]
    assert_close(own, play(make(built_in), START, GRADIENTS)[0], 1e-4)


def test_an_own_domain_runs_end_to_end():
    def final_regret(domain):
        problem = problems.synthetic_regression(0, domain, 100, 3)
        trace = mgd_jax.simulate(experts.ogd(domain, 0.1), problem)
        return jax.jit(mgd_jax.regret)(trace, problem)[-1]

    assert_close(
        final_regret(own_domain(domains.box(0, 0.1))), final_regret(domains.box(0, 0.1)), 1e-3
    )


@pytest.mark.parametrize("factory", [experts.lazy_omd, experts.agile_omd])
def test_an_own_regularizer_gives_the_built_in_ones_points(factory):
    entropy, simplex, vertex = (regularizers.negative_entropy(), domains.simplex(), jnp.eye(3)[0])
    own = play(factory(own_regularizer(entropy), simplex, 0.5), vertex, GRADIENTS)[0]
    assert_close(own, play(factory(entropy, simplex, 0.5), vertex, GRADIENTS)[0])


def optimizer(init=lambda _: jnp.zeros(()), update=lambda g, s, p: (-g, s)):
    return optax.GradientTransformation(init, update)


COUNTER = itertools.count()
HYPENTROPY = regularizers.hypentropy(0.5)


def check_regularizer(**replaced):
    testing.check_regularizer(own_regularizer(HYPENTROPY, **replaced), BALL, START, draws=3)


def check_learner(update):
    testing.check_meta_learner(meta.MetaLearner(lambda prior: prior, update))


FAULTS = {
    "a pure init": lambda: testing.check_expert(optimizer(lambda _: next(COUNTER)), START),
    "a pure update": lambda: testing.check_expert(
        optimizer(update=lambda g, s, p: (g * next(COUNTER), s)), START
    ),
    "shapes and dtypes never change": lambda: testing.check_expert(
        optimizer(update=lambda g, s, p: (g, s + g)), START
    ),
    "the gradient's shapes": lambda: testing.check_expert(
        optimizer(update=lambda g, s, p: (g.sum(), s)), START
    ),
    "the same result under jit": lambda: testing.check_expert(
        optimizer(update=lambda g, s, p: (g if g[0] > 0 else -g, s)), START
    ),
    "one compile": lambda: testing.check_expert(
        optimizer(lambda _: 0.0, lambda g, s, p: (g, s + g[0])), START
    ),
    "finite results": lambda: testing.check_expert(
        optimizer(update=lambda g, s, p: (g / 0, s)), START
    ),
    "points in the domain": lambda: testing.check_expert(optax.sgd(1.0), START, BALL),
    "closed form equal": lambda: testing.check_closed_form(
        experts.lazy_omd(regularizers.quadratic(), BALL, 1.0), experts.ogd(BALL, 1.0), START
    ),
    "gradient of value": lambda: check_regularizer(to_dual=lambda x: x),
    "divergence to be": lambda: check_regularizer(
        divergence=lambda x, y: HYPENTROPY.divergence(y, x)
    ),
    "to_primal to minimize": lambda: check_regularizer(
        to_primal=lambda t, d: d.project(jnp.sinh(t) / 2)
    ),
    "weights on the simplex": lambda: check_learner(
        lambda losses, p, **_: (p * jnp.exp(-losses), p)
    ),
    "unknown keywords": lambda: check_learner(lambda losses, p: (p, p)),
}


@pytest.mark.parametrize("quality", FAULTS)
def test_the_checks_catch_each_fault(quality):
    with pytest.raises(AssertionError, match=f"Expected .*{quality}"):
        FAULTS[quality]()
