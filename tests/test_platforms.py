"""The CPU's kernels change no result, and other platforms get none of them."""

import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj
from laxjax.solvers import tiles

GEAR = lj.problems.gear(steps=20)
X0S = np.random.default_rng(0).uniform(-0.09, 0.09, (20, 4))


def values_and_states(x0s):
    solution = jax.vmap(lambda x0: lj.solve(GEAR, x0))(x0s)
    return solution.value, solution.states


def test_one_wide_batch_without_kernels_gives_the_same_results(monkeypatch):
    tiled = jax.jit(lambda x0s: values_and_states(x0s)).lower(X0S)
    assert "xla_cpu_small_call" in tiled.as_text()
    monkeypatch.setattr(tiles, "fusing", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(tiles, "_width", lambda count, size: count)
    jax.clear_caches()
    plain = jax.jit(lambda x0s: values_and_states(x0s)).lower(X0S)
    assert "xla_cpu_small_call" not in plain.as_text()
    for found, expected in zip(plain.compile()(X0S), tiled.compile()(X0S), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    jax.clear_caches()


def test_single_precision_throughout_as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(tiles, "_doubled", lambda a: a)
    with jax.enable_x64(False):
        for name, expected in [("gear", -91.362735), ("masses", 4.4460609)]:
            problem, x0 = getattr(lj.problems, name)(), lj.problems.initial_state(name)
            assert float(jax.jit(lj.value)(problem, x0)) == pytest.approx(expected, rel=1e-3)
    jax.clear_caches()


@pytest.mark.parametrize("task", ["gradient", "synthesis"])
def test_lowers_for_cuda(task):
    def gradient(x0s):
        return jax.value_and_grad(lambda x: sum(map(jnp.sum, values_and_states(x))))(x0s)

    def synthesis(x0s):
        return jax.vmap(lambda x0: lj.synthesize(GEAR, lj.solve(GEAR, x0)).controls)(x0s)

    text = jax.export.export(jax.jit(locals()[task]), platforms=["cuda"])(X0S).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("xla_cpu", "callback", "lapack"))


def test_optimised_kernels_on_one_core_with_constant_inputs_beside_lapack():
    program = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import jax, jax.numpy as jnp, laxjax as lj
def run(matrix):
    return lj.value(lj.problems.hold(), 0.52) * jnp.linalg.cholesky(matrix)[0, 0]
with jax.numpy_dtype_promotion("strict"):
    print(jax.jit(run)(jnp.eye(2)))
"""
    environment = os.environ | {"XLA_FLAGS": ""}
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(0.049608, rel=1e-3)
