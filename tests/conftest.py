import os

# Compiling dominates the suite, and unoptimised code compiles several times faster. test_install.py and
# test_platforms.py cover the optimised kernels. Set XLA_FLAGS yourself, even to nothing, to run it all that way.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
