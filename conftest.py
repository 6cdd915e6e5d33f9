"""Settings for the tests and the doctests."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# Compiling dominates the suite, so most of it runs unoptimised machine code. XLA's own passes,
# where the known miscompilations are, still run. JAXMIX_TEST_OPTIMISED=1 leaves the defaults.
if not os.environ.get("JAXMIX_TEST_OPTIMISED"):
    flags = " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.9."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # idle BLAS threads spin against the other worker

import jax
import numpy as np
import pytest

import jaxmix

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing is the rest: it is quicker with no source locations and fewer garbage collections.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(1_000_000, 20, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share compiled programs, so one worker runs them all."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jax.numpy, np=np, jm=jaxmix)


_compiled = []  # since the maps were last counted, which is too slow to do for every test
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and _compiled.append(event)
)


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Each compiled kernel is mapped apart, and XLA crashes at Linux's limit of 65,530 maps."""
    if len(_compiled) < 5:
        return
    _compiled.clear()
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()
