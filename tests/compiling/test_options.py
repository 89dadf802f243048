"""What is done to make a compile quick, none of which may show from outside."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compiles
from raw_streams import numbers

import mgd_jax
from mgd_jax import domains, problems
from mgd_jax._compiling import _one_kernel, _runtime, _xla_options
from mgd_jax._core import _programs
from mgd_jax.estimators import MGDRegressor, _model
from mgd_jax.estimators._kernels import Kernels, Layout, said_size
from mgd_jax.predictors._kalman import Form

BALL = domains.l2_ball()


def cosines(values, unread):
    return [jax.lax.fori_loop(0, 9, lambda _, v: jnp.cos(v), values) + jnp.where(True, 0, unread)]


def test_a_marked_loop_is_one_kernel_even_with_an_argument_that_it_does_not_read():
    zeros = np.zeros(5000, np.float32)
    lowered = jax.jit(_one_kernel.marked(cosines)).lower(zeros, zeros)
    compiled = _xla_options.compile_with(lowered, _one_kernel.OPTIONS)
    assert "xla_cpu_small_call" in compiled.as_text()
    assert_close(compiled(zeros, zeros)[0], np.full(5000, 0.7504), 1e-4)


@pytest.mark.parametrize(
    ("step", "suits"),
    [(jnp.tanh, True), (jnp.sort, False), (lambda v: v.at[v.astype(int)].add(1), False)],
)
def test_only_plain_arithmetic_is_marked(step, suits):
    program, _ = _programs.trace(
        lambda x: jax.lax.fori_loop(0, 9, lambda _, v: step(v), x), jnp.ones(3)
    )
    assert _one_kernel.suits(program, []) == suits


LAYOUTS = {
    "full": Layout(Form(3, None, False, False), 3),
    "diagonal": Layout(Form(3, 2, True, False), 3),
    "sparse": Layout(Form(3, 3, True, True), 3),
    "levels": Layout(Form(2, None, False, False, 997), 3, 1),
}


def lowered(name, loop):
    with _runtime.on_cpu():
        kernels = Kernels(layout := LAYOUTS[name])
        notes = 1 + said_size(layout) if loop == "_replay" else 0
        arguments = jax.eval_shape(kernels.begin), next(kernels.cut(np.ones((2, 3)), notes))[1]
        donated = [] if loop == "_predict" else [0]
        return _one_kernel.jit(getattr(kernels, loop), *donated).lower(*arguments)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_estimators_loops_are_marked(name):
    for loop in ("_predict", "_learn", "_replay"):
        assert "xla_cpu_small_call" in lowered(name, loop).as_text()


def test_no_row_copies_the_table_of_levels():
    lines = lowered("levels", "_learn").compile().as_text().splitlines()
    writes = [line for line in lines if "= f32[997,2,1,8]" in line]
    assert any("dynamic-update-slice(" in line for line in writes)
    assert [line for line in writes if " copy(" in line] == []


def test_mix_is_marked(monkeypatch):
    seen, marked = [], _one_kernel.marked
    assert _one_kernel.is_possible()
    monkeypatch.setattr(_one_kernel, "marked", lambda run: seen.append(run) or marked(run))
    mgd_jax.mix(np.ones((2, 11)), [1, 2], correct=True)
    assert len(seen) == 1


def test_a_jax_that_makes_no_kernel_gives_a_warning_and_the_same_result(monkeypatch):
    rows, targets = numbers(300)
    expected = MGDRegressor().predict_then_fit(rows, targets)
    monkeypatch.delattr(jax.experimental.xla_metadata, "set_xla_metadata")
    monkeypatch.setattr(
        _one_kernel, "is_possible", functools.cache(_one_kernel.is_possible.__wrapped__)
    )
    monkeypatch.setattr(_model, "_kernels_for", Kernels)
    with pytest.warns(RuntimeWarning, match="several times as long"):
        found = MGDRegressor().predict_then_fit(rows, targets)
    assert_close(found, expected, 1e-9)


def test_compiles_are_kept_in_jaxs_cache_on_disk(tmp_path):
    script = f"""
import jax, optax, mgd_jax
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
problem = mgd_jax.problems.regression([[1.0], [1.0]], [1.0, 1.0], mgd_jax.domains.box())
print(mgd_jax.simulate(optax.sgd(0.25), problem).losses[1], any("misses" in e for e in events))
"""
    runs = [subprocess.check_output([sys.executable, "-c", script], text=True) for _ in range(2)]
    assert runs == ["0.25 True\n", "0.25 False\n"]


def test_a_synthetic_problem_is_jaxs_own_draws_in_few_compiles():
    jax.random.key(0)
    with compiles() as seen:
        features, targets = problems.synthetic_regression(3, domains.simplex(), 17, 7).data
    assert len(seen) <= 4
    truth_key, data_key = jax.random.split(jax.random.key(3))
    feature_key, noise_key = jax.random.split(data_key)
    assert_close(features, jax.random.truncated_normal(feature_key, -1, 1, (17, 7)), 1e-6)
    noise = jax.random.normal(noise_key, (17,))
    assert_close(targets, features @ jax.random.ball(truth_key, 7) + noise, 1e-5)
