"""The pure learner: what it learns, what it promises, and what it refuses."""

import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from jax.experimental.sparse import BCOO
from raw_streams import INTERCEPT, NOISE, SLOPES, labels, learn, numbers
from scipy import sparse

import mgd_jax
from mgd_jax import linear, meta, predictors

SQUARE, LOG, THREE = linear.learner(), linear.learner("log"), linear.learner("log", classes=3)
DIAGONAL = linear.learner(diagonal=True)
ROWS, TARGETS = numbers(2000)
CASES = {
    "square": (SQUARE, False, TARGETS),
    "diagonal": (DIAGONAL, False, TARGETS),
    "sparse": (SQUARE, True, TARGETS),
    "log": (LOG, False, labels(2000, 2)[1]),
    "three classes": (THREE, False, labels(2000, 3)[1]),
    "three classes, sparse": (THREE, True, labels(2000, 3)[1]),
}
FAMILIES = {loss: predictors.kalman(np.ones(8), loss=loss) for loss in ("square", "log")}
each_case = pytest.mark.parametrize("name", CASES)


def run(name, rows=ROWS, targets=None, weights=None):
    learner, is_sparse, usual = CASES[name]
    targets = np.asarray(usual if targets is None else targets, float)
    weights = np.ones(2000) if weights is None else weights
    return learn(learner, learner.init(4, sparse=is_sparse), rows, targets, weights)


@pytest.mark.parametrize("name", ["square", "diagonal", "sparse"])
def test_it_finds_the_true_model(name):
    state, said = run(name)
    assert np.mean((said - TARGETS)[1000:] ** 2) < 1.1 * NOISE**2
    slopes, intercept = CASES[name][0].coefficients(state)
    assert_close((slopes, intercept), (SLOPES, INTERCEPT), 0.06)
    assert_close(CASES[name][0].predict(state, ROWS[7]), ROWS[7] @ slopes + intercept, 1e-4)


@pytest.mark.parametrize("name", ["log", "three classes", "three classes, sparse"])
def test_it_finds_the_true_chances(name):
    said = run(name)[1]
    chances = jax.nn.softmax(said if said.ndim == 2 else jnp.stack([0 * said, said], 1))
    assert np.abs(chances - labels(2000, chances.shape[1])[2])[1000:].mean() < 0.025


@each_case
def test_no_prediction_depends_on_its_own_target_or_a_later_one(name):
    said = run(name)[1]
    for row in (0, 1, 2, 40, 1500):
        targets = CASES[name][2].copy()
        targets[row:] = targets[row:] == 0
        changed = run(name, targets=targets)[1]
        np.testing.assert_array_equal(changed[: row + 1], said[: row + 1])
        assert np.any(changed[row + 1 :] != said[row + 1 :])


@each_case
def test_a_row_that_cannot_teach_changes_nothing(name):
    """Under jit, bad input also shows as the prediction NaN."""
    rows, targets, weights = ROWS.copy(), CASES[name][2].astype(float), np.ones(2000)
    skipped = np.array([0, 1, 2, 3, 50, 51, 52, 53, 54])
    targets[[0, 50]], weights[[1, 51]] = np.nan, 0
    rows[[2, 52], 1], targets[[3, 53]], weights[54] = np.inf, np.inf, -1
    state, said = run(name, rows, targets, weights)
    order = np.r_[np.delete(np.arange(2000), skipped), skipped]
    expected = run(name, ROWS[order], CASES[name][2][order], 1.0 * (np.arange(2000) < 1991))
    assert_close((state, said[order[:1991]]), (expected[0], expected[1][:1991]), 0)
    assert np.isnan(said).reshape(2000, -1).any(1).nonzero()[0].tolist() == [2, 3, 52, 53, 54]


@pytest.mark.parametrize("name", ["square", "log"])
def test_a_weight_counts_about_as_so_many_rows(name):
    """Half of the rows say otherwise, and count three times."""
    is_heavy, truth = np.random.default_rng(5).random(2000) < 0.5, 0.75
    said = run(name, targets=is_heavy, weights=np.where(is_heavy, 1.0, 1 / 3))[1][1000:]
    assert_close(np.mean(said if name == "square" else jax.nn.sigmoid(said)), truth, 0.03)


@pytest.mark.parametrize("loss", ["square", "log"])
@pytest.mark.parametrize("rate", [0.02, 0.5])
def test_the_master_keeps_hedges_bound_against_every_expert(loss, rate, float64):
    """Regret ≤ ln K/η + (η/8)·Σ range², with each square loss over the noise's square."""
    learner = linear.learner(loss, meta=meta.hedge(rate))
    targets = np.where(np.arange(2000) < 1200, TARGETS, 10 - TARGETS)
    targets = targets if loss == "square" else targets > 5

    def advance(state, part):
        offers = FAMILIES[loss].predict(state.models[0], part[0])
        said, after = learner.update(*part, state)
        return after, (offers, said, after.loss.root / 2**0.5 if loss == "square" else 1.0)

    state = learn(learner, learner.init(4), ROWS[:100], targets[:100])[0]  # Past the wild values.
    even = jnp.full(8, 1 / 8)
    state = state._replace(expert_weights=even, meta_state=meta.hedge(rate).init(even))
    offers, said, noise = map(
        np.array, jax.lax.scan(advance, state, (ROWS[100:], targets[100:]))[1]
    )
    said, targets, unit = said[:, None], targets[100:, None], noise[:, None] ** 2
    if loss == "square":
        regrets, slopes = ((said - targets) ** 2 - (offers - targets) ** 2) / 2, said - targets
    else:
        signs, slopes = 1 - 2 * targets, 1 / (1 + np.exp(-said)) - targets
        regrets = np.logaddexp(0, signs * said) - np.logaddexp(0, signs * offers)
    bound = np.log(8) / rate + rate / 8 * np.cumsum(np.ptp(slopes * offers / unit, axis=1) ** 2)
    assert np.all(np.cumsum(regrets / unit, axis=0).max(axis=1) <= bound)
    assert np.cumsum(regrets / unit, axis=0).min() < -100  # Some expert was far worse.


@pytest.mark.parametrize("learner", [None, meta.ml_poly(), meta.fixed_share()])
def test_the_weights_move_to_the_drifting_experts_after_a_change(learner):
    learner = linear.learner(meta=learner)
    calm = learn(learner, learner.init(4), ROWS[:1000], TARGETS[:1000])[0]
    after, said = learn(learner, calm, ROWS[1000:], 10 - TARGETS[1000:])
    is_fixed = np.array([name.startswith("fixed") for name in linear.EXPERT_NAMES])
    assert mgd_jax.weights(after) @ is_fixed < 0.2 < 0.5 < mgd_jax.weights(calm) @ is_fixed
    assert np.mean((said + TARGETS[1000:] - 10)[500:] ** 2) < 1.5 * NOISE**2


@pytest.mark.parametrize("is_sparse", [False, True])
def test_many_models_are_one_call(is_sparse):
    rows, targets = ROWS.reshape(4, 500, 4), TARGETS.reshape(4, 500).copy()
    targets[2, 1] = 1e9  # This one starts over, and the others do not.
    states = jax.vmap(lambda _: SQUARE.init(4, sparse=is_sparse))(jnp.arange(4))
    said = jax.vmap(lambda *args: learn(SQUARE, *args))(states, rows, targets)[1]
    for shop in (0, 2):
        alone = learn(SQUARE, SQUARE.init(4, sparse=is_sparse), rows[shop], targets[shop])[1]
        assert_close(said[shop, 10:], alone[10:], 1e-3)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_every_kind_of_row_gives_the_same(is_sparse, float64):
    rows = np.random.default_rng(0).integers(-1, 3, (6, 40)) * 1.5
    kinds = [
        list,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda row: BCOO.fromdense(row, nse=45),
        lambda row: BCOO((jnp.tile(row / 2, 2), jnp.arange(80)[:, None] % 40), shape=(40,)),
    ]

    def last(kind):
        state = DIAGONAL.init(40, sparse=is_sparse)
        for row in rows:
            said, state = DIAGONAL.update(kind(row), row[30:].sum(), state)
        return said, DIAGONAL.predict(state, kind(rows[0])), state

    assert_close([last(kind) for kind in kinds], [last(np.asarray)] * len(kinds), 1e-6, 1e-6)


def test_labels_may_be_anything():
    def said(learner, targets):
        state = learner.init(4)
        for row, target in zip(ROWS, targets, strict=False):
            state = learner.update(row, target, state)[1]
        return learner.predict(state, ROWS[9])

    expected = said(LOG, [0, 1, 1])
    assert said(LOG, [-1, np.nan, 1]) == said(LOG, [False, None, True]) != expected
    assert said(linear.learner("log", classes=["ham", "spam"]), ["ham", "spam", "spam"]) == expected
    learner = linear.learner("log", classes=[7, 3])
    state, traced = learn(learner, learner.init(4), ROWS[:4], jnp.array([7, 3, 3, 5]))
    assert_close(learner.predict(state, ROWS[9]), expected)
    assert np.isnan(traced).tolist() == [False, False, False, True]


def test_float32_holds_where_columns_repeat_each_other():
    rows, targets = numbers(60_000)
    rows = np.c_[rows + 100, rows[:, 1], 1 - rows[:, 3]]
    state, said = learn(SQUARE, SQUARE.init(6), rows, targets)
    assert np.mean((said - targets)[-10_000:] ** 2) < 1.03 * NOISE**2
    covariances = np.moveaxis(
        np.asarray(state.models[0].linear.filters.covariance[:, :, 0], float), 2, 0
    )
    assert np.linalg.eigvalsh(covariances).min() > 0


@pytest.mark.parametrize("name", ["square", "three classes, sparse"])
def test_a_saved_state_restores(name):
    state, blank = run(name)[0], CASES[name][0].init(4, sparse=CASES[name][1])
    restored = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))
    assert_close((restored, pickle.loads(pickle.dumps(state))), (state, state), 0)
    assert_close(
        CASES[name][0].predict(restored, ROWS[0]), CASES[name][0].predict(state, ROWS[0]), 0
    )


def test_the_form_follows_the_width():
    def size(learner, width):
        return sum(x.size for x in jax.tree.leaves(jax.eval_shape(lambda: learner.init(width))))

    assert size(SQUARE, 128) > 8 * 128**2 > size(SQUARE, 129) > size(DIAGONAL, 128)
    assert size(linear.learner(diagonal=False), 129) > 8 * 129**2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: SQUARE.update([1, 2, np.inf, 4], 1, s), "inf in column 2"),
        (lambda s: SQUARE.predict(s, sparse.csr_array([[0, 0, 0, 1e39]])), "column 3.*float32"),
        (lambda s: SQUARE.update([1, "red", 3, 4], 1, s), "'red' in column 1"),
        (lambda s: SQUARE.update([1, 2, 3], 1, s), r"\(3,\).*4 columns"),
        (lambda s: SQUARE.update(ROWS, TARGETS, s), "lax.scan"),
        (lambda s: SQUARE.update(ROWS[0], -np.inf, s), "target has -inf"),
        (lambda s: SQUARE.update(ROWS[0], [1, 2], s), "target has shape"),
        (lambda s: SQUARE.update(ROWS[0], 1, s, -2), "weight is -2"),
        (lambda s: SQUARE.predict(ROWS[0], s), r"predict\(state, row\)"),
        (lambda s: SQUARE.predict(jax.tree.map(lambda x: x[None], s), ROWS[0]), "vmap"),
        (lambda s: LOG.predict(s, ROWS[0]), "another loss"),
        (lambda s: LOG.update(ROWS[0], 2, LOG.init(4)), r"2, which is not one of.*\[0, 1\]"),
        (lambda s: SQUARE.init(2**40, sparse=True), "1099511627776 columns.*limit is.*Hash"),
        (lambda s: linear.learner(diagonal=False).init(10**6), "limit is.*diagonal=True"),
        (lambda s: linear.learner(diagonal=False).init(9, sparse=True), "only the diagonal"),
        (lambda s: SQUARE.init(0), "num_features"),
        (lambda s: linear.learner("hinge"), "'square'"),
        (lambda s: linear.learner(classes=3), "loss='log'"),
        (lambda s: linear.learner("log", classes=["a", "a"]), "each of them once"),
        (lambda s: linear.learner(meta=meta.gbpa()), "bandit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(SQUARE.init(4))
