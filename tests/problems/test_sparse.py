"""The stock problems on sparse features."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, compiles, normal
from scipy import sparse

from mgd_jax import best_in_hindsight, domains, experts, problems, simulate

BALL = domains.l2_ball(2.0)
OGD = experts.ogd(BALL)
DENSE = normal(0, 60, 40) * (normal(1, 60, 40) > 1.2)
DENSE[[0, 7, 59]] = 0
KINDS = {
    "regression": lambda x: problems.regression(x, normal(2, 60), BALL),
    "two classes": lambda x: problems.classification(x, normal(2, 60) > 0, BALL),
    "three classes": lambda x: problems.classification(x, np.arange(60) % 3, BALL),
}


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_rows_give_what_dense_ones_give(kind):
    dense, problem = KINDS[kind](DENSE), KINDS[kind](sparse.csr_array(DENSE))
    expected = simulate(OGD, dense).losses
    assert_close(jax.jit(lambda p: simulate(OGD, p).losses)(problem), expected)
    frame = pd.DataFrame(DENSE).astype(pd.SparseDtype(np.float32, 0))
    for form in (sparse.coo_matrix(DENSE), sparse.csc_array(DENSE.astype(float)), frame):
        assert KINDS[kind](form).data[0].values.shape == (60, 16)
        assert_close(simulate(OGD, KINDS[kind](form)).losses, expected)
    assert_close(best_in_hindsight(problem).loss, best_in_hindsight(dense).loss, 1e-3)


def test_one_problems_loss_scores_anothers_data():
    train, test = (KINDS["regression"](sparse.csr_array(x)) for x in (DENSE[::-1], DENSE))
    found = jax.vmap(train.loss, (None, 0))(jnp.ones(40), test.data)
    assert_close(found, (DENSE.sum(axis=1) - normal(2, 60)) ** 2, 1e-4)


def test_memory_grows_with_the_entries():
    matrix = sparse.random_array((300, 65_536), density=1.5e-4, rng=0)
    tracemalloc.start()
    problem = problems.classification(matrix, np.arange(300) % 2, BALL)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (
        max(peak, sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem.data)))
        < 200 * matrix.nnz
    )


def test_chunks_share_a_compile():
    first, second = (
        problems.regression(sparse.eye_array(40, 50, k=k).tocsr(), np.ones(40), BALL)
        for k in (0, 12)
    )
    trace = simulate(OGD, first)
    with compiles() as seen:
        simulate(OGD, second, resume=trace)
    assert seen == []


def test_a_missing_entry_is_named():
    matrix = sparse.csr_array(([1.0, np.nan], ([0, 2], [0, 1])), shape=(4, 30))
    with pytest.raises(ValueError, match=r"features has a NaN.* in row 2"):
        problems.regression(matrix, np.ones(4), BALL)
