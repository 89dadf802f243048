"""What is done to make a compile quick, none of which may show from outside."""

import gc
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compiles

import mgd_jax
from mgd_jax import domains, experts, problems
from mgd_jax._compiling import _backend_options, _collector, _xla_options

BALL = domains.l2_ball()
WHOLE = "xla_cpu_small_while_loop_byte_threshold"
if_tested = pytest.mark.skipif(not _backend_options.is_tested(), reason="This JAX gets no options.")


@if_tested
@pytest.mark.parametrize(("threshold", "is_one_kernel"), [("1", False), ("100000000", True)])
def test_an_option_of_the_map_reaches_xla(threshold, is_one_kernel):
    lowered = jax.jit(lambda x: jax.lax.fori_loop(0, 9, lambda _, v: jnp.cos(v), x)).lower(
        np.zeros(5000, np.float32)
    )
    compiled = _xla_options.compile_with(lowered, _xla_options.ONE_THREAD | {WHOLE: threshold})
    assert ("xla_cpu_small_call" in compiled.as_text()) == is_one_kernel
    assert_close(compiled(np.zeros(5000, np.float32)), np.full(5000, 0.7504), 1e-4)


def test_a_later_jax_gives_the_same_run(monkeypatch):
    def losses():
        jax.clear_caches()
        master = mgd_jax.mgd(experts.regularizer_grid(BALL, [0.5]))
        return mgd_jax.simulate(master, problems.synthetic_regression(0, BALL, 50, 3)).losses

    usual = losses()
    monkeypatch.setattr(_backend_options, "_FIRST_UNTESTED", (0, 0))
    monkeypatch.setattr(_backend_options, "merged", None)
    assert_close(losses(), usual, 1e-4)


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


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_collector_is_left_as_it_was_even_after_an_error(was_enabled):
    def failing(seed):
        assert not gc.isenabled()
        raise KeyError(seed)

    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(KeyError):
            mgd_jax.sweep(failing, {"seed": [0]})
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()


def test_pauses_that_overlap_end_with_the_collector_running():
    first, second = _collector.paused(), _collector.paused()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert gc.isenabled()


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
