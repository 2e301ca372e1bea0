"""Counts the kernels that a compiled program runs, from a trace of one call."""

import collections
import gzip
import json
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from laxjax.backend import tiles

# The CPU would otherwise run a small loop as one kernel, which no accelerator does.
_FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"


class Launches(NamedTuple):
    kernels: int
    #: Branches, and turns of loops whose length is not known beforehand. The host must read their conditions.
    waits: int


def as_accelerator() -> None:
    """Gives this process the program that other devices get. Call it before JAX computes anything."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_FLAG}"
    tiles._tile_by_tile = tiles._all_at_once


def _executed(call: Callable[[], Any]) -> collections.Counter:
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(call())
        with gzip.open(next(Path(folder).rglob("perfetto_trace.json.gz"))) as trace:
            events = json.load(trace)["traceEvents"]
    return collections.Counter(event["name"] for event in events if "hlo_op" in event.get("args", {}))


def launches(executable: Any, *arguments: Any) -> Launches:
    text, counts = executable.as_text(), _executed(lambda: executable(*arguments))
    loops = [line for line in text.splitlines() if " while(" in line]
    conditions = [
        re.search(r"condition=%([\w.-]+)", line)[1] for line in loops if "known_trip_count" not in line
    ]
    roots = dict(re.findall(r"^%([\w.-]+) \(.*\n(?:  (?!ROOT).*\n)*  ROOT %([\w.-]+)", text, re.MULTILINE))
    branches = sum(counts[name] for name in re.findall(r"%([\w.-]+) = .* conditional\(", text))
    control = sum(counts[name] for name in re.findall(r"%([\w.-]+) = .* (?:while|conditional|call)\(", text))
    waits = branches + sum(counts[roots[name]] for name in conditions)
    return Launches(counts.total() - control, waits)
