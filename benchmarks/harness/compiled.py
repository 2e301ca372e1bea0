"""Compiles and times JAX functions inside a measuring process."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .processes import all_cores, peak_memory
from .timing import Timing, best_time, in_turns, timed


def compiled(function: Callable, *arguments: Any) -> tuple[Any, float]:
    """The executable, and the wall time to trace, lower and compile it with every core free."""
    # The runtime starts while the process is pinned, so that its threads match the cores that are timed.
    jax.devices()
    with all_cores():
        return timed(lambda: jax.jit(function).lower(*arguments).compile())


def buffer_bytes(executable: Any) -> int:
    memory = executable.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def time_batch(function: Callable, x0s: np.ndarray, *shared: Any) -> Timing:
    """Times `jit(vmap(function))` over the states."""
    run, setup = compiled(jax.vmap(function, (0, *[None] * len(shared))), x0s, *shared)
    arguments = jax.device_put((x0s, *shared))
    values, seconds = best_time(lambda: jax.block_until_ready(run(*arguments)))
    return Timing(setup, seconds / len(x0s), jax.device_get(values), peak_memory(), buffer_bytes(run))


def _waited(run: Callable, arguments: tuple) -> Any:
    return jax.block_until_ready(run(*arguments))


def time_batches(batches: Sequence[tuple[Callable, np.ndarray]], *shared: Any) -> list[Timing]:
    """As `time_batch` for several functions with their states, timed in turns so that their ratios hold."""
    runs = [compiled(jax.vmap(f, (0, *[None] * len(shared))), x0s, *shared) for f, x0s in batches]
    calls = [
        functools.partial(_waited, run, jax.device_put((x0s, *shared)))
        for (run, _), (_, x0s) in zip(runs, batches, strict=True)
    ]
    times = in_turns(calls, 12)
    return [
        Timing(setup, seconds / len(x0s), jax.device_get(call()), peak_memory(), buffer_bytes(run))
        for (run, setup), (_, x0s), call, seconds in zip(runs, batches, calls, times, strict=True)
    ]
