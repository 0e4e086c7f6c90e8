"""The triangle meshes of a replay, small enough for a browser. Equal shapes share one."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.model.elements import Collision
from cbf_safety_filter.model.meshes import triangles

MOST_TRIANGLES = 4000
"""Of one mesh file."""

_PATTERN_RADIUS = 0.02  # m; `triangles` gives a round shape of this size 32 sides


class Mesh(NamedTuple):
    """(v, 3) vertices, and (f, 3) indices into them."""

    vertices: Array
    faces: IndexArray


class MeshStore:
    """Hands out a mesh's index in `meshes`, with the (4, 4) affine map that places it."""

    def __init__(self) -> None:
        self.meshes: list[Mesh] = []
        self._index: dict[Hashable, int] = {}

    def add(self, shape: Collision) -> tuple[int, Array]:
        """Return the mesh that draws a shape, and its map into the frame of the shape's link."""
        slenderness = 0.0
        if shape.path:
            scale = shape.scale
        elif shape.type == "box":
            scale = shape.size
        elif shape.type == "cylinder":
            scale = np.array([shape.radius, shape.radius, shape.length])
        else:  # a capsule's caps must not be stretched
            scale = np.full(3, shape.radius)
            slenderness = round(shape.length / shape.radius, 2) if shape.radius else 0.0
        key = (shape.type, shape.path, slenderness)
        if key not in self._index:
            self.meshes.append(_simplified(_pattern(shape, slenderness)))
            self._index[key] = len(self.meshes) - 1
        return self._index[key], shape.origin @ np.diag([*scale, 1.0])


def _pattern(shape: Collision, slenderness: float) -> Array:
    """Return the triangles of a shape at scale one, or with edges or a radius of one."""
    length = 1.0 if shape.type == "cylinder" else slenderness * _PATTERN_RADIUS
    unit = Collision(
        "",
        shape.type,
        np.eye(4),
        shape.path,
        size=np.ones(3),
        radius=_PATTERN_RADIUS,
        length=length,
    )
    corners = triangles([unit])
    if not shape.path and shape.type != "box":
        corners[..., : 2 if shape.type == "cylinder" else 3] /= _PATTERN_RADIUS
    return corners


def _simplified(corners: Array) -> Mesh:
    """Merge the vertices that share a cell, in ever larger cells until few triangles remain."""
    points = corners.reshape(-1, 3)
    size = float(np.ptp(points, axis=0).max()) or 1.0
    cell = size * 1e-6
    while True:
        cells = np.round((points - points.min(axis=0)) / cell).astype(np.int64)
        group = np.unique(cells @ [1, 2**21, 2**42], return_inverse=True)[1]
        faces = group.reshape(-1, 3)
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        faces = faces[np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1]]
        if len(faces) <= MOST_TRIANGLES:
            sums = np.column_stack([np.bincount(group, column) for column in points.T])
            return Mesh(sums / np.bincount(group)[:, None], faces)
        cell = max(1.3 * cell, size / 100)
