"""Results kept on disk under a hash of everything that went into them."""

import hashlib
import json
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from cbf_safety_filter import user_cache


def fingerprint(parts: Iterable[bytes | str]) -> str:
    """Return a hash of the parts."""
    digests = [_digest(part.encode() if isinstance(part, str) else part) for part in parts]
    return _digest("".join(digests).encode())


def cached(key: str, compute: Callable[[], Any]) -> Any:
    """Return `compute()`, as JSON reads it back, or what an earlier call stored under `key`."""
    content = user_cache.read("shapes", key)
    if content is None:
        user_cache.announce("Fitting shapes to this robot. It takes seconds to a minute, once.")
        content = json.dumps(compute()).encode()
        user_cache.write("shapes", key, content)
    return json.loads(content)


@cache
def source(*modules: str) -> str:
    """Return a hash of the code that makes a result, such as "model/fitting"."""
    package = Path(__file__).parents[1]
    return fingerprint((package / f"{module}.py").read_bytes() for module in modules)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
