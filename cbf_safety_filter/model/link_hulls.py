"""The tree of convex hulls that stands in for a link or a mesh obstacle."""

import functools
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cbf_safety_filter import user_cache
from cbf_safety_filter.geometry.convex import VERTEX, Graph
from cbf_safety_filter.geometry.hulls import PIECE, Hulls, one_piece
from cbf_safety_filter.model import meshes
from cbf_safety_filter.model.cache import fingerprint, source
from cbf_safety_filter.model.elements import Collision

_LINK_LEAVES = 128
_OBSTACLE_LEAVES = 1024
_CODE = ("model/decomposition", "model/link_hulls", "geometry/surface", "geometry/hulls")


def content_key(collisions: Sequence[Collision]) -> str:
    """Return a hash of some geometry, whatever its link and its files are called."""
    parts: list[bytes | str] = [source("model/meshes", "model/assimp")]
    for shape in collisions:
        numbers = np.r_[shape.origin.ravel(), shape.scale, shape.size, shape.radius, shape.length]
        content = meshes.mesh_bytes(shape.path) if shape.path else ""
        parts += [shape.type, numbers.tobytes(), content]
    return fingerprint(parts)


def hulls_of(collisions: Sequence[Collision], key: str, obstacle: bool = False) -> Hulls:
    """Return the tree of the shapes whose `content_key` is `key`. Its root is piece 0.

    An obstacle gets more leaves, and a space that its walls shut in stays free.
    """
    if len(collisions) == 1 and not collisions[0].path:
        return one_piece(*meshes.polytope(collisions[0]))
    key = fingerprint([key, source(*_CODE), repr(obstacle)])
    if (content := user_cache.read("shapes", key)) is not None:
        read = functools.partial(np.load, io.BytesIO(content))
        return Hulls(read().view(PIECE), Graph(read().view(VERTEX), read()))

    from cbf_safety_filter.model.decomposition import decompose  # loads SciPy

    hulls = decompose(collisions, _OBSTACLE_LEAVES if obstacle else _LINK_LEAVES, obstacle)
    stream = io.BytesIO()
    for array in (hulls.pieces, *hulls.graph):
        np.save(stream, array)
    user_cache.write("shapes", key, stream.getvalue())
    return hulls


def obstacle_tree(file: str, scale: Sequence[float] | None = None) -> Hulls:
    """Return the tree of a mesh obstacle. This takes seconds unless it is in the cache."""
    shape = Collision("", "mesh", np.eye(4), Path(file), np.array(scale or (1.0, 1.0, 1.0), float))
    return hulls_of([shape], content_key([shape]), obstacle=True)
