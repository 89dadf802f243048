"""States saved by every release must restore whole, and carry on as they would have.

Run `PYTHONPATH=tests/support python tests/saved_states/test_saved_states.py` to record the state of
a new optimizer or meta-learner. It never rewrites an entry: a change of layout needs a migration
and a new format file. A format's file holds what is new in it, so name on the command line what has
changed.
"""

import copy
import json
import pickle
import pkgutil
import re
import sys
from pathlib import Path

import catalog
import jax
import jax.numpy as jnp
import numpy as np
import panels
import pytest
from catalog import LEARNERS
from helpers import BOUNDED, DOMAINS, assert_close, normal, step
from scipy import sparse

import mgd_jax
from mgd_jax import experts, linear, meta, regularizers
from mgd_jax.estimators import MGDClassifier, MGDRegressor

FILES = sorted(Path(__file__).parent.glob("format_*.json"))
CLASSES, MIXTURE = FILES[0].with_name("classes.json"), FILES[0].with_name("mixture_2.pickle")
ESTIMATORS, MIXING = (FILES[0].with_name(f"{name}_3.pickle") for name in ("estimators", "mixing"))
FORMATS = [json.loads(file.read_text()) for file in FILES]
LATEST = {name: entry for entries in FORMATS for name, entry in entries.items()}
LINEAR = {
    "linear": (linear.learner(), False),
    "linear, diagonal": (linear.learner("log", diagonal=True), False),
    "linear, sparse": (linear.learner("log", classes=3), True),
}
NAMES = [*catalog.NAMES, "every domain", *(f"meta.{name}" for name in LEARNERS), *LINEAR]
VECTORS, START = normal(0, 6, 2), np.array([0.25, 0.75], np.float32)


def build(name):
    if name == "fmgd":  # Format 1 drew each arm afresh, as a user's learner still does.
        return catalog.build(name, meta=meta.BanditLearner(*meta.gbpa()))
    if name != "every domain":
        return catalog.build(name)
    return mgd_jax.mgd([experts.lazy_omd(regularizers.quadratic(), DOMAINS[d]) for d in BOUNDED])


def algorithm(name):
    """Its first carry, a pair of its output and its state, and its step."""
    if name.startswith("meta."):
        learner = LEARNERS[name.removeprefix("meta.")]

        def advance(losses, _, state):
            return learner.update(losses, state, arms=jnp.arange(2), key=0)

        return lambda: (START, learner.init(START)), jax.jit(advance)
    if name in LINEAR:
        model, is_sparse = LINEAR[name]

        def learn(row, _, state):
            said, state = model.update(row, row[0] > row[1], state)
            return jnp.resize(said, 2), state

        return lambda: (START, model.init(2, sparse=is_sparse)), jax.jit(learn)
    optimizer = build(name)
    return lambda: (START, optimizer.init(START)), jax.jit(lambda *args: step(optimizer, *args))


def run(advance, carry, vectors):
    for vector in vectors:
        carry = advance(vector, *carry)
    return carry


def by_path(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@pytest.mark.parametrize("name", NAMES)
def test_the_latest_format_restores_unchanged(name):
    assert name in LATEST, __doc__
    saved, (begin, advance) = LATEST[name], algorithm(name)
    blank = jax.eval_shape(begin)
    arrays = {path: np.array(values, dtype) for path, (dtype, values) in saved["carry"].items()}
    assert {path: (a.shape, a.dtype) for path, a in arrays.items()} == {
        path: (leaf.shape, leaf.dtype) for path, leaf in by_path(blank).items()
    }
    carry = jax.tree.unflatten(jax.tree.structure(blank), [arrays[p] for p in by_path(blank)])
    assert_close(run(advance, carry, VECTORS[3:])[0], saved["end"], 1e-4)


@pytest.mark.parametrize(
    ("name", "saved"),
    [item for entries in FORMATS for item in entries.items() if item[1] != LATEST[item[0]]],
)
def test_an_earlier_format_upgrades(name, saved):
    nested = {}
    for path, (dtype, values) in saved["carry"].items():
        *parents, last = re.findall(r"\w+", path)
        node = nested
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = np.array(values, dtype)
    if name in LINEAR:
        begin, advance = algorithm(name)
        state = mgd_jax.upgrade(nested["1"], LINEAR[name][0], begin()[1])
        assert_close(run(advance, (nested["0"], state), VECTORS[3:])[0], saved["end"], 1e-4)
        return
    state = mgd_jax.upgrade(nested["1"], build(name), START)
    if name.startswith("zeroth_order"):  # Its later queries are others, so its path is too.
        kept = by_path((nested["0"], state))
        for path, (_, values) in saved["carry"].items():
            assert_close(kept[path], values, 0)
        return
    weights = nested["1"]["tuning"]["weights"][0] if "tuning" in nested["1"] else None
    assert_close(mgd_jax.weights(state), nested["1"].get("expert_weights", weights), 0)
    end = run(algorithm(name)[1], (nested["0"], state), VECTORS[3:])[0]
    assert np.abs(end - np.array(saved["end"])).max() < np.abs(end - START).max() / 4


def test_released_state_classes_stay_where_a_pickle_looks_for_them():
    for name, fields in json.loads(CLASSES.read_text()).items():
        found = pkgutil.resolve_name(name)
        assert list(found._fields[: len(fields)]) == fields, name
        # An earlier pickle must be able to leave out any field that has been added.
        assert set(found._fields[len(fields) :]) <= set(found._field_defaults), name


def test_a_released_mixture_goes_on():
    saved = pickle.loads(MIXTURE.read_bytes())
    assert_close(saved.weights, mgd_jax.mix(VECTORS[:3], VECTORS[:3, 0] / 2, block=2).weights)
    rest = mgd_jax.mix(VECTORS[3:], VECTORS[3:, 0] / 2, resume=saved)
    assert_close(rest.weights, mgd_jax.mix(VECTORS, VECTORS[:, 0] / 2, block=2).weights[3:])


def fit_estimators(rows):
    kinds = np.where(rows[:, 0] > 0, "up", "down")
    return [
        (MGDRegressor().partial_fit(rows, rows[:, 1]), rows[:, 1]),
        (MGDClassifier(diagonal=True).partial_fit(sparse.csr_array(rows), kinds, kinds), kinds),
    ]


def test_released_estimators_go_on():
    """The file has each model, and what it then said of the same rows in reverse."""
    for model, targets, said in pickle.loads(ESTIMATORS.read_bytes()):
        assert_close(model.predict_then_fit(VECTORS[::-1], targets[::-1]), said)


def mix_rows(rows, panel=None, mixture=None):
    frame = panels.with_intervals(panels.long_frame([3], 2))[rows]
    panel = mgd_jax.mix_panel(frame, correct=True, resume=panel)
    mixture = mgd_jax.mix(
        VECTORS[rows], VECTORS[rows, 0] / 2, correct=True, delay=1, resume=mixture
    )
    return panel, mixture, np.c_[panel.to_frame().filter(like="mix"), mixture.predictions]


def test_released_panels_and_corrections_go_on():
    """The file has both, and what they then said of the later rows."""
    *saved, said = pickle.loads(MIXING.read_bytes())
    assert_close(mix_rows(slice(4, 6), *saved)[2], said, 1e-4)


def classes_in(node):
    if isinstance(node, tuple):
        if type(node).__module__.startswith("mgd_jax"):
            yield f"{type(node).__module__}:{type(node).__name__}", list(node._fields)
        for child in node:
            yield from classes_in(child)


if __name__ == "__main__":
    if not ESTIMATORS.exists():
        saved = [
            (model, y, copy.deepcopy(model).predict_then_fit(VECTORS[::-1], y[::-1]))
            for model, y in fit_estimators(VECTORS)
        ]
        ESTIMATORS.write_bytes(pickle.dumps(saved))
    if not MIXING.exists():
        saved = mix_rows(slice(4))[:2]
        MIXING.write_bytes(pickle.dumps([*saved, mix_rows(slice(4, 6), *saved)[2]]))
    entries = FORMATS[-1]
    for name in [name for name in NAMES if name not in LATEST or name in sys.argv[1:]]:
        begin, advance = algorithm(name)
        carry = run(advance, jax.jit(begin)(), VECTORS[:3])
        entries[name] = {
            "carry": {path: (a.dtype.name, a.tolist()) for path, a in by_path(carry).items()},
            "end": run(advance, carry, VECTORS[3:])[0].tolist(),
        }
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    FILES[-1].write_text("{\n" + ",\n".join(lines) + "\n}\n")
    found = dict(classes_in(tuple(jax.eval_shape(algorithm(name)[0]) for name in NAMES)))
    known = json.loads(CLASSES.read_text())
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted((found | known).items()))
    CLASSES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
