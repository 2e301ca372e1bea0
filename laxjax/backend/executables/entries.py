"""One executable on disk: its name, which covers all that it depends on, and its format."""

import copyreg
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
from pathlib import Path
from typing import Any, NamedTuple

import equinox
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.extend import core

from . import folder
from .fingerprints import Fingerprints, Opaque, is_record

_PACKAGE = Path(__file__).parents[2]
# Read on import, since the files may change under a running process.
_SOURCE = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_PACKAGE.rglob("*.py"))]
_VARIABLES = ("XLA_FLAGS", "LAXJAX_FUSION")
_VARIABLES_ON_IMPORT = [os.environ.get(name) for name in _VARIABLES]


class Executable(NamedTuple):
    #: From the leaves of the arguments to those of the result, whose tree is `structure`.
    run: Any
    structure: Any
    #: Whether it calls back into this process, as it does to print.
    has_effects: bool = False

    def __call__(self, leaves: list) -> Any:
        return jax.tree.unflatten(self.structure, self.run(*leaves))


@functools.cache
def _processor() -> str:
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        # With no list of its features, only this very machine is known to have them.
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    fields = ("model name", "flags", "Features", "CPU part", "cpu\t", "isa")
    return platform.machine() + "".join(line for line in first.splitlines() if line.startswith(fields))


def own_device() -> Any:
    """Where an eager call runs. On several hosts, `jax.devices()[0]` belongs to the first host alone."""
    return jax.local_devices()[0]


def _environment() -> list[Any]:
    versions = [sys.version, *(module.__version__ for module in (jax, jaxlib, equinox, np))]
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    variables = [*_VARIABLES_ON_IMPORT, *map(os.environ.get, _VARIABLES)]
    # An executable names the device that it was compiled for.
    devices = [jax.device_count(), own_device().id]
    return [_SOURCE, versions, _processor(), devices, variables, repr(settings)]


@functools.cache
def _types_survive_pickling() -> bool:
    """If not, the results of a loaded executable would differ in type from those of a compiled one."""
    sample = jax.typeof(np.zeros(2, np.float32))
    if repr(layout := getattr(sample, "layout", None)) == "AutoLayout":
        # JAX 0.12 compares this marker by identity, so it must be pickled by name.
        copyreg.pickle(type(layout), repr)
    return bool(pickle.loads(pickle.dumps(sample)) == sample)


@functools.cache
def _link_lapack() -> None:
    """jaxlib links LAPACK only as it lowers a call to it, and a loaded executable would crash without."""
    jax.jit(jnp.linalg.eigh).lower(np.eye(2, dtype=np.float32))


class _Pickler(pickle.Pickler):
    """The records of a result's tree that came in with the arguments are named, and not copied."""

    fingerprints: Fingerprints
    known: frozenset[bytes]

    def persistent_id(self, value: Any) -> bytes | None:
        if isinstance(value, core.Primitive):
            raise Opaque(value)
        if not is_record(value):
            return None
        digest = self.fingerprints.of(value)
        return digest if digest in self.known else None


class _Unpickler(pickle.Unpickler):
    fingerprints: Fingerprints

    def persistent_load(self, digest: bytes) -> Any:
        return self.fingerprints.records[digest]


class Entry(NamedTuple):
    path: Path
    fingerprints: Fingerprints

    def _unpickled(self, content: bytes) -> Any:
        reader = _Unpickler(io.BytesIO(content))
        reader.fingerprints = self.fingerprints
        return reader.load()

    def load(self) -> Executable | None:
        if (content := folder.read(self.path)) is None:
            return None
        try:
            (code, inputs, outputs), structure = self._unpickled(content)
            if b"lapack_" in code:
                _link_lapack()
            run = serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=[own_device()]
            )
        except Exception:
            # Whatever keeps it from loading, compiling again mends.
            return None
        return Executable(run, structure)

    def store(self, executable: Executable) -> None:
        if executable.has_effects:
            return
        writer = _Pickler(content := io.BytesIO())
        writer.fingerprints, writer.known = self.fingerprints, frozenset(self.fingerprints.records)
        try:
            writer.dump((serialize_executable.serialize(executable.run), executable.structure))
            is_faithful = self._unpickled(content.getvalue())[1] == executable.structure
        except Exception:
            # It serves this process all the same.
            return
        if is_faithful:
            folder.write(self.path, content.getvalue())


def entry_for(call: Any) -> Entry | None:
    """None if nothing is kept, or if the call holds something that has no fingerprint."""
    place, fingerprints = folder.location(), Fingerprints()
    if place is None or not (_SOURCE and _types_survive_pickling()):
        return None
    try:
        return Entry(place / fingerprints.of((_environment(), call)).hex(), fingerprints)
    except Opaque:
        return None
