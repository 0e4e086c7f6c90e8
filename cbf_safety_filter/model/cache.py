"""Results kept on disk under a hash of everything that went into them."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any


def fingerprint(parts: Iterable[bytes | str]) -> str:
    """Return a hash of the parts, and of this package's code, which turns them into results."""
    digests = [_digest(part.encode() if isinstance(part, str) else part) for part in parts]
    return _digest("".join([_code(), *digests]).encode())


def cached(key: str, compute: Callable[[], Any]) -> Any:
    """Return `compute()`, as JSON reads it back, or what an earlier call stored under `key`.

    An entry that is damaged is computed again, and a folder that cannot be written is left alone.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(home, "cbf_safety_filter", "shapes", key)
    with contextlib.suppress(OSError, ValueError):
        checksum, _, content = path.read_bytes().partition(b"\n")
        if checksum.decode() == _digest(key.encode() + content):
            return json.loads(content)
    content = json.dumps(compute()).encode()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, key)
            draft.write_bytes(_digest(key.encode() + content).encode() + b"\n" + content)
            draft.replace(path)  # atomic, since filters may start side by side
    return json.loads(content)


@cache
def _code() -> str:
    return "".join(
        _digest(path.read_bytes()) for path in sorted(Path(__file__).parent.glob("*.py"))
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
