"""Settings shared by the tests and the docstring examples."""

import gc
import importlib.metadata
import os

os.environ["JAX_NUM_CPU_DEVICES"] = "2"  # To shard over.
os.environ["MPLBACKEND"] = "Agg"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    # Compiling is nearly all of the suite's time, and these halve it. Later versions
    # have dropped the first flag, and are tested with the defaults.
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
        "--xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_parallel_codegen_split_count=1 "
        "--xla_cpu_enable_concurrency_optimized_scheduler=false"
    )

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import mgd_jax

jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 50, 100)  # Tracing makes so many objects that collecting took a tenth.

_COMPILES = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and _COMPILES.append(event)
)


def pytest_collection_finish():
    gc.freeze()  # Or each of JAX's checks for leaks would walk every imported module.


@pytest.fixture(autouse=True)
def _examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, optax=optax, mgd_jax=mgd_jax)
    for name in ("bounds", "domains", "experts", "meta", "problems", "regularizers"):
        doctest_namespace[name] = getattr(mgd_jax, name)
    with np.printoptions(precision=4, suppress=True):
        yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Thousands of compiled programs would use up the process's memory maps."""
    yield
    if len(_COMPILES) > 2000:
        jax.clear_caches()
        gc.collect()
        _COMPILES.clear()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
