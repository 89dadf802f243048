"""The estimators where scikit-learn's would be."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_close, compiles
from raw_streams import labels, learn, numbers
from scipy import sparse, special
from sklearn.datasets import load_iris
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks

from mgd_jax import linear
from mgd_jax.estimators import MGDClassifier, MGDRegressor

ROWS, TARGETS = numbers(6000)  # More than one buffer holds.
CASES = {
    "numbers": (MGDRegressor, None, np.asarray, TARGETS),
    "numbers, sparse": (MGDRegressor, True, sparse.csr_array, TARGETS),
    "two classes": (MGDClassifier, None, np.asarray, labels(6000, 2)[1]),
    "three classes, sparse": (MGDClassifier, True, sparse.csr_matrix, labels(6000, 3)[1]),
}
each_case = pytest.mark.parametrize("name", CASES)


def case(name):
    kind, diagonal, convert, targets = CASES[name]
    return kind(diagonal=diagonal), convert(ROWS), targets


def outputs(model, rows):
    return getattr(model, "predict_proba", model.predict)(rows)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [MGDRegressor, MGDClassifier])
def test_scikit_learns_checks_pass(kind):
    """Its own SGD estimators fail the same two, since the order of rows matters."""
    checks = (f"check_sample_weight_equivalence_on_{rows}_data" for rows in ("dense", "sparse"))
    failing = dict.fromkeys(checks, "A row is learned at once, and its repeats one by one.")
    assert len(estimator_checks.check_estimator(kind(), expected_failed_checks=failing)) > 50
    estimator_checks.check_dataframe_column_names_consistency(kind.__name__, kind())


@each_case
def test_it_is_the_pure_learner(name, float64):
    model, rows, targets = case(name)
    weights, classes = np.random.default_rng(0).integers(0, 3, 6000) / 2, len(np.unique(targets))
    learner = linear.learner() if classes > 3 else linear.learner("log", classes=classes)
    state, said = learn(
        learner, learner.init(4, sparse=sparse.issparse(rows)), ROWS, targets, weights
    )
    if classes <= 3:
        said = special.softmax(said if classes == 3 else np.c_[0 * said, said], axis=1)
    assert_close(model.predict_then_fit(rows, targets, weights), said, 1e-4)
    assert_close(model.expert_weights_, state.expert_weights, 1e-4)
    slopes, intercept = learner.coefficients(state)
    assert_close((model.coef_.squeeze(), model.intercept_.squeeze()), (slopes, intercept), 1e-4)


@each_case
def test_chunks_and_pickles_equal_one_call(name):
    model, rows, targets = case(name)
    whole = copy.copy(model)
    expected, edges = whole.predict_then_fit(rows, targets), [0, 30, 31, 32, 47, 5900, 6000]
    for part in map(slice, edges, edges[1:]):
        if part.start:
            assert_close(outputs(model, rows[part])[0], expected[part.start], 1e-6)
            model = pickle.loads(pickle.dumps(model))
        assert_close(model.predict_then_fit(rows[part], targets[part]), expected[part], 1e-9)
    in_order = case(name)[0].set_params(shuffle=False).fit(rows, targets)
    assert_close(outputs(in_order, rows), outputs(whole, rows), 0)


@each_case
def test_chunks_of_any_length_share_their_programs(name):
    model, rows, targets = case(name)
    model.fit(rows[:50], targets[:50]).partial_fit(rows[:1], targets[:1])
    model.predict(rows[:1]), model.predict(rows[:2])
    with compiles() as seen:
        for length in (1, 2, 3, 17, 100, 1025, 6000):
            model.partial_fit(rows[:length], targets[:length]).predict(rows[:length])
        case(name)[0].fit(rows, targets)
    assert seen == []


def test_targets_may_be_a_nullable_array_and_jit_may_be_off():
    expected = MGDRegressor().fit(ROWS[1:], TARGETS[1:]).coef_
    with jax.disable_jit():
        model = MGDRegressor().fit(ROWS, pd.array([None, *TARGETS[1:]], "Float64"))
    assert_close(model.coef_, expected, 0)


def test_frames_of_every_kind_of_column():
    days, gaps = np.arange(200), np.arange(200) % 7 == 3
    frame = pd.DataFrame(
        {
            "size": pd.array(np.where(gaps, None, days % 5), "Int64"),
            "is_new": pd.array(np.where(gaps, None, days % 2 == 0), "boolean"),
            "when": pd.Series(pd.date_range("2020", periods=200, tz="UTC")).mask(gaps),
            "wait": pd.to_timedelta(days % 3, "h"),
        }
    )
    plain = np.c_[days % 5, days % 2 == 0, 1577836800 + 86400.0 * days, days % 3 * 3600]
    plain[gaps, :3] = np.nan
    expected = MGDRegressor().predict_then_fit(plain, TARGETS[:200])
    objects = frame.astype(object)
    polars = pl.DataFrame(objects.where(frame.notna(), None).to_dict("list"))
    masked = np.ma.array(np.nan_to_num(plain), mask=np.isnan(plain))
    for table in (frame, polars, objects, masked, plain.tolist()):
        assert_close(
            MGDRegressor().predict_then_fit(table, pl.Series(TARGETS[:200])), expected, 1e-9
        )
    assert MGDRegressor().fit(polars, TARGETS[:200]).feature_names_in_.tolist() == list(frame)


@pytest.mark.parametrize("series", [list, np.array, pd.Series, pd.Categorical, pl.Series])
def test_text_labels_of_which_some_are_missing(series):
    indices = labels(300, 2)[1]
    names = [None if t % 9 == 4 else ["ham", "spam"][index] for t, index in enumerate(indices)]
    model = MGDClassifier()
    said = model.predict_then_fit(ROWS[:300], series(names))
    weights = np.arange(300) % 9 != 4
    assert_close(said, MGDClassifier().predict_then_fit(ROWS[:300], indices, weights), 0)
    assert np.mean(model.predict(ROWS[:300]) == np.array(["ham", "spam"])[indices]) > 0.85


def test_pipelines_after_the_usual_encoders():
    random = np.random.default_rng(0)
    moods, filler = random.integers(2, size=400), random.integers(500, size=(400, 8))
    texts = [f"{['dull', 'fine'][mood]} {words}" for mood, words in zip(moods, filler, strict=True)]
    model = make_pipeline(HashingVectorizer(n_features=2**16), MGDClassifier())
    assert model.fit(texts[:300], moods[:300]).score(texts[300:], moods[300:]) > 0.97
    shops, prices = random.integers(200, size=(3000, 1)), random.uniform(900, 1100, 200)
    model = make_pipeline(OneHotEncoder(), MGDRegressor()).fit(shops, prices[shops[:, 0]])
    assert model.score(np.arange(200)[:, None], prices) > 0.99


def test_fit_shuffles_rows_that_are_sorted_by_target():
    rows, kinds = load_iris(return_X_y=True)
    assert cross_val_score(MGDClassifier(), rows, kinds).mean() > 0.93
    assert cross_val_score(MGDClassifier(shuffle=False), rows, kinds).mean() < 0.7
    twice = np.r_[0:150:2, 1:150:2]
    assert MGDClassifier().fit(rows[twice], kinds[twice]).score(rows, kinds) > 0.93
    exact = np.argsort(TARGETS)
    for order in (exact, np.argsort(TARGETS.round(1)), np.r_[exact[::2], exact[1::2]]):
        assert MGDRegressor().fit(ROWS[order], TARGETS[order]).score(ROWS, TARGETS) > 0.98


def test_no_sparse_row_is_cut_short():
    """Only the last entry of a row that outgrows the buffer tells its target."""
    signs, rows = np.tile([1.0, -1.0], 100), sparse.lil_array((201, 50_000))
    rows[np.arange(200), -1], rows[200, :] = signs, 1
    model = MGDRegressor().fit(rows.tocsr()[:200], 7 * signs)
    assert_close(model.predict_then_fit(rows.tocsr()[200:], [1000.0]), [7], 0.1)
    assert np.count_nonzero(model.partial_fit(-rows.tocsr()[200:], [0.0]).coef_) == 50_000


def test_the_way_that_a_sparse_matrix_is_stored_does_not_matter():
    clean = sparse.csr_array(ROWS[:200] * (ROWS[:200] > 0))
    parts = np.repeat(clean.data, 3) * np.tile([0.5, 0, 0.5], clean.nnz)
    messy = sparse.csr_array((parts, clean.indices.repeat(3), clean.indptr * 3), clean.shape)
    expected = MGDRegressor(diagonal=True).predict_then_fit(clean, TARGETS[:200])
    for rows in (messy, messy.tocoo(), clean.tocsc()):
        assert_close(MGDRegressor(diagonal=True).predict_then_fit(rows, TARGETS[:200]), expected, 0)
    assert messy.nnz == 3 * clean.nnz
    model = MGDRegressor(diagonal=True).partial_fit(clean[:100], TARGETS[:100])
    assert_close(model.predict_then_fit(clean[100:].toarray(), TARGETS[100:200]), expected[100:], 0)


def test_fit_gives_a_model_of_all_its_rows():
    """The rows come by region, and each region has a level of its own that no column tells."""
    targets = TARGETS + np.repeat([3, -2, 0, 5, -4, 1], 1000)
    train, test = np.arange(6000) % 4 > 0, np.arange(6000) % 4 == 0
    ours, in_order, ridge = (
        np.mean((model.fit(ROWS[train], targets[train]).predict(ROWS[test]) - targets[test]) ** 2)
        for model in (MGDRegressor(), MGDRegressor(shuffle=False), Ridge())
    )
    assert ours < 1.01 * ridge < in_order


FRAME = pd.DataFrame(ROWS[:20], columns=list("abcd"))
KINDS = np.array(["x", "y"] * 10)
INFINITE = FRAME.assign(c=np.where(np.arange(20) == 17, np.inf, 1))
STRAY = FRAME.assign(b=["red", *map(str, range(19))])


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("rows", "targets", "weights", "message"),
    [
        (INFINITE, KINDS, None, "column 'c' of X has an infinity in row 17"),
        (
            sparse.csr_array(INFINITE.to_numpy()),
            KINDS,
            None,
            "(2|'c') of X has an infinity in row 17",
        ),
        (FRAME.assign(b="1,2"), KINDS, None, "column 'b' of X holds text, such as '1,2'"),
        (pl.DataFrame(STRAY.to_dict("list")), KINDS, None, "column 'b' of X holds text"),
        (STRAY.to_numpy().tolist(), KINDS, None, "column (1|'b') of X holds text, such as 'red'"),
        (FRAME, KINDS[:19], None, r"y has shape \(19,\), but X has 20 rows"),
        (FRAME, KINDS, np.r_[np.ones(19), -1], "sample_weight is -1.0 in row 19"),
        (FRAME, KINDS, np.nan, "sample_weight is nan"),
    ],
)
def test_an_error_names_its_cause_and_changes_nothing(method, rows, targets, weights, message):
    model = MGDClassifier().fit(FRAME, KINDS)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        getattr(model, method)(rows, targets, sample_weight=weights)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.partial_fit(ROWS[:20, :3], KINDS), "3 features, but .* expecting 4"),
        (lambda m: m.partial_fit(ROWS[:3], ["x", "y", "z"]), "'z' in row 2.*\\['x', 'y'\\]"),
        (lambda m: m.partial_fit(ROWS[:20], KINDS, ["x", "z"]), "was \\['x', 'y'\\] at first"),
        (lambda m: m.fit(ROWS[:3, :2], ["x"] * 3), "1 class"),
        (lambda m: m.fit(ROWS[:2], ["x", 1]), "both text and numbers"),
        (lambda m: m.fit(sparse.csr_array((2, 2**40)), [0, 1]), "limit is .* GB"),
        (lambda m: MGDClassifier().partial_fit(ROWS[:20], KINDS), "classes must be passed"),
        (lambda m: MGDRegressor().fit(ROWS[:2], [1, np.inf]), "y has an infinity in row 1"),
        (lambda m: MGDRegressor().fit(ROWS[:2], ["1", "two"]), "y holds text"),
        (lambda m: MGDRegressor().fit(ROWS[:2], [np.nan] * 2), "nothing to fit"),
        (lambda m: m.fit(pl.LazyFrame({"a": [1, 2]}), [0, 1]), "Pass X.collect"),
        (
            lambda m: m.fit(pd.DataFrame({"a": list(pd.cut([1, 2], 2))}), [0, 1]),
            "'a' of X holds other objects",
        ),
        (lambda m: MGDRegressor(shuffle="yes").fit(ROWS, TARGETS), "shuffle is 'yes'"),
    ],
)
def test_other_errors(call, message):
    model = MGDClassifier().fit(ROWS[:20], KINDS)
    before = pickle.dumps(model)
    with pytest.raises((TypeError, ValueError), match=message):
        call(model)
    assert pickle.dumps(model) == before


def test_one_row_with_a_date_is_told_to_be_a_table():
    frame = pd.DataFrame({"day": pd.date_range("2025-01-01", periods=3), "size": [1.0, 2.0, 4.0]})
    model = MGDRegressor().partial_fit(frame, [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match=r"frame\.iloc\[\[i\]\]"):
        model.predict(frame.iloc[-1])
