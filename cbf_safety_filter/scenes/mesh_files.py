"""A scene's meshes as STL files, by which obstacles, traces, reports and RViz all name them."""

import hashlib
import os
import tempfile
import time
from collections.abc import Container
from functools import cache
from pathlib import Path

import numpy as np

from cbf_safety_filter import user_cache
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.assimp import STL_FACET

_LINGER = 60.0  # s for which a file outlives its last use


class MeshFiles:
    """A folder of meshes, each named by its content."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._used: dict[str, float] = {}

    @classmethod
    def cached(cls) -> "MeshFiles":
        """Return those that outlast this process, in the user's cache."""
        return cls(user_cache.folder("scene_meshes"))

    def store(self, corners: Array) -> str:
        """Return the path of a file that holds the (k, 3, 3) corners."""
        facets = np.zeros(len(corners), STL_FACET)
        facets["corners"] = corners
        content = bytes(80) + len(corners).to_bytes(4, "little") + facets.tobytes()
        name = f"{hashlib.sha256(content).hexdigest()[:32]}.stl"
        try:
            path = _write(self._folder / name, content)
        except OSError:
            path = _write(Path(_spare_folder().name, name), content)
        self._used[path] = time.monotonic()
        return path

    def prune(self, in_use: Container[str], now: float) -> None:
        """Delete the files that have been out of use for a while."""
        for path, used in list(self._used.items()):
            if path in in_use:
                self._used[path] = now
            elif now - used > _LINGER:
                Path(path).unlink(missing_ok=True)
                del self._used[path]


def _write(path: Path, content: bytes) -> str:
    if not (path.is_file() and path.read_bytes() == content):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # filters may start side by side
        draft.write_bytes(content)
        draft.replace(path)
    return str(path)


@cache
def _spare_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="cbf_safety_filter_")
