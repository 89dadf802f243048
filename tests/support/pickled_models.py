"""The models whose real pickles are kept in saved_states/models_<format>.zip.

To write them for a new format, run this file as a script with that release installed, and the
archive as its argument. It uses only names that every release since format 3 has.
"""

import pickle
import sys
import zipfile

import flax.serialization
import numpy as np
import panels
from raw_streams import labels, learn, numbers
from scipy import sparse

import mgd_jax
from mgd_jax import linear, meta
from mgd_jax.estimators import MGDClassifier, MGDRegressor

FIRST, LATER = slice(300), slice(300, 400)
ROWS, TARGETS = numbers(400)
KINDS = np.array(["ant", "bee", "fly"])[labels(400, 3)[1]]
FORECASTS = TARGETS[:, None] + ROWS[:, :3] * [0.5, 1, 2] + 1
FORECASTS[::7, 0] = np.nan
PANEL = panels.with_intervals(panels.long_frame([12, 9], 2))
IS_EARLY = PANEL["cutoff"] <= np.sort(PANEL["cutoff"].unique())[6]


def estimator(kind, targets, diagonal=None, convert=np.asarray):
    def run(model=None):
        part = FIRST if model is None else LATER
        model = kind(diagonal=diagonal) if model is None else model
        return model, model.predict_then_fit(convert(ROWS[part]), targets[part])

    return run


def mixture(**options):
    def run(last=None):
        part = FIRST if last is None else LATER
        made = mgd_jax.mix(FORECASTS[part], TARGETS[part], resume=last, **options)
        return made, np.c_[made.predictions, made.weights]

    return run


def panel(**options):
    def run(last=None):
        frame = PANEL[IS_EARLY] if last is None else PANEL[~IS_EARLY]
        made = mgd_jax.mix_panel(frame, resume=last, **options)
        return made, np.c_[made.to_frame().filter(like="mix"), made.weights]

    return run


def pure(learner, targets, is_sparse=False):
    def run(state=None):
        part = FIRST if state is None else LATER
        state = learner.init(4, sparse=is_sparse) if state is None else state
        return learn(learner, state, ROWS[part], targets[part])

    run.learner = learner
    return run


#: `run()` is a model of the first rows. `run(model)` goes on with the later ones.
#: Both also return the predictions.
RUNS = {
    "full regressor": estimator(MGDRegressor, TARGETS),
    "diagonal regressor": estimator(MGDRegressor, TARGETS, True),
    "sparse regressor": estimator(MGDRegressor, TARGETS, True, sparse.csr_array),
    "full classifier": estimator(MGDClassifier, KINDS == "ant"),
    "sparse classifier": estimator(MGDClassifier, KINDS, True, sparse.csr_array),
    "mixture": mixture(),
    "late mixture": mixture(meta=meta.squint(), loss="absolute", delay=3, block=7),
    "corrected mixture": mixture(correct=True),
    "late corrected mixture": mixture(correct=True, delay=3, block=7),
    "panel": panel(),
    "corrected panel": panel(correct=True),
    "state": pure(linear.learner(), TARGETS),
    "sparse state": pure(linear.learner("log", classes=3), labels(400, 3)[1], True),
}

if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
        for name, run in RUNS.items():
            model = run()[0]
            archive.writestr(f"{name}.pickle", pickle.dumps(model))
            if hasattr(run, "learner"):
                archive.writestr(f"{name}.flax", flax.serialization.to_bytes(model))
            with archive.open(f"{name}.npy", "w") as file:
                np.save(file, run(model)[1])
