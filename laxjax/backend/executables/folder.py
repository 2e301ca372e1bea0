"""The folder of compiled code. Whoever can write there can run code as this user, so it is private.

Nothing here raises: a folder or a file that cannot be used costs only time.
"""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

_MOST_BYTES = 1 << 30
_DIGEST_BYTES = 32


def location() -> Path | None:
    """`LAXJAX_CACHE` moves it, or turns it off if it is 0 or empty."""
    given = os.environ.get("LAXJAX_CACHE")
    if given is not None:
        return None if given in ("", "0") else Path(os.path.expanduser(given), "executables")
    caches = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return caches / "laxjax" / "executables" if caches.is_absolute() else None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


def _made_private(folder: Path) -> bool:
    """Makes the folder if it is missing. Returns whether it is there, and this user's alone."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return _is_private(folder.stat())
    except OSError:
        return False


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path) -> bytes | None:
    """None unless the file is whole, and only this user could have written it."""
    try:
        with path.open("rb") as file:
            if not (_is_private(path.parent.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            checksum, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(path, content) else None


def write(path: Path, content: bytes) -> None:
    """The file appears whole or not at all, whatever another process does meanwhile."""
    if not _made_private(path.parent):
        return
    with contextlib.suppress(OSError):
        descriptor, draft = tempfile.mkstemp(dir=path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    """Deletes what has gone unused for longest, until the rest fits."""
    files = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            files.append((path.stat(), path))
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
