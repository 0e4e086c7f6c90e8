"""Passes an object to another process in small chunks, each of which is quick to take.

A mesh's tree is megabytes. Its arrays are filled chunk by chunk, and never copied again.
"""

import pickle
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

_CHUNK = 16_000  # bytes, which a socket takes in one write, so that its reader never waits


def chunks(item: Any) -> Iterator[bytes]:
    """Yield the sizes of the item's pickle and of its arrays, and then their contents."""
    arrays: list[pickle.PickleBuffer] = []
    content = memoryview(pickle.dumps(item, protocol=5, buffer_callback=arrays.append))
    parts = [content, *(array.raw() for array in arrays)]
    yield pickle.dumps([len(part) for part in parts])
    for part in parts:
        for start in range(0, len(part), _CHUNK):
            yield bytes(part[start : start + _CHUNK])


class Assembler:
    """Puts the items of `chunks` together again."""

    def __init__(self) -> None:
        self._parts: list[Any] = []
        self._gaps: deque[memoryview] = deque()

    def take(self, chunk: bytes) -> Any:
        """Return the item that this chunk completes, or None."""
        if not self._gaps:
            self._parts = [np.empty(size, np.uint8) for size in pickle.loads(chunk)]
            self._gaps += (part.data for part in self._parts if len(part))
            return None
        gap = self._gaps.popleft()
        gap[: len(chunk)] = chunk
        if len(chunk) < len(gap):
            self._gaps.appendleft(gap[len(chunk) :])
        if self._gaps:
            return None
        (content, *arrays), self._parts = self._parts, []
        return pickle.loads(content, buffers=arrays)
