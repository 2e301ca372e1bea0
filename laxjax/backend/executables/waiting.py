"""Tells someone who is watching what a long call is waiting for."""

import contextlib
import dataclasses
import sys
import threading
import time
from collections.abc import Iterator

# The seconds after which a wait is shown, and the longest pause that does not end it.
_QUIET, _PAUSE = 3.0, 1.0


@dataclasses.dataclass
class _Wait:
    """A call compiles several steps in a row, which make one wait."""

    began: float = 0.0
    ended: float = -float("inf")
    #: The seconds of all waits so far.
    total: float = 0.0


_wait = _Wait()


def is_watched() -> bool:
    """Whether the program runs in a terminal or a notebook."""
    return sys.stderr is not None and ("ipykernel" in sys.modules or sys.stderr.isatty())


def working_time() -> float:
    """A clock in seconds, which stands still while anything compiles or loads."""
    return time.monotonic() - _wait.total


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    began = time.monotonic()
    try:
        yield
    finally:
        _wait.total += time.monotonic() - began


def _show(subject: str, done: threading.Event) -> None:
    line = ""
    while not done.wait(0.25):
        if (waited := time.monotonic() - _wait.began) >= _QUIET:
            line = f"laxjax: compiling {subject}, {waited:.0f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
    if line:
        print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def waiting_for(function: str) -> Iterator[None]:
    """While the function of this full name compiles."""
    if not is_watched():
        yield
        return
    if time.monotonic() - _wait.ended > _PAUSE:
        _wait.began = time.monotonic()
    subject = "the plan" if function.startswith(("laxjax.synthesis.", "laxjax.mip.")) else "the solve"
    done = threading.Event()
    teller = threading.Thread(target=_show, args=(subject, done), daemon=True)
    teller.start()
    try:
        yield
    finally:
        done.set()
        teller.join()
        _wait.ended = time.monotonic()
