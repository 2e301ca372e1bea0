import gc
import os
from importlib.metadata import version

# Compiling dominates the suite, and these flags make it several times faster. The sweeps, and the tests
# that call `scenarios.optimised`, run under users' flags. With XLA_FLAGS set, even empty, all do.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # A later XLA aborts on this flag, which it does not know.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
# Tracing makes many long-lived objects, which the collector would otherwise scan again and again.
gc.set_threshold(200_000, 50, 100)

import jax  # noqa: E402
import pytest  # noqa: E402
from tiers import SLOW  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """The workers of one run share their compiled code, and leave the user's folder alone."""
    base = tmp_path_factory.getbasetemp()
    os.environ["LAXJAX_CACHE"] = str(base.parent if "PYTEST_XDIST_WORKER" in os.environ else base)


@pytest.fixture(scope="module", autouse=True)
def _few_executables():
    """Each maps regions of memory, and a worker that keeps them all runs into the system's limit."""
    yield
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()


@pytest.fixture(autouse=True)
def _no_cache_for_patched_code(request):
    """An entry's name covers the source as it is on disk."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setenv("LAXJAX_CACHE", "0")


@pytest.fixture(autouse=True)
def _small_heap():
    """`jax.checking_leaks` collects garbage at every trace; this spares it the earlier tests."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(entry in item.nodeid for entry in SLOW):
            item.add_marker(pytest.mark.slow)
