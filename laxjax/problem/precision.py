"""Refuses a grid or a control set that the working precision cannot hold."""

from typing import Any

import numpy as np

from ..backend.arrays import Numbers, is_concrete, require
from ..sets import Set

# The share of a step, or of a set's width, that rounding may take: the default tolerance in float32.
_MOST_LOST = 1e-3
_REMEDY = "or enable float64 (`jax_enable_x64`)."


def lost_to_rounding(numbers: Numbers, dtype: Any) -> np.ndarray:
    """What a cast to `dtype` takes from each number. Traced numbers were cast before they came here."""
    if not is_concrete(numbers):
        return np.zeros(np.shape(numbers), dtype)
    numbers = np.asarray(numbers, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(numbers - numbers.astype(dtype), posinf=0, neginf=0).astype(dtype)


def check_grid(times: Numbers, dtype: Any) -> None:
    if not is_concrete(times):
        return
    times = np.asarray(times)
    errors = np.abs(np.diff(lost_to_rounding(times, dtype)))
    # A fine grid from zero has inexact steps too, but their errors are as small as those of any sum over it.
    unavoidable = 4 * np.finfo(dtype).eps * np.ptp(times)
    require(
        errors <= np.maximum(_MOST_LOST * np.abs(np.diff(times)), unavoidable),
        f"`times` lies too far from zero for {np.dtype(dtype)}, which changes a step by {errors.max():.3g}. "
        f"Subtract `times[0]`, {_REMEDY}",
    )


def check_controls(controls: Set, dtype: Any) -> None:
    if dtype == np.float64 or not is_concrete(controls):
        return
    lower, upper = controls.bounds()
    errors = np.maximum(*(np.abs(lost_to_rounding(side, dtype)) for side in (lower, upper)))
    require(
        (errors <= _MOST_LOST * (upper - lower)) | (upper == lower),
        f"`controls` lies too far from zero for {np.dtype(dtype)} to tell its points apart. "
        f"Measure the control from a nearer origin, {_REMEDY}",
    )
