"""The table that `verbose=True` prints."""

import functools

import jax
import numpy as np
from jaxtyping import Array

from .records import Result
from .status import RUNNING, Status


def _print_line(method: str, first: np.ndarray, shown: np.ndarray, *columns: np.ndarray) -> None:
    if first.any():
        print(f"{'method':<16}{'steps':>7}{'value':>17}{'primal':>10}{'dual':>10}{'gap':>10}")
    shown, *flat = (np.ravel(a) for a in np.broadcast_arrays(shown, *columns))
    if not shown.any():
        return
    # Of instances that are solved together, the one that is furthest from done stands for all.
    status, steps, value, primal, dual, gap = (a[np.where(shown, flat[-1], -np.inf).argmax()] for a in flat)
    notes = [] if status == RUNNING else [Status(int(status)).name]
    notes += [f"worst of {shown.sum()}"] * (len(shown) > 1)
    line = f"{method:<16}{steps:>7}{value:>17.8e}{primal:>10.1e}{dual:>10.1e}{gap:>10.1e}  {', '.join(notes)}"
    print(line.rstrip(), flush=True)


def print_iteration(method: str, first: Array, shown: Array, result: Result) -> None:
    """Prints a line for the instances that are `shown`, after the heading if it is the `first`."""
    jax.debug.callback(
        functools.partial(_print_line, method), first, shown, result.status, result.steps, *result.errors[:4]
    )
