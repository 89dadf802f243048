import functools
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sweep_worker
from helpers import assert_close, compiles, in_turn
from jax.sharding import AxisType, PartitionSpec

import mgd_jax
from mgd_jax import domains, experts, problems, sweep
from mgd_jax.simulation._batching import default_batch_size


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.parametrize("batch_size", [None, 1, 4, 1000])
@pytest.mark.parametrize("progress", [False, True])
def test_any_split_gives_the_grid_in_order(devices, batch_size, progress, capsys):
    def function(z, a):
        return {"sum": z + 1000 * a, "pair": jnp.array([z, a])}

    axes = {"z": range(67), "a": [0.5, 1.0, 2.0]}
    result = sweep(function, axes, batch_size=batch_size, devices=devices, progress=progress)
    z, a = np.meshgrid(*axes.values(), indexing="ij")
    assert_close(result, {"sum": z + 1000 * a, "pair": np.stack([z, a], -1)}, 0)
    assert ("201/201" in capsys.readouterr().err) == progress


@functools.cache
def one_at_a_time():
    run = jax.jit(sweep_worker.run)
    return np.array(
        [
            [run(seed, rate) for rate in sweep_worker.AXES["rate"]]
            for seed in sweep_worker.AXES["seed"]
        ]
    )


@pytest.mark.parametrize(("devices", "batch_size"), [(1, 4), (2, 1)])
def test_simulations_do_not_depend_on_the_split(devices, batch_size):
    result = sweep(
        sweep_worker.run, sweep_worker.AXES, devices=jax.devices()[:devices], batch_size=batch_size
    )
    assert_close(result, one_at_a_time(), 1e-4)


def test_it_compiles_once_however_many_batches_and_calls():
    def run():
        return sweep(lambda x: jnp.sin(x), {"x": np.arange(500.0)}, batch_size=2, progress=True)

    with compiles() as first:
        run()
    with compiles() as second:
        run()
    assert 1 <= len(first) < 10  # Of 50 calls. Joining their results compiles a little too.
    assert not second


def test_the_function_is_traced_once():
    chex.clear_trace_counter()
    result = sweep(chex.assert_max_traces(lambda x: 2 * x, n=1), {"x": range(9)})
    assert result.tolist() == list(range(0, 18, 2))


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_keys_are_an_axis(make):
    keys = jax.random.split(make(0), 3)
    assert_close(
        sweep(lambda key: jax.random.normal(key), {"key": keys}), jax.vmap(jax.random.normal)(keys)
    )


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_rbg_keys_draw_what_they_would_alone(kind):
    def draw(seed, scale):
        return scale * jax.random.normal(jax.random.key(seed, impl=kind))

    expected = np.outer([draw(seed, 1) for seed in range(4)], [1, 2])
    for size in (None, 4):
        assert_close(sweep(draw, {"seed": range(4), "scale": [1, 2]}, batch_size=size), expected)


def test_a_result_feeds_the_next_sweep():
    first = sweep(lambda x: 2.0 * x, {"x": range(3)}, devices=jax.devices()[1:])
    placed = jax.device_put(first, jax.devices()[1])

    def function(x):
        return x + first.sum() + placed.sum()

    assert sweep(function, {"x": placed}).tolist() == [12, 14, 16]
    assert jax.jit(lambda x: sweep(lambda x: x, {"x": x}))(first).tolist() == [0, 2, 4]
    keys = sweep(lambda seed: jax.random.key(seed), {"seed": range(3)})
    assert_close(
        sweep(lambda key: jax.random.normal(key), {"key": keys})[2],
        jax.random.normal(jax.random.key(2)),
    )


@pytest.mark.parametrize("outer", [1, 2])
@pytest.mark.parametrize("inner", [1, 2])
def test_a_sweep_inside_a_sweep(outer, inner):
    def row(a):
        return sweep(lambda b: a * b, {"b": [1, 10, 100]}, devices=inner)

    assert_close(sweep(row, {"a": [1, 2, 3]}, devices=outer), np.outer([1, 2, 3], [1, 10, 100]), 0)


@pytest.mark.parametrize(
    ("kind", "wrap"), in_turn([AxisType.Auto, AxisType.Explicit], [jax.jit, lambda f: f])
)
def test_a_sweep_under_a_mesh(kind, wrap):
    def regrets(rates):
        def final(rate):
            problem = problems.regression(jnp.ones((2, 1)), targets, domains.box())
            return mgd_jax.regret(
                mgd_jax.simulate(experts.ogd(problem.domain, rate), problem), problem
            )[-1]

        return sweep(final, {"rate": rates})

    with jax.set_mesh(jax.make_mesh((2,), ("x",), (kind,))):
        targets = jnp.ones(2)
        rates = jax.device_put(jnp.array([0.25, 0.5]), PartitionSpec("x"))
        assert_close(wrap(regrets)(rates), [1.25, 1])


def test_ordinary_rounding_of_an_axis_is_no_error():
    values = [0, 0.1, 0.1 + 0.2, 0.3, 1e11, 1e-30, 2.0**40, np.inf, *np.logspace(0, 20, 7)]
    assert_close(sweep(lambda x: x, {"x": values}), values, 0, 1e-7)
    with jax.enable_x64():
        assert sweep(lambda x: x, {"x": [16777217.0, 1e-50]}).tolist() == [16777217.0, 1e-50]


def test_a_sweep_is_differentiable():
    slopes = jax.grad(lambda xs: sweep(lambda x, n: x**2 * n, {"x": xs, "n": [1, 2]}).sum())
    assert_close(slopes(jnp.array([1.0, 2.0, 3.0])), [6, 12, 18])


def batch_size(optimizer, dimension, platform):
    def run(seed):
        problem = problems.synthetic_regression(seed, domains.simplex(), 200, dimension)
        return mgd_jax.simulate(optimizer, problem).params

    return default_batch_size(jax.make_jaxpr(run)(0), platform)


def test_large_problems_are_not_vmapped():
    master = mgd_jax.fmgd(experts.regularizer_grid(domains.simplex()), 0)
    assert batch_size(master, 2000, "cpu") == 1
    assert batch_size(master, 20, "cpu") >= 8


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_branches_count_on_every_platform(platform):
    def switching(count):
        return mgd_jax.fmgd([experts.closed_form(lambda x, _: x)] * count, 0)

    assert batch_size(mgd_jax.metagrad(domains.simplex()), 2, platform) == 1
    size = 50 if platform == "cpu" else 1000
    assert batch_size(switching(64), size, platform) <= batch_size(switching(2), size, platform) / 4


def test_two_processes_get_the_result_of_one(tmp_path):
    isolated = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    try:
        subprocess.run([*isolated, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"No network namespace can be made here, so nothing is started: {error}")
    worker = Path(sweep_worker.__file__)
    subprocess.run([*isolated, sys.executable, worker, tmp_path], check=True, timeout=400)
    for process in range(2):
        assert_close(np.load(tmp_path / f"{process}.npy"), one_at_a_time(), 1e-4)
