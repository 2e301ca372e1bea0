"""Choices that hold while a platform's program is being traced."""

import contextlib
import contextvars
from collections.abc import Iterator


@contextlib.contextmanager
def switched(switch: contextvars.ContextVar[bool], on: bool) -> Iterator[None]:
    token = switch.set(on)
    try:
        yield
    finally:
        switch.reset(token)
