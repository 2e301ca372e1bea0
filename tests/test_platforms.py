"""The CPU's kernels change no result, and other platforms get none of them."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base, optimised

import laxjax as lj
from laxjax.backend import fusion, scans, serial, tiles

GEAR, LONG_GEAR = lj.problems.gear(steps=20), lj.problems.gear(steps=1000)
X0S = np.random.default_rng(0).uniform(-0.09, 0.09, (20, 4))


def values_and_states(x0s, problem=GEAR):
    solution = jax.vmap(lambda x0: lj.solve(problem, x0))(x0s)
    return solution.value, solution.states


def test_one_wide_batch_without_kernels_gives_the_same_results(monkeypatch):
    tiled = jax.jit(lambda x0s: values_and_states(x0s)).lower(X0S)
    assert "xla_cpu_small_call" in tiled.as_text()
    monkeypatch.setattr(tiles, "fusing", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(tiles, "tile_width", lambda count, size: count)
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


@pytest.mark.parametrize(("name", "steps", "x64"), [("gear", 128, False), ("masses", 139, True)])
def test_a_long_horizon_in_blocks_as_on_an_accelerator(monkeypatch, name, steps, x64):
    problem, x0 = getattr(lj.problems, name)(steps=steps), lj.problems.initial_state(name)

    def run(x0):
        solution = lj.solve(problem, x0)
        return solution.states[-1, -1], (solution.value, solution.iterations)

    expected, (value, iterations) = jax.jit(lambda x0: run(x0))(x0)
    monkeypatch.setattr(tiles, "_tile_by_tile", tiles._all_at_once)
    jax.clear_caches()
    with jax.enable_x64(x64):
        found, (blocked_value, blocked_iterations) = jax.device_get(jax.jit(lambda x0: run(x0))(x0))
    jax.clear_caches()
    np.testing.assert_allclose(blocked_value, value, rtol=1e-8 if x64 else 1e-3)
    np.testing.assert_allclose(found, expected, atol=1e-6 if x64 else 1e-3)
    assert blocked_iterations <= iterations + 2


def test_blocks_shorten_the_recursion():
    def step(x, gain):
        return gain[0] * x + 1, x

    def run(gains):
        return scans.affine_scan(step, jnp.ones((1, 1)), gains, lambda gain: gain, reverse=True)

    gains = np.random.default_rng(0).uniform(0.5, 1.1, (1000, 1, 1, 1))
    expected = run(gains)
    with scans.allowing_blocks():
        lengths = re.findall(r"length=(\d+)", str(jax.make_jaxpr(lambda gains: run(gains))(gains)))
        assert sum(map(int, lengths)) <= 100
        for found, exact in zip(run(gains), expected, strict=True):
            np.testing.assert_allclose(found, exact, rtol=1e-13)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("steps", [1, 2, 13, 16])
def test_shared_matrices_need_no_loop(steps, reverse):
    def step(x, stage):
        return stage[0][..., 0] @ x + stage[1], x

    def run(start, stages):
        return scans.affine_scan(step, start, stages, lambda stage: stage[0], reverse)

    normal = np.random.default_rng(0).normal
    arguments = normal(size=(3, 5)), (normal(size=(steps, 3, 3, 1)) / 2, normal(size=(steps, 3, 5)))
    expected = run(*arguments)
    with scans.allowing_blocks():
        traced = jax.jit(run).trace(*arguments)
    assert "scan" not in str(traced.jaxpr)
    for found, exact in zip(traced.lower().compile()(*arguments), expected, strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-12)


@pytest.mark.parametrize("task", ["gradient", "synthesis"])
def test_lowers_for_cuda(task):
    def gradient(x0s):
        return jax.value_and_grad(lambda x: sum(map(jnp.sum, values_and_states(x, LONG_GEAR))))(x0s)

    def synthesis(x0s):
        return jax.vmap(lambda x0: lj.synthesize(GEAR, lj.solve(GEAR, x0)).controls)(x0s)

    text = jax.export.export(jax.jit(locals()[task]), platforms=["cuda"])(X0S).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("xla_cpu", "callback", "@lapack_"))
    assert_products_are_precise(text)


def assert_products_are_precise(text):
    """A GPU would otherwise multiply float32 to 11 bits."""
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return len(products)


def test_a_nonlinear_solve_for_cuda_holds_no_attribute_of_the_cpu():
    value = jax.jit(lambda x0: lj.value(base(4, bend=0.1), x0))
    cpu, cuda = (jax.export.export(value, platforms=[own])(0.5).mlir_module() for own in ("cpu", "cuda"))
    assert "inlineable" in cpu and "inlineable" not in cuda


@pytest.mark.parametrize("name", ["masses", "vehicle"])
def test_every_product_keeps_its_digits_on_cuda(name):
    problem = getattr(lj.problems, name)(steps=4)

    def loss(x0):
        solution = lj.solve(problem, x0)
        return solution.value + solution.states.sum()

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])
        text = exported(np.float32(lj.problems.initial_state(name))).mlir_module()
    assert assert_products_are_precise(text) > 0


def test_shared_factors_keep_their_digits_on_cuda():
    values = jax.vmap(lambda x0: lj.value(lj.problems.masses(steps=4), x0))
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(values), platforms=["cuda"])(np.zeros((64, 8), np.float32))
    assert assert_products_are_precise(exported.mlir_module()) > 0


def test_searches_run_one_by_one_on_a_cpu_alone():
    def lowered(platform):
        batched = jax.jit(jax.vmap(serial.one_by_one_on_cpu(jnp.sin)))
        return jax.export.export(batched, platforms=[platform])(np.ones(3)).mlir_module()

    assert "stablehlo.while" in lowered("cpu")
    assert "stablehlo.while" not in lowered("cuda")


@pytest.mark.parametrize(
    ("function", "fused"),
    [
        (jnp.sqrt, True),
        (jnp.sort, False),
        (lambda a: a @ a, False),
        (lambda a: a.at[a.argmax()].set(0), False),
    ],
)
def test_a_kernel_holds_only_what_xla_can_generate(function, fused):
    def run(a):
        with fusion.fusing(True):
            return fusion.kernel(lambda a: function(a))(a)

    numbers = jnp.array([3.0, 1, 2])
    assert ("xla_cpu_small_call" in jax.jit(run).lower(numbers).as_text()) == fused
    np.testing.assert_allclose(jax.jit(run)(numbers), function(numbers))


def test_an_untested_version_of_xla_gets_no_kernels(monkeypatch):
    monkeypatch.setattr(fusion.jaxlib, "__version__", "0.99.0")
    jax.clear_caches()
    assert "xla_cpu_small_call" not in jax.jit(lambda x0s: values_and_states(x0s)).lower(X0S).as_text()
    jax.clear_caches()


def test_optimised_kernels_on_one_core_with_constant_inputs_beside_lapack():
    program = """
import os
import re
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import jax, jax.numpy as jnp, laxjax as lj
def run(matrix):
    return lj.value(lj.problems.hold(), 0.52) * jnp.linalg.cholesky(matrix)[0, 0]
with jax.numpy_dtype_promotion("strict"):
    print(jax.jit(run)(jnp.eye(2)))
"""
    assert float(optimised(program)) == pytest.approx(0.049608, rel=1e-3)


def test_optimised_tiles_converge_in_few_steps():
    """Fused multiply-adds round differently, which the weights' elimination must withstand."""
    program = """
import jax, numpy as np, laxjax as lj
jax.config.update("jax_enable_x64", True)
x0s = np.random.default_rng(0).uniform(-0.09, 0.09, (256, 4))
solution = jax.jit(jax.vmap(lambda x0: lj.solve(lj.problems.gear(), x0)))(x0s)
print(solution.ok.sum(), solution.iterations.max())
"""
    solved, steps = map(int, optimised(program).split())
    assert solved == 256
    assert steps <= 22
