"""The estimators' speed beside Vowpal Wabbit and scikit-learn, and a long stream in float32.

It needs the packages river and vowpalwabbit.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import stream_peers as peers
from measure import seconds, versions
from scipy import sparse
from sklearn.linear_model import SGDClassifier

import mgd_jax
from mgd_jax.estimators import MGDClassifier, MGDRegressor

ROWS = 200_000


def stream(length, width, entries=None):
    """Rows and noisy targets. Sparse rows have their entries anywhere, which defeats caches."""
    random = np.random.default_rng(0)
    if entries is None:
        rows = random.standard_normal((length, width))
    else:
        places = np.arange(length).repeat(entries), random.integers(width, size=length * entries)
        rows = sparse.csr_array((random.random(length * entries), places), (length, width))
    return rows, rows @ random.standard_normal(width) + random.standard_normal(length)


def fresh(rows, targets, delay=0):
    kind = MGDClassifier if targets.dtype == bool else MGDRegressor
    return lambda: kind().predict_then_fit(rows, targets, delay=delay)


def whole():
    """A new model's call, beside Vowpal Wabbit reading the same rows from a file."""
    for name, shape in {"10 dense": (10,), "30 of 2^18": (2**18, 30)}.items():
        rows, numbers = stream(ROWS, *shape)
        for loss, targets in {"square": numbers, "log": numbers > 0}.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "rows")
                path.write_text("".join(f"{y} {x}\n" for y, x in peers.vw_lines(rows, targets)))
                vw = functools.partial(peers.run_vw, path, targets)
                ours, theirs = seconds({"ours": fresh(rows, targets), "vw": vw}).values()
            print(
                f"{name}, {loss}: {ROWS / ours:,.0f} rows a second, VW {ROWS / theirs:,.0f}, "
                f"so {theirs / ours:.2f} times its speed"
            )


def each_row():
    """One row a call, beside SGDClassifier."""
    for name, shape in {"10 dense": (10,), "30 of 2^18": (2**18, 30)}.items():
        rows, targets = stream(300, *shape)
        singles = [(rows[t : t + 1], targets[t : t + 1] > 0) for t in range(300)]
        if sparse.issparse(rows):  # SGDClassifier takes only 32-bit indices.
            for row, _ in singles:
                row.indices, row.indptr = row.indices.astype(np.int32), row.indptr.astype(np.int32)
        models = {"ours": MGDClassifier(), "sgd": SGDClassifier(loss="log_loss")}
        for model in models.values():
            model.partial_fit(*singles[0], classes=[False, True])
        for method, count in {"predict": 1, "partial_fit": 2}.items():
            ours, theirs = seconds(
                {
                    who: functools.partial(call_each, getattr(model, method), singles, count)
                    for who, model in models.items()
                }
            ).values()
            print(
                f"{name}, {method}: {ours / 300e-6:.0f} µs, SGDClassifier {theirs / 300e-6:.0f}, "
                f"so {theirs / ours:.1f} times its speed"
            )


def call_each(method, singles, count):
    for single in singles:
        method(*single[:count])


def late():
    """A backtest with a delay, beside one without."""
    for name, shape in {"10 dense": (10,), "30 of 2^18": (2**18, 30)}.items():
        rows, targets = stream(ROWS, *shape)
        times = seconds({delay: fresh(rows, targets, delay) for delay in (0, 100, 1000, 10_000)})
        print(name, *(f"delay {delay}: {time / times[0]:.2f}" for delay, time in times.items()))


def serving():
    """Serving and observing one row of ten fields, as a dict and as an array."""
    rows, targets = stream(300, 10)
    dicts = [dict(zip("abcdefghij", row, strict=True)) for row in rows.tolist()]
    events = [row | {"a": f"user {t}", "b": "web", "c": None} for t, row in enumerate(dicts)]
    forms = {"array": rows[:, None], "dict": dicts, "dict with text": events}

    def each(model, form):
        for key, (row, target) in enumerate(zip(form, targets, strict=True)):
            model.serve(row, key)
            model.observe(key, target)

    times = seconds({n: functools.partial(each, MGDRegressor(), f) for n, f in forms.items()})
    for name, time in times.items():
        print(f"{name}: {time / 300e-6:.0f} µs, {time / times['array']:.2f} times an array's")


_START = """
import sys, time
start = time.perf_counter()
import jax, mgd_jax.estimators
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
imported = time.perf_counter()
mgd_jax.estimators.MGDRegressor().serve({"shop": "web", "price": 9.5}, 0)
print(f"import {imported - start:.1f} s, first prediction {time.perf_counter() - imported:.1f} s")
"""


def start():
    """The time to a new process's first prediction, with JAX's cache on disk empty and filled."""
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            subprocess.run([sys.executable, "-c", _START, folder], check=True)


def scaling():
    """The time of the larger job over the smaller one's."""
    for name, shapes in {
        "ten times the dense rows": [(ROWS // 2, 10), (5 * ROWS, 10)],
        "ten times the sparse rows": [(ROWS // 4, 2**18, 30), (10 * ROWS // 4, 2**18, 30)],
        "ten times the sparse width": [(ROWS, 2**18, 30), (ROWS, 10 * 2**18, 30)],
    }.items():
        small, large = seconds({shape: fresh(*stream(*shape)) for shape in shapes}, 3).values()
        print(f"{name}: {large / small:.2f}")
    rows, targets = stream(ROWS, 10)
    users = np.char.add("user ", np.random.default_rng(0).integers(10**6, size=ROWS).astype(str))
    events = pd.DataFrame(rows).assign(user=users)
    tables = {"numbers": rows, "events": events}
    plain, both = seconds(
        {name: fresh(table, targets) for name, table in tables.items()}, 3
    ).values()
    print(f"one more column, of a million levels: {both / plain:.2f}")


def long():
    """Ten million float32 rows, with offsets, a twin column and indicators that add up to 1."""
    slopes = jnp.array([1.0, -2.0, 0.5, 1.0, -1.0, 0.0])

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def million(learner, loss, state, key):
        keys = jax.random.split(key, 3)
        levels = jax.nn.one_hot(jax.random.randint(keys[0], (10**6,), 0, 3), 3)
        plain = jnp.hstack([jax.random.normal(keys[1], (10**6, 3)), levels])
        rows = jnp.hstack([plain * jnp.array([1e-3, 1, 1e4, 1, 1, 1]) + 100, plain[:, 1:2]])
        truth = plain @ slopes
        draw = jax.random.normal if loss == "square" else jax.random.logistic
        targets = truth + draw(keys[2], truth.shape)
        targets = targets if loss == "square" else (targets > 0).astype(int)
        state, said = jax.lax.scan(lambda s, r: learner.update(*r, s)[::-1], state, (rows, targets))
        return state, jnp.sqrt(jnp.mean((said - truth) ** 2))

    for loss in ("square", "log"):
        learner = mgd_jax.linear.learner(loss)
        state, errors = learner.init(7), []
        for key in jax.random.split(jax.random.key(0), 10):
            state, error = million(learner, loss, state, key)
            errors.append(f"{error:.4f}")
        is_finite = all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
        print(f"{loss}: distance from the true model in each million:", *errors, f"{is_finite=}")


if __name__ == "__main__":
    functions = whole, each_row, late, serving, start, scaling, long
    sections = {section.__name__: section for section in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    warnings.filterwarnings("ignore", "partial_fit got rows")  # `each_row` times each apart.
    print(versions())
    for name in parser.parse_args().sections or sections:
        sections[name]()
