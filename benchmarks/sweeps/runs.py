"""The ways to run one function on many problems. Each gives a list of results on the host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import laxjax as lj


def singly(function: Callable, *columns: list) -> list:
    compiled = jax.jit(function)
    return [jax.device_get(compiled(*row)) for row in zip(*columns, strict=True)]


def batched(function: Callable, *columns: list) -> list:
    stacks = [jax.tree.map(lambda *leaves: np.stack(leaves), *column) for column in columns]
    results = jax.device_get(jax.jit(jax.vmap(function))(*stacks))
    return [jax.tree.map(lambda a, index=index: a[index], results) for index in range(len(columns[0]))]


def solve_across_starts(problem: lj.Problem, x0, params=None, units=1.0) -> lj.Solution:
    """The solution from `x0`, found in a batch of 16 nearby starts that share the factors of `ADMM`."""
    shifts = 0.02 * np.random.default_rng(0).normal(size=(16, len(x0))) * (np.arange(16) > 0)[:, None]
    x0s = jnp.asarray(x0)[None] + (shifts * jnp.reshape(units, (1, -1))).astype(x0.dtype)
    solutions = jax.vmap(lambda x: lj.solve(problem, x, params, solver=lj.ADMM()))(x0s)
    return jax.tree.map(lambda a: a[0], solutions)


def eagerly(function: Callable, *columns: list) -> list:
    with jax.disable_jit():
        return [jax.device_get(function(*jax.device_put(row))) for row in zip(*columns, strict=True)]
