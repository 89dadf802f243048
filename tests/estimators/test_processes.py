"""Threads, Ctrl-C, forks, copies and JAX's settings."""

import contextlib
import copy
import itertools
import os
import pickle
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import panels
import pytest
from helpers import assert_close
from raw_streams import labels, numbers
from scipy import sparse

import mgd_jax
from mgd_jax._compiling import _one_kernel
from mgd_jax.estimators import MGDClassifier, MGDRegressor, _buffers, _model

ROWS, TARGETS = numbers(6000)
FORMS = {"full": (None, np.asarray), "sparse": (True, sparse.csr_array)}


def learned(model):
    """The number of rows that the model has learned."""
    return pickle.loads(pickle.dumps(model))._model._loaded.models[0].likelihood.targets.count


def test_threads_make_a_processs_first_models_and_a_fork_is_refused(tmp_path):
    """A child may use a model that its parent only loaded."""
    model = MGDRegressor().fit(ROWS, TARGETS)
    (tmp_path / "saved").write_bytes(pickle.dumps((model, ROWS, TARGETS)))
    script = """
import os, pickle, signal, warnings, joblib, mgd_jax
from sklearn.model_selection import cross_val_score
model, rows, targets = pickle.load(open("saved", "rb"))
warnings.simplefilter("ignore")

def in_child(*calls):
    if not hasattr(os, "fork") or os.fork():
        return hasattr(os, "fork") and os.wait()
    signal.alarm(60)
    for call in calls:
        try:
            print(call() > 0.98, flush=True)
        except RuntimeError as error:
            print("spawn" in str(error), flush=True)
    os._exit(0)

in_child(lambda: model.score(rows, targets))
with joblib.parallel_config("threading"):
    print(cross_val_score(type(model)(), rows, targets, n_jobs=2).min() > 0.98, flush=True)
model.predict(rows)
in_child(lambda: 0 * model.score(rows, targets), lambda: 0 * mgd_jax.mix([[1]], [1]).losses[0])
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=tmp_path)
    assert output.split() == ["True"] * (4 if hasattr(os, "fork") else 1)


def test_threads_that_share_a_new_model_lose_no_row():
    model = MGDRegressor()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: model.partial_fit(ROWS[:5000], TARGETS[:5000]), range(4)))
    assert learned(model) == 20_000


def test_threads_may_predict_while_one_learns():
    model = MGDRegressor().fit(ROWS, TARGETS)
    calls = [model.partial_fit, model.score, model.score] * 20
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda call: call(ROWS, TARGETS), calls))
    assert min(results[1::3]) > 0.98


def test_ctrl_c_in_the_first_call_keeps_the_rows_so_far(monkeypatch):
    calls = itertools.count()

    def fill(*arguments, usual=_buffers.fill):
        if next(calls):
            raise KeyboardInterrupt
        usual(*arguments)

    monkeypatch.setattr(_buffers, "fill", fill)
    model = MGDRegressor()
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(ROWS, TARGETS)
    assert 5000 < learned(model) < 6000


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="It needs a timer's signal.")
@pytest.mark.parametrize(
    ("form", "has_kernel"), [("full", True), ("sparse", True), ("sparse", False)]
)
def test_ctrl_c_leaves_a_model_that_works(form, has_kernel, monkeypatch):
    if not has_kernel:
        monkeypatch.setattr(_one_kernel, "is_possible", lambda: False)
        monkeypatch.setattr(_model, "_kernels_for", _model.Kernels)
    diagonal, convert = FORMS[form]
    rows, targets = convert(ROWS[:500]), TARGETS[:500]
    model = MGDRegressor(diagonal=diagonal).fit(rows, targets)
    model.predict(rows)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for seconds in np.linspace(0.001, 0.02, 60):
            with contextlib.suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, seconds)
                for _ in range(2000):
                    model.partial_fit(rows, targets)
            assert model.score(rows, targets) > 0.98
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


SETTINGS = {
    "mesh": lambda: jax.set_mesh(jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Explicit,))),
    "debug_nans": lambda: jax.debug_nans(True),
    "guard": lambda: jax.transfer_guard("disallow"),
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
}


def every_front_end():
    rows, kinds = np.where(ROWS[:30] > 2, np.nan, ROWS[:30]), labels(30, 3)[1]
    regressor = pickle.loads(pickle.dumps(MGDRegressor().fit(rows, TARGETS[:30])))
    classifier = MGDClassifier(diagonal=True).fit(sparse.csr_array(rows), kinds)
    mixture = mgd_jax.mix(rows[:, :3], TARGETS[:30])
    panel = mgd_jax.mix_panel(panels.long_frame([3], 2))
    found = regressor.predict(rows), regressor.coef_, classifier.predict_proba(rows)
    return *found, mixture.predict(rows[:, :3]), panel.predictions.to_numpy()


@pytest.mark.parametrize("name", SETTINGS)
def test_jaxs_settings_change_nothing(name):
    with SETTINGS[name]():
        found = every_front_end()
    assert_close(found, every_front_end())


def test_a_result_holds_only_its_own_memory():
    model = MGDRegressor().fit(ROWS, TARGETS)
    model.predict(ROWS[:10])
    tracemalloc.start()
    try:
        results = [model.predict(ROWS[:10]) for _ in range(1000)]
        assert tracemalloc.get_traced_memory()[0] < 1000 * 1000
    finally:
        tracemalloc.stop()
    assert results[0].base.nbytes == 80


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("form", FORMS)
def test_a_copy_learns_apart(duplicate, form):
    diagonal, convert = FORMS[form]
    model = MGDRegressor(diagonal=diagonal).fit(convert(ROWS[:99]), TARGETS[:99])
    before, twin = model.predict(ROWS[:5]), duplicate(model)
    twin.partial_fit(ROWS, -TARGETS)
    assert_close(model.predict(ROWS[:5]), before, 0)
    assert np.abs(twin.predict(ROWS[:5]) - before).min() > 1
