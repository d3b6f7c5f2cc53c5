"""Keeps compiled files between runs. A cache that is damaged or cannot be written does no harm.

An entry is one file, which is moved into place when it is complete, so parallel runs need no lock:

    32 bytes   the SHA-256 of the key and of all that follows
    ...        the compiler's messages, a zero byte, and the object file
"""

import hashlib
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

CACHE_VARIABLE = "GRIDLOOP_CACHE"
LARGEST_CACHE = 200 << 20  # bytes
MOST_ENTRIES = 1000

_DIGEST_SIZE = 32  # bytes
_SUFFIX = ".compiled"


class Compiled(NamedTuple):
    """What a compiler made of one source."""

    content: bytes
    messages: str


def fetch(key: str) -> Compiled | None:
    """Return the entry with this key, if it is there and intact."""
    try:
        path = _folder() / f"{key}{_SUFFIX}"
        data = path.read_bytes()
    except (OSError, RuntimeError):  # the latter if the user has no home folder
        return None
    body = data[_DIGEST_SIZE:]
    if data[:_DIGEST_SIZE] != _digest(key, body):
        return None
    with suppress(OSError):
        os.utime(path)  # it is now the last to be removed
    messages, _, content = body.partition(b"\0")
    return Compiled(content, messages.decode(errors="replace"))


def store(key: str, compiled: Compiled) -> None:
    """Add an entry, and remove those that were unused for longest if the cache is full."""
    body = compiled.messages.replace("\0", "").encode() + b"\0" + compiled.content
    with suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = folder / f"new-{uuid.uuid4().hex}{_SUFFIX}"
        try:
            unfinished.write_bytes(_digest(key, body) + body)
            unfinished.replace(folder / f"{key}{_SUFFIX}")
        finally:
            unfinished.unlink(missing_ok=True)
        _trim(folder)


def _folder() -> Path:
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(chosen).expanduser() / "c"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gridloop" / "c"


def _digest(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()


def _trim(folder: Path) -> None:
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # another run may have removed it
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), start=1):
        total += size
        if total > LARGEST_CACHE or count > MOST_ENTRIES:
            path.unlink(missing_ok=True)
