"""Collision shapes as triangles, and as the geometry on which coal measures distances."""

import codecs
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import coal
import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model import assimp
from cbf_safety_filter.model.elements import Collision
from cbf_safety_filter.text_files import read_text

MAX_MESH_BYTES = 64 * 2**20
MAX_TRIANGLES = 1_000_000
MOST_SIDES = 128  # of a round primitive
MESH_FORMATS = (".stl", ".dae", ".obj")

_ROUND_ERROR = 2e-4  # m: how far the facets of a round primitive may stand off it


def mesh_bytes(path: Path) -> bytes:
    """Return a mesh file's content, UTF-16 as UTF-8, after the checks that need no parsing."""
    if path.suffix.lower() not in MESH_FORMATS:
        raise ModelError(f"The collision mesh '{path}' is not STL, DAE or OBJ. Convert it.")
    try:
        if path.stat().st_size > MAX_MESH_BYTES:
            raise _too_large(path, f"{MAX_MESH_BYTES // 2**20} MiB")
        content = path.read_bytes()
    except OSError as cause:
        raise ModelError(f"Cannot read the collision mesh '{path}': {cause.strerror}.") from cause
    count = int.from_bytes(content[80:84], "little")
    if path.suffix.lower() == ".stl" and len(content) == 84 + 50 * count:
        if count > MAX_TRIANGLES:
            raise _too_large(path, f"{MAX_TRIANGLES:,} triangles")
        return content
    if content.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = read_text(path, MAX_MESH_BYTES, ModelError).encode()
    if content.startswith(b"version https://git-lfs"):
        raise ModelError(f"The collision mesh '{path}' is a Git LFS pointer. Run 'git lfs pull'.")
    # The reader would return the first part of a text STL without complaint.
    if b"endfacet" in content[:1000] and b"endsolid" not in content[-1000:].lower():
        raise ModelError(f"The collision mesh '{path}' is cut short: it has no 'endsolid'.")
    return content


def triangles(collisions: Sequence[Collision]) -> Array:
    """Return (k, 3, 3) corners in the link's frame. Round primitives lie inside their facets."""
    return np.concatenate([_triangles(collision) for collision in collisions])


def _triangles(collision: Collision) -> Array:
    if collision.path:
        local = read_mesh(collision.path) * collision.scale
    elif collision.type == "box":
        square = _revolve(np.array([[0, -1], [2**0.5, -1], [2**0.5, 1], [0, 1]]), 4)
        local = square * collision.size / 2
    else:
        local = _round_primitive(collision)
    return local @ collision.origin[:3, :3].T + collision.origin[:3, 3]


def polytope(collision: Collision) -> tuple[Array, IndexArray, float]:
    """Return a primitive as vertices (k, 3), edges (e, 2), and a radius by which to grow them."""
    if collision.type in ("sphere", "capsule"):
        ring, half, radius = np.zeros((1, 2)), collision.length / 2, collision.radius
    elif collision.type == "box":
        ring = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * collision.size[:2] / 2
        half, radius = collision.size[2] / 2, 0.0
    else:
        sides = 4 * _quarter(collision.radius)
        angles = (np.arange(sides) + 0.5) * 2 * math.pi / sides
        ring = np.c_[np.cos(angles), np.sin(angles)] * collision.radius / math.cos(math.pi / sides)
        half, radius = collision.length / 2, 0.0
    points = np.c_[np.vstack([ring, ring]), np.repeat([-half, half], len(ring))]
    lower = np.arange(len(ring))
    around = np.c_[lower, np.roll(lower, 1)]
    edges = np.vstack([around, around + len(ring), np.c_[lower, lower + len(ring)]])
    return points @ collision.origin[:3, :3].T + collision.origin[:3, 3], edges, radius


def geometry(collision: Collision) -> Any:
    """Return the exact shape as coal's, in the frame that `collision.origin` places."""
    if collision.path:
        return surface(read_mesh(collision.path) * collision.scale)
    if collision.type == "box":
        return coal.Box(*collision.size)
    if collision.type == "sphere":
        return coal.Sphere(collision.radius)
    solid = coal.Cylinder if collision.type == "cylinder" else coal.Capsule
    return solid(collision.radius, collision.length)


def surface(corners: Array) -> Any:
    """Return triangles (k, 3, 3) as coal's mesh."""
    vertices, indices = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    mesh = coal.BVHModelOBBRSS()
    mesh.beginModel(len(corners), len(vertices))
    mesh.addVertices(vertices)
    mesh.addTriangles(indices.reshape(-1, 3).astype(np.int64))
    mesh.endModel()
    mesh.computeLocalAABB()
    return mesh


def read_mesh(path: Path) -> Array:
    """Return a file's (k, 3, 3) corners in metres, as RViz shows them.

    A DAE's unit and node transforms apply, and its up axis does not.
    """
    try:
        corners = assimp.read(mesh_bytes(path), path.suffix[1:].lower())
    except ValueError as cause:
        reason = " ".join(str(cause).replace("$$$___magic___$$$", path.stem).split()).rstrip(".")
        raise ModelError(f"Cannot read the collision mesh '{path}': {reason}.") from cause
    if len(corners) > MAX_TRIANGLES:
        raise _too_large(path, f"{MAX_TRIANGLES:,} triangles")
    if not np.isfinite(corners).all():
        raise ModelError(f"The collision mesh '{path}' has a vertex that is not a number.")
    corners = corners[(corners != np.roll(corners, 1, axis=1)).any(axis=2).all(axis=1)]
    if not len(corners):
        raise ModelError(f"The collision mesh '{path}' has no triangles of any size.")
    return corners


def _too_large(path: Path, limit: str) -> ModelError:
    return ModelError(f"The collision mesh '{path}' exceeds the limit of {limit}. Simplify it.")


def _quarter(radius: float) -> int:
    """Return how many facets a quarter of a circle gets."""
    return min(max(math.ceil(math.pi / 4 * math.sqrt(radius / _ROUND_ERROR)), 3), MOST_SIDES // 4)


def _round_primitive(collision: Collision) -> Array:
    radius, half = collision.radius, collision.length / 2
    quarter = _quarter(radius)
    stretch = 1 / math.cos(math.pi / (4 * quarter))  # puts a polygon's edges on its circle
    if collision.type == "cylinder":
        top = np.array([[radius, half], [0.0, half]])
    else:
        angles = np.linspace(0.0, math.pi / 2, quarter + 1)
        top = stretch * radius * np.c_[np.cos(angles), np.sin(angles)] + [0.0, half]
    profile = np.vstack([top[::-1] * [1, -1], top])
    return _revolve(profile * [stretch, 1.0], 4 * quarter)


def _revolve(profile: Array, sides: int) -> Array:
    """Return the triangles of a profile of (radius, z) points turned about z."""
    angles = (np.arange(sides) + 0.5) * 2 * math.pi / sides
    radii, heights = profile[:, :1], profile[:, 1:]
    rings = np.dstack(np.broadcast_arrays(radii * np.cos(angles), radii * np.sin(angles), heights))
    turned = np.roll(rings, -1, axis=1)
    halves = [(rings[:-1], turned[:-1], turned[1:]), (rings[:-1], turned[1:], rings[1:])]
    return np.concatenate([np.stack(half, axis=2).reshape(-1, 3, 3) for half in halves])
