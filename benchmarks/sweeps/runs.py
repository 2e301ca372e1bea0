"""The three ways to run one function on many problems. Each gives a list of results on the host."""

from collections.abc import Callable

import jax
import numpy as np


def singly(function: Callable, *columns: list) -> list:
    compiled = jax.jit(function)
    return [jax.device_get(compiled(*row)) for row in zip(*columns, strict=True)]


def batched(function: Callable, *columns: list) -> list:
    stacks = [jax.tree.map(lambda *leaves: np.stack(leaves), *column) for column in columns]
    results = jax.device_get(jax.jit(jax.vmap(function))(*stacks))
    return [jax.tree.map(lambda a, index=index: a[index], results) for index in range(len(columns[0]))]


def eagerly(function: Callable, *columns: list) -> list:
    with jax.disable_jit():
        return [jax.device_get(function(*jax.device_put(row))) for row in zip(*columns, strict=True)]
