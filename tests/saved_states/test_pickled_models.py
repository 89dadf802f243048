"""Real pickles of every release's estimators, mixtures, panels and linear learners."""

import io
import pickle
import pickletools
import zipfile
from pathlib import Path

import flax.serialization
import numpy as np
import pytest
from catalog import LEARNERS
from helpers import assert_close
from pickled_models import FORECASTS, RUNS, TARGETS
from scipy import sparse

import mgd_jax
from mgd_jax.estimators import MGDRegressor

ARCHIVES = sorted(Path(__file__).parent.glob("models_*.zip"))
each_archive = pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.stem)
PUBLIC = {
    "mgd_jax.estimators.regressor",
    "mgd_jax.estimators.classifier",
    "mgd_jax.mixing.mixture",
    "mgd_jax.mixing.panels.panel",
}


def read(archive, name):
    with zipfile.ZipFile(archive) as files:
        return files.read(name)


def modules_in(data):
    texts = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    return {text for text in texts if text.startswith("mgd_jax.")}


@each_archive
@pytest.mark.parametrize("name", RUNS)
def test_a_released_model_carries_on_and_is_saved_as_plain_data(archive, name):
    run, expected = RUNS[name], np.load(io.BytesIO(read(archive, f"{name}.npy")))
    model = pickle.loads(read(archive, f"{name}.pickle"))
    if not hasattr(run, "learner"):
        data = pickle.dumps(model)
        assert len(modules_in(data)) == 1
        assert modules_in(data) <= PUBLIC
        model = pickle.loads(data)
    assert_close(run(model)[1], expected, 1e-3 if "corrected" in name else 1e-4)


@each_archive
@pytest.mark.parametrize("name", ["state", "sparse state"])
def test_a_linear_learners_checkpoint_upgrades(archive, name):
    run, expected = RUNS[name], np.load(io.BytesIO(read(archive, f"{name}.npy")))
    saved = flax.serialization.msgpack_restore(read(archive, f"{name}.flax"))
    with pytest.raises(TypeError, match=r"mgd_jax\.upgrade"):
        run.learner.predict(saved, np.zeros(4))
    blank = run.learner.init(4, sparse="sparse" in name)
    assert_close(run(mgd_jax.upgrade(saved, run.learner, blank))[1], expected, 1e-4)


def test_no_meta_learners_state_is_saved_by_its_class():
    for learner in LEARNERS.values():
        if not isinstance(learner, mgd_jax.meta.BanditLearner):
            data = pickle.dumps(mgd_jax.mix(FORECASTS[:2], TARGETS[:2], learner))
            assert modules_in(data) <= PUBLIC


def test_a_pickle_from_a_later_release_is_refused():
    mixture = mgd_jax.mix(FORECASTS[:2], TARGETS[:2])
    with pytest.raises(ValueError, match=r"format 99.*Install the release"):
        mixture.__setstate__(mixture.__getstate__() | {"version": 99})


def test_a_sparse_pickle_grows_with_the_columns_that_were_seen():
    rows = sparse.random_array((20, 2**18), density=1e-4, rng=0, format="csr")
    model = MGDRegressor().fit(rows, np.arange(20))
    data = pickle.dumps(model)
    assert len(data) < 200 * rows.nnz
    assert_close(pickle.loads(data).coef_, model.coef_, 0)
