"""Files in the user's cache folder. One that is damaged or cannot be written counts as absent."""

import contextlib
import functools
import hashlib
import logging
import os
import tempfile
from pathlib import Path


def folder(kind: str) -> Path:
    """Return where entries of one kind are kept."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "cbf_safety_filter", kind)


def read(kind: str, key: str) -> bytes | None:
    """Return what `write` stored under `key`."""
    with contextlib.suppress(OSError):
        checksum, _, content = (folder(kind) / key).read_bytes().partition(b"\n")
        if checksum == _checksum(key, content):
            return content
    return None


def write(kind: str, key: str, content: bytes) -> None:
    """Store `content`, atomically, since filters may start side by side."""
    with contextlib.suppress(OSError):
        folder(kind).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder(kind)) as drafts:
            draft = Path(drafts, key)
            draft.write_bytes(_checksum(key, content) + b"\n" + content)
            draft.replace(folder(kind) / key)


@functools.cache
def announce(slow_work: str) -> None:
    """Say, once in a process, that something was not in the cache and must be worked out."""
    logging.getLogger("cbf_safety_filter").info(slow_work)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).hexdigest().encode()
