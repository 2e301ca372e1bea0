"""The hardware and the versions behind a table."""

import os
import platform
import re
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import jax

from .processes import measure


def device() -> str:
    default = jax.devices()[0]
    return "the CPU" if default.platform == "cpu" else default.device_kind


def description(packages: Iterable[str]) -> str:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    versions = ", ".join(f"{name} {version(name)}" for name in ("laxjax", "jax", *packages))
    # Asked of another process, so that this one takes no memory on an accelerator.
    hardware = f"{names[0]}, cores available: {len(os.sched_getaffinity(0))}; JAX on {measure(device)}"
    return f"<sub>{hardware}; float64; Python {platform.python_version()}, {versions}.</sub>"
