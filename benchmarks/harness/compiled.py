"""Compiles and times JAX functions inside a measuring process."""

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


def _batch(
    function: Callable, x0s: np.ndarray, shared: tuple
) -> tuple[Callable[[], Any], Callable[..., Timing]]:
    """A call of `jit(vmap(function))` that is waited for, and a maker of its `Timing`."""
    run, setup = compiled(jax.vmap(function, (0, *[None] * len(shared))), x0s, *shared)
    arguments = jax.device_put((x0s, *shared))

    def timing(values: Any, seconds: float) -> Timing:
        return Timing(setup, seconds / len(x0s), jax.device_get(values), peak_memory(), buffer_bytes(run))

    return lambda: jax.block_until_ready(run(*arguments)), timing


def time_batch(function: Callable, x0s: np.ndarray, *shared: Any) -> Timing:
    """Times `jit(vmap(function))` over the states."""
    call, timing = _batch(function, x0s, shared)
    return timing(*best_time(call))


def time_batches(batches: Sequence[tuple[Callable, np.ndarray]], *shared: Any) -> list[Timing]:
    """As `time_batch` for several functions with their states, timed in turns so that their ratios hold."""
    prepared = [_batch(function, x0s, shared) for function, x0s in batches]
    times = in_turns([call for call, _ in prepared], 12)
    return [timing(call(), seconds) for (call, timing), seconds in zip(prepared, times, strict=True)]
