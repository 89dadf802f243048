import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, normal
from scipy import sparse, special, stats

from mgd_jax import domains, problems

BALL = domains.l2_ball()
FEATURES, TARGETS = np.array([[1, 2], [3, 0], [0, 5], [2, 2]]), np.array([1, 0, 0, 1])


def losses(problem, params):
    return jax.vmap(problem.loss, (None, 0))(jnp.asarray(params), problem.data)


@pytest.mark.parametrize(
    "features",
    [
        FEATURES,
        FEATURES.tolist(),
        FEATURES.astype(np.float64),
        FEATURES.astype(np.uint8),
        pd.DataFrame(FEATURES, index=[9, 3, 5, 1]),
        pd.DataFrame({"a": FEATURES[:, 0], "b": FEATURES[:, 1] * 1.0}).convert_dtypes(),
        sparse.csr_matrix(FEATURES),
    ],
)
@pytest.mark.parametrize(
    "targets", [TARGETS.tolist(), TARGETS[:, None], pd.Series(TARGETS), pd.DataFrame(TARGETS)]
)
@pytest.mark.parametrize("make", [problems.regression, problems.classification])
def test_ordinary_input_gives_the_clean_problem(make, features, targets):
    clean = make(jnp.asarray(FEATURES, float), jnp.asarray(TARGETS, float), BALL)
    chex.assert_trees_all_equal(make(features, targets, BALL), clean, strict=True)


@pytest.mark.parametrize(
    "coding", [(0, 1), (-1, 1), (2, 4), (False, True), ("no", "yes"), (0.5, 1.5)]
)
@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical])
def test_two_classes_in_any_coding(coding, container):
    problem = problems.classification(FEATURES, container([coding[t] for t in TARGETS]), BALL)
    margins = (2 * TARGETS - 1) * (FEATURES @ [0.3, -0.2])
    assert_close(losses(problem, [0.3, -0.2]), -special.log_expit(margins))


def test_many_classes_use_the_softmax():
    params = normal(0, 2, 3)
    problem = problems.classification(FEATURES, ["c", "a", "b", "c"], BALL)
    expected = -special.log_softmax(FEATURES @ params, axis=1)[np.arange(4), [2, 0, 1, 2]]
    assert problem.start.shape == (2, 3)
    assert_close(losses(problem, params), expected)


def test_classes_keep_a_chunks_coding():
    chunk = problems.classification(FEATURES[:2], ["c", "c"], BALL, classes=["a", "b", "c"])
    assert chunk.data[1].tolist() == [2, 2]
    traced = jax.jit(lambda y: problems.classification(FEATURES, y, BALL, classes=[0, 1]))
    chex.assert_trees_all_equal(
        traced(TARGETS).data, problems.classification(FEATURES, TARGETS, BALL).data
    )


def test_regression_and_portfolio_losses():
    assert_close(losses(problems.regression(FEATURES, TARGETS, BALL), [1.0, -1]), [4, 9, 25, 1])
    portfolio = problems.portfolio(pd.DataFrame([[1.0, 2], [0, 1]]))
    assert_close(losses(portfolio, portfolio.start), -np.log([1.5, 0.5]))


def test_the_papers_problem():
    problem = problems.synthetic_regression(0, domains.simplex())
    features, targets = (np.asarray(array, float) for array in problem.data)
    assert stats.kstest(features.ravel(), stats.truncnorm(-1, 1).cdf).pvalue > 0.01
    truth, (residual,), *_ = np.linalg.lstsq(features, targets)
    assert 0.6 < np.linalg.norm(truth) < 1.05
    assert abs(residual / 10_000 - 1) < 0.05
    assert_close(problem.start, np.full(20, 0.05))


@pytest.mark.parametrize("dimension", [1, 5])
def test_the_drifting_optimum_explains_the_targets(dimension):
    problem = problems.drifting_regression(0, BALL, 400, dimension, turns=2, noise=0.0)
    assert_close(jax.vmap(problem.loss)(problem.optima, problem.data), np.zeros(400))
    travelled = np.linalg.norm(np.diff(problem.optima, axis=0), axis=1).sum()
    assert_close(travelled, 4 * np.pi if dimension > 1 else 8, 0.05)


def test_lower_bound_draws_signed_axes():
    data = np.asarray(problems.lower_bound(0, BALL, 6000, 3, gradient_bound=2.0).data)
    vectors, counts = np.unique(data + 0.0, axis=0, return_counts=True)
    assert np.abs(vectors).sum(axis=1).tolist() == [2] * 6
    assert stats.chisquare(counts).pvalue > 0.01


@pytest.mark.parametrize("level", [80, 1, 0.01])
def test_prices_in_place_of_relatives_get_a_warning(level):
    relatives = np.exp(0.01 * np.random.default_rng(0).standard_normal((250, 4)))
    problems.portfolio(relatives)
    with pytest.warns(RuntimeWarning, match=r"looks like prices.*prices\[1:\] / prices\[:-1\]"):
        problems.portfolio(level * relatives.cumprod(axis=0))


def test_a_column_that_float32_blurs_gets_a_warning():
    features = np.c_[np.full(100, 0.1), 1.7e9 + np.arange(100.0)]
    with pytest.warns(RuntimeWarning, match="Column 1 of features.*Subtract its mean"):
        problems.regression(features, np.ones(100), domains.box())
    with jax.enable_x64():
        problems.regression(features, np.ones(100), domains.box())
