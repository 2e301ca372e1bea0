"""Batches: through `vmap`, through `solve_batch`, and across devices and hosts."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import Compilations, base, base_value

import laxjax as lj

WEIGHTED = base(running_cost=lambda t, x, u, p: p["weight"] * x[0] ** 2 + p["constant"])
EXAMPLE = Path(__file__).parents[1] / "examples" / "several_hosts.py"


def test_nested_vmap_with_a_ragged_tile():
    x0s, weights = np.linspace(-0.9, 0.9, 7), np.array([1.0, 2.0, 3.0])

    def value(x0, weight):
        return lj.value(WEIGHTED, x0, {"weight": weight, "constant": 1.0})

    found = jax.jit(jax.vmap(jax.vmap(value, (0, None)), (None, 0)))(x0s, weights)
    np.testing.assert_allclose(found, 1 + np.outer(weights, [base_value(x) for x in x0s]), rtol=1e-6)


def test_solve_batch_compiles_once_for_any_number_of_states(capsys):
    def solve(count, **options):
        x0s, weights = np.linspace(0.1, 0.9, count)[:, None], np.linspace(1, 2, count)
        params, batched = {"weight": weights, "constant": 0.5}, {"weight": True, "constant": False}
        solution = lj.solve_batch(
            WEIGHTED, x0s, params, batched_params=batched, chunk_size=16, keep=["states"], **options
        )
        expected = 0.5 + weights * [base_value(x) for x in x0s[:, 0]]
        np.testing.assert_allclose(np.asarray(solution.value), expected, rtol=1e-6)
        assert solution.states.shape == (count, 21, 1)
        assert solution.weights is None
        return solution

    assert "3 SOLVED" in repr(solve(3))
    with Compilations() as compilations:
        solve(0)
        solve(16)
        solve(50, progress=True)
    assert compilations.count == 0
    assert "50/50" in capsys.readouterr().err


def test_solve_batch_takes_warm_starts_and_can_be_differentiated():
    x0s, params = np.linspace(0.1, 0.9, 5)[:, None], {"weight": 2.0, "constant": 0.0}
    first = lj.solve_batch(WEIGHTED, x0s, params, chunk_size=2)

    def loss(params):
        solution = lj.solve_batch(WEIGHTED, x0s, params, chunk_size=2, warm_start=first)
        return solution.value.sum(), solution.iterations

    gradient, iterations = jax.jit(jax.grad(loss, has_aux=True))(params)
    assert not iterations.any()
    assert gradient["weight"] == pytest.approx(sum(map(base_value, x0s[:, 0])), rel=1e-6)
    assert gradient["constant"] == pytest.approx(5)


def test_solve_batch_takes_random_keys_and_fills_a_chunk_without_nan():
    keys = jax.random.split(jax.random.key(0), 3)
    problem = base(running_cost=lambda t, x, u, key: (1 + jax.random.uniform(key)) * x[0] ** 2)
    with jax.debug_nans(True):
        solution = lj.solve_batch(
            problem, np.full(3, 0.52), keys, batched_params=True, chunk_size=2, devices=jax.devices()[:1]
        )
    expected = (1 + jax.vmap(jax.random.uniform)(keys)) * base_value(0.52)
    np.testing.assert_allclose(solution.value, expected, rtol=1e-6)
    assert (solution.carried.params.thaw() == keys).all()


def test_solve_batch_uses_the_devices_that_it_is_given():
    program = """
import jax, numpy as np, laxjax as lj
jax.config.update("jax_num_cpu_devices", 3)
problem = lj.problems.hold(steps=10)
print(*lj.solve_batch(problem, np.full(5, 0.5), chunk_size=2, devices=jax.devices()[1:]).value)
"""
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    np.testing.assert_allclose(np.array(printed.split(), float), [0.2 * (0.25 + 0.09 + 0.01)] * 5, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        (dict(keep=["colour"]), "`keep`"),
        (dict(chunk_size=0), "`chunk_size`"),
        (dict(params={"weight": jnp.ones(2)}, batched_params=True), "`params`.*leading axis of 3"),
        (dict(params={"weight": jnp.ones(3)}, batched_params={"other": True}), "`batched_params`"),
    ],
)
def test_solve_batch_names_a_bad_argument(options, text):
    with pytest.raises(ValueError, match=text):
        lj.solve_batch(WEIGHTED, np.zeros((3, 1)), **options)


def test_two_hosts_with_two_devices_each_match_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, EXAMPLE, "--quick", "--coordinator", address, "--processes", "2"]
    hosts = [
        subprocess.Popen(
            [*command, "--rank", str(rank), "--out", tmp_path / f"{rank}.npz"],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        )
        for rank in range(2)
    ]
    try:
        assert [host.wait(timeout=400) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    results = [np.load(tmp_path / f"{rank}.npz") for rank in range(2)]
    problem = lj.problems.gear(steps=20)
    single = jax.value_and_grad(lambda x0, ratio: lj.value(problem, x0, {"ratio": ratio}), (0, 1))
    values, (costates, slopes) = jax.jit(jax.vmap(single, (0, None)))(results[0]["x0s"], 3.0)
    for saved in results:
        assert saved["devices"] == 4
        np.testing.assert_allclose(saved["values"], values, rtol=1e-9)
        np.testing.assert_allclose(saved["state_gradients"] * len(values), costates, rtol=1e-7, atol=1e-7)
        assert saved["ratio_gradient"] == pytest.approx(float(slopes.mean()), rel=1e-7)
