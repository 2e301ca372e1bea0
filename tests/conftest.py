import gc
import os
from importlib.metadata import version

# Compiling dominates the suite, and these flags make it several times faster. test_platforms.py and the
# end of .ci/run cover the optimised kernels. Set XLA_FLAGS, even to nothing, to run it all that way.
FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # A later XLA aborts on this flag, which it does not know.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
# Tracing makes many long-lived objects, which the collector would otherwise scan again and again.
gc.set_threshold(200_000, 50, 100)

import jax  # noqa: E402
import pytest  # noqa: E402
from tiers import LONG, SLOW  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _small_heap():
    """`jax.checking_leaks` collects garbage at every trace; this spares it the earlier tests."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for marker, entries in ((pytest.mark.slow, SLOW + LONG), (pytest.mark.long, LONG)):
            if any(entry in item.nodeid for entry in entries):
                item.add_marker(marker)
