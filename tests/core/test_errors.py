"""Each mistake gets a message with the argument, the value and the remedy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import mgd_jax
from mgd_jax import (
    autotune,
    bounds,
    domains,
    experts,
    family,
    fmgd,
    meta,
    mgd,
    problems,
    regularizers,
)

BALL, FREE, SGD = domains.l2_ball(), domains.unconstrained(), optax.sgd(0.1)
LAZY, ENTROPY = experts.lazy_adagrad(BALL), regularizers.negative_entropy()
ROWS = [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]
PROBLEM = problems.regression(ROWS, [1, 2, 3], BALL)
SHORT = problems.regression([[1.0]], [1], BALL)
MODULE = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
ARRAYS = eqx.filter(MODULE, eqx.is_inexact_array)


def weigh(learner, losses, **keywords):
    return learner.update(losses, learner.init([0.5, 0.5]), **keywords)


def first_update(optimizer, gradient):
    return optimizer.update(gradient, optimizer.init(jnp.zeros(2)), jnp.zeros(2))


MISTAKES = {
    r"experts is \[\], which is empty. Pass at least one": lambda: mgd([]),
    r"experts is \{\}, which is empty": lambda: fmgd({}, 0),
    r"optimizers is \[\], which is empty": lambda: autotune([]),
    r"experts\[1\] is the factory adam.*Call it": lambda: mgd([SGD, optax.adam]),
    r"optimizers is the factory adam.*adam\(1.0\)": lambda: autotune(optax.adam),
    r"optimizer is the factory adam": lambda: experts.projected(optax.adam, BALL),
    r"optimizer is the factory sgd": lambda: mgd_jax.simulate(optax.sgd, PROBLEM),
    r"experts\[0\] is 0.1, which has no method init": lambda: mgd([0.1]),
    r"factory is a GradientTransformation.*without a call": lambda: family(SGD, x=[1]),
    r"equally long.*'learning_rate': 2, 'b1': 3.*Pass one entry": lambda: family(
        optax.adam, learning_rate=[1, 2], b1=[0.1, 0.2, 0.3]
    ),
    r"not empty.*'learning_rate': 0": lambda: family(optax.adam, learning_rate=[]),
    r"learning_rate is -1.0.*Pass a positive": lambda: family(
        optax.adam, learning_rate=[1.0, -1.0]
    ),
    r"None of the arguments \['learning_rate'\] is an array": lambda: family(
        optax.sgd, learning_rate=1
    ),
    r"data has integers beyond int32": lambda: problems.Problem(max, np.array([2**40]), 0.0, BALL),
    r"switching_cost is -1": lambda: mgd_jax.mgd(optax.sgd(0.1), switching_cost=-1.0),
    r"Leave out the key": lambda: mgd_jax.mgd(optax.sgd(0.1), key=0, switching_cost=1.0),
    r"expert is the factory ogd": lambda: mgd_jax.cbce(experts.ogd),
    r"restarts one optimizer. Pass mgd_jax.mgd": lambda: mgd_jax.cbce([optax.sgd(0.1)]),
    r"shortest is 0": lambda: mgd_jax.saol(optax.sgd(0.1), shortest=0),
    r"sword needs the size": lambda: mgd_jax.sword(FREE, 10),
    r"p is 1.*above 1": lambda: regularizers.p_norm(1),
    r"stages is \[3, 3\].*10 rounds": lambda: problems.drifting_regression(
        0, BALL, 10, stages=[3, 3]
    ),
    r"rounds is 2.5": lambda: mgd_jax.ader(BALL, 2.5),
    r"params\[1\] has dtype object": lambda: LAZY.init([1.0, "relu"]),
    r"varies only numbers": lambda: family(experts.ogd, domain=[BALL, BALL]),
    r"prior has shape \(3,\).*each of the 2 experts": lambda: mgd([SGD, SGD], prior=[1, 1, 1]),
    r"prior is \[ 1.5 -0.5\].*Pass non-negative": lambda: fmgd([LAZY, LAZY], 0, prior=[1.5, -0.5]),
    r"prior is \[0. 0.\]": lambda: meta.boa().init([0, 0]),
    r"beta is 0.*Pass a positive": lambda: regularizers.hypentropy(0),
    r"beta is -2.0": lambda: experts.regularizer_grid(BALL, [1.0, -2.0]),
    r"radius is -1": lambda: domains.l2_ball(-1),
    r"radius is nan": lambda: domains.l1_ball(np.nan),
    r"radius must be one number.*family": lambda: domains.l2_ball([1, 2]),
    r"center is nan": lambda: domains.l2_ball(center=np.nan),
    r"center has shapes.*do not fit": lambda: domains.l2_ball(center=[1, 2, 3]).project(
        jnp.ones(2)
    ),
    r"learning_rate is 0.0": lambda: experts.ogd(BALL, 0.0),
    r"learning_rate must be a number, but is '0.1'": lambda: experts.ogd(BALL, "0.1"),
    r"learning_rate must be a number, but is None": lambda: meta.hedge(None),
    r"learning_rates\[1\] is 0": lambda: autotune(SGD, [1.0, 0.0]),
    r"loss_bound is -1": lambda: meta.squint(loss_bound=-1),
    r"alpha is 1.5.*\(0, 1\]": lambda: meta.gbpa(1.5),
    r"share is 2.*0 to 1": lambda: meta.fixed_share(1.0, 2),
    r"lower \(1\) exceeds upper \(0\). Swap": lambda: domains.box(1, 0),
    r"lower \(\{'a'.*exceeds": lambda: domains.box({"a": 0, "b": np.array([0, 2])}, 1),
    r"lower \(\[0, 2\]\) exceeds": lambda: domains.box([0, 2], np.array([3, 1])),
    r"domain is the factory simplex": lambda: experts.ogd(domains.simplex),
    r"regularizer is the factory quadratic": lambda: experts.lazy_omd(regularizers.quadratic, BALL),
    r"learning_rate=None needs.*unbounded. Pass a learning_rate": lambda: experts.ogd(FREE),
    r"learning_rate=None needs.*upper=inf": lambda: experts.lazy_adagrad(domains.box(0, np.inf)),
    r"metagrad needs the size": lambda: mgd_jax.metagrad(FREE),
    r"ader needs the size": lambda: mgd_jax.ader(FREE, 10),
    r"ons with a default needs": lambda: experts.ons(FREE, 1.0),
    r"negative_entropy needs.*Box.*Use hypentropy": lambda: experts.lazy_omd(
        ENTROPY, domains.box(-2, -1)
    ),
    r"negative_entropy needs.*L2Ball": lambda: ENTROPY.to_primal(
        jnp.ones(2), domains.l2_ball(1, -3.0)
    ),
    r"ogd, which has no closed form.*or use mgd": lambda: fmgd([LAZY, experts.ogd(BALL)], 0),
    r"adam\(learning_rate=1\), which has no closed form": lambda: fmgd(
        family(optax.adam, learning_rate=[1]), 0
    ),
    r"meta is a bandit learner.*or use fmgd": lambda: mgd(SGD, meta.exp3()),
    r"meta is a full-information learner.*or use mgd": lambda: fmgd(LAZY, 0, meta.boa()),
    r"meta is the factory squint": lambda: mgd(SGD, meta.squint),
    r"num_observed is 3.*number of experts, 2": lambda: fmgd([LAZY, LAZY], 0, num_observed=3),
    r"key is 0.5. Pass one int": lambda: fmgd(LAZY, 0.5),
    r"key is None": lambda: weigh(meta.thompson(), [1.0], arms=[0]),
    r"needs arms": lambda: weigh(meta.gbpa(), [1.0]),
    r"arms is \[2\].*from 0 to 1": lambda: weigh(meta.gbpa(), [1.0], arms=[2]),
    r"arms is \[1, 1\].*distinct": lambda: weigh(meta.gbpa(), [1.0, 1.0], arms=[1, 1]),
    r"losses has shape \(1,\)": lambda: weigh(meta.boa(), [1.0]),
    r"gradient has shape \(1,\) where params has shape \(2,\)": lambda: first_update(
        LAZY, jnp.ones(1)
    ),
    r"nothing for params\['b'\].*pass zeros": lambda: LAZY.update(
        {"a": 1.0, "b": None}, LAZY.init({"a": 0.0, "b": 0.0}), {"a": 0.0, "b": 0.0}
    ),
    r"nothing for params.activation.*eqx.filter": lambda: LAZY.update(
        ARRAYS, LAZY.init(ARRAYS), MODULE
    ),
    r"params.activation has dtype object.*eqx.filter": lambda: LAZY.init(MODULE),
    r"dtype complex64.*split_real_and_imaginary": lambda: LAZY.init(jnp.ones(2, complex)),
    r"upsilon returned shapes \(\)": lambda: first_update(
        experts.closed_form(lambda s, h: 0.0), jnp.ones(2)
    ),
    r"1001 parameters.*at most 1000.*diagonal=True": lambda: mgd_jax.metagrad(BALL).init(
        jnp.zeros(1001)
    ),
    r"ons keeps full matrices.*adagrad": lambda: experts.ons(BALL).init(jnp.zeros((1000, 1000))),
    r"diagonal=True.*needs a box": lambda: mgd_jax.metagrad(BALL, diagonal=True),
    r"holds no state of a master": lambda: mgd_jax.weights(SGD.init(jnp.ones(2))),
    r"holds 2 states.*Pass the part": lambda: mgd_jax.weights([mgd(SGD).init(jnp.ones(2))] * 2),
    r"optimizers holds an expert.*projected\(autotune": lambda: autotune(
        experts.projected(optax.adam(1.0), BALL)
    ),
    r"optimizers holds an expert or master": lambda: autotune(
        optax.chain(optax.clip(1.0), experts.projected(SGD, BALL))
    ).init(jnp.ones(2)),
    r"expert or master with a domain": lambda: autotune(mgd([SGD, LAZY])),
    r"params has 2 leaves, but autotune was given 1": lambda: mgd_jax.learning_rate(
        autotune(SGD).init(jnp.ones(2)), [1.0, 2.0]
    ),
    r"holds no state of autotune": lambda: mgd_jax.learning_rate(mgd(SGD).init(jnp.ones(2))),
    r"features has 3 rows, but targets has shape \(2, 1\)": lambda: problems.regression(
        ROWS, [1, 2], BALL
    ),
    r"features has 3 rows, but labels has shape \(2,\)": lambda: problems.classification(
        ROWS, [1, 2], BALL
    ),
    r"features has a NaN.*row 1 .*Drop or fill": lambda: problems.regression(
        [[1], [np.nan]], [1, 2], BALL
    ),
    r"features has a NaN.*row 0 ": lambda: problems.regression([[1e300], [1]], [1, 2], BALL),
    r"targets has a NaN.*row 2 ": lambda: problems.regression(
        ROWS, pd.Series([1, 2, None], dtype="Int64"), BALL
    ),
    r"labels has a NaN.*row 1 ": lambda: problems.classification(ROWS, ["a", np.nan, "b"], BALL),
    r"labels has a NaN.*row 2 ": lambda: problems.classification(
        ROWS, pd.Series(["a", "b", None], dtype="string"), BALL
    ),
    r"column 0 of features holds text": lambda: problems.regression([["a"], ["b"]], [1, 2], BALL),
    r"features has shape \(0,\)": lambda: problems.regression([], [], BALL),
    r"classes are \[1\].*two or more": lambda: problems.classification(ROWS, [1, 1, 1], BALL),
    r"labels has 7 in row 2": lambda: problems.classification(
        ROWS, [0, 1, 7], BALL, classes=[0, 1]
    ),
    r"labels is traced.*Pass classes": lambda: jax.jit(
        lambda y: problems.classification(ROWS, y, BALL)
    )(jnp.arange(3)),
    r"price_relatives has -0.02 in row 1 .*add 1": lambda: problems.portfolio([[1, 1], [1, -0.02]]),
    r"data has shapes.*same leading axis": lambda: problems.Problem(
        PROBLEM.loss, (ROWS, [1.0]), jnp.zeros(2), BALL
    ),
    r"start has dtype int32": lambda: problems.Problem(PROBLEM.loss, PROBLEM.data, [0, 0], BALL),
    r"rounds is 0": lambda: problems.synthetic_regression(0, BALL, 0),
    r"dimension sets the shape.*loop": lambda: mgd_jax.sweep(
        lambda d: problems.lower_bound(0, BALL, 5, d), {"d": [1, 2]}
    ),
    r"resume has params of shapes \(1,\)": lambda: mgd_jax.simulate(
        SGD, PROBLEM, resume=mgd_jax.simulate(SGD, SHORT)
    ),
    r"trace has losses of shape \(1,\).*3 rounds": lambda: mgd_jax.regret(
        mgd_jax.simulate(SGD, SHORT), PROBLEM
    ),
    r"comparators has shapes \(2,\)": lambda: mgd_jax.dynamic_regret(
        mgd_jax.simulate(SGD, PROBLEM), PROBLEM, jnp.zeros(2)
    ),
    r"axes is \{\}": lambda: mgd_jax.sweep(abs, {}),
    r"axes\['x'\] is \[\]": lambda: mgd_jax.sweep(abs, {"x": []}),
    r"axes\['x'\] is \['a'\].*Loop": lambda: mgd_jax.sweep(abs, {"x": ["a"]}),
    r"axes\['x'\] has integers beyond int32": lambda: mgd_jax.sweep(abs, {"x": [2**40]}),
    r"axes\['x'\] has the value 16777217.0.*becomes 16777216.0.*x64": lambda: mgd_jax.sweep(
        abs, {"x": [16777217.0]}
    ),
    r"axes\['x'\] has the value 1e-50.*becomes 0.0": lambda: mgd_jax.sweep(abs, {"x": [1e-50, 1]}),
    r"axes\['x'\] has the value 1e\+50.*becomes inf": lambda: mgd_jax.sweep(abs, {"x": [1e50]}),
    r"axes\['x'\] has the value 1.000000001,": lambda: mgd_jax.sweep(abs, {"x": [1, 1 + 1e-9]}),
    r"learning_rate has the value 1e-50": lambda: experts.ogd(BALL, 1e-50),
    r"seed has integers beyond int32": lambda: family(lambda seed: SGD, seed=[5, 2**32 + 5]),
    r"key is 4294967301.*32 bits": lambda: fmgd(LAZY, 2**32 + 5),
    r"key is 4294967302.*32 bits": lambda: problems.lower_bound(np.array(2**32 + 6), BALL),
    r"one entry of betas.*taken to vary.*functools.partial": lambda: family(
        lambda learning_rate, betas: optax.adam(learning_rate, *betas),
        learning_rate=[1, 2],
        betas=(0.9, 0.999),
    ),
    r"'betas': 2.*tuple is taken to vary": lambda: family(
        max, learning_rate=[1, 2, 3], betas=(0.9, 0.999)
    ),
    r"experts holds a line search or L-BFGS.*Run it alone": lambda: mgd([SGD, optax.lbfgs()]).init(
        jnp.ones(2)
    ),
    r"experts holds a line search": lambda: mgd(
        [SGD, experts.projected(optax.chain(SGD, optax.scale_by_backtracking_linesearch(5)), BALL)]
    ).init(jnp.ones(2)),
    r"optimizers holds optax.lookahead": lambda: autotune(optax.lookahead(SGD, 2, 0.5)).init(
        jnp.ones(2)
    ),
    r"optimizer holds optax.lookahead.*projected": lambda: mgd_jax.simulate(
        optax.lookahead(SGD, 2, 0.5), PROBLEM
    ),
    r"awake is \[1. 2.\].*from 0 to 1": lambda: weigh(meta.boa(), [1.0, 1.0], awake=[1, 2]),
    r"awake has shape \(1,\)": lambda: meta.among_awake([0.5, 0.5], [1]),
    r"awake was passed to a bandit.*Pass alive": lambda: weigh(
        meta.gbpa(), [1.0], arms=[0], awake=[1, 1]
    ),
    r"block is 0.*whole number from 1": lambda: mgd(SGD, block=0),
    r"block is 2.5": lambda: mgd(SGD, block=2.5),
    r"batch_size is 0": lambda: mgd_jax.sweep(abs, {"x": [1]}, batch_size=0),
    r"devices is 99": lambda: mgd_jax.sweep(abs, {"x": [1]}, devices=99),
    r"num_experts is 0": lambda: bounds.hedge(10, 0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_message(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
