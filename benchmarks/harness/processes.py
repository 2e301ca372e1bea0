"""Runs each measurement in a process of its own, pinned to a number of cores."""

import contextlib
import functools
import importlib
import multiprocessing
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def measure(function: Callable[..., T], *arguments: Any, cores: int = 1) -> T:
    """`function(*arguments)` in float64 on the first `cores` cores. A repeated call is not run again.

    A process that fails raises a `SubprocessError`.
    """
    print(f"  {function.__name__}", *(a for a in arguments if isinstance(a, str | int)), file=sys.stderr)
    return _run(pickle.dumps((function, arguments)), cores)


@functools.cache
def _run(call: bytes, cores: int) -> Any:
    chosen = map(str, sorted(os.sched_getaffinity(0))[:cores])
    with tempfile.NamedTemporaryFile() as result:
        subprocess.run(
            [sys.executable, "-m", "harness.worker", result.name, *chosen],
            input=call,
            cwd=Path(__file__).parents[1],
            # Times to compile are from cold.
            env=os.environ | {"JAX_ENABLE_X64": "1", "LAXJAX_CACHE": "0"},
            check=True,
        )
        return pickle.load(result)


def within(limit: float, call: Callable[[], T]) -> T | None:
    """The result of `call` in a fork of this process; `None` if it crashes or takes over `limit` seconds."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=lambda: sender.send(call()))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    except EOFError:
        return None
    finally:
        child.kill()
        child.join()


def two_cores() -> int:
    """Two, unless the command was given only one."""
    return min(2, len(os.sched_getaffinity(0)))


def pin(cores: Iterable[int]) -> None:
    """Moves every thread of this process."""
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


@contextlib.contextmanager
def all_cores() -> Iterator[None]:
    """Lends a measuring process all the cores of the command that started it."""
    # JAX loads SciPy's BLAS as it first lowers a factorisation, and a BLAS counts its cores as it loads.
    importlib.import_module("scipy.linalg")
    own = os.sched_getaffinity(0)
    pin(os.sched_getaffinity(os.getppid()))
    try:
        yield
    finally:
        pin(own)


def peak_memory() -> int:
    """The most resident bytes so far. Unlike `ru_maxrss`, this does not start from the parent's figure."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
