"""Settings shared by the tests and the docstring examples."""

import gc
import importlib.metadata
import os
from pathlib import Path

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
# Two programs that run at once over both devices can wait for each other until XLA gives up.
jax.config.update("jax_cpu_enable_async_dispatch", False)
gc.set_threshold(100_000, 50, 100)  # Tracing makes so many objects that collecting took a tenth.

_MAPS = Path("/proc/self/maps")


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
    """Thousands of compiled programs would use up the 65,530 memory maps that Linux allows."""
    yield
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > 35_000:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
    gc.freeze()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
