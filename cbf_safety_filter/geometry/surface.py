"""How far points stand outside a surface of triangles, which need not be closed or oriented."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.solids import gap_to_segment
from cbf_safety_filter.geometry.vectors import Vector, cross, dot, load, scale, store, subtract

_BUCKET = 4  # triangles in a box of the last level
_RAYS = 14


class Surface(NamedTuple):
    """Triangles in a complete binary tree of boxes: box k holds boxes 2k and 2k + 1.

    Attributes:
        cavities: Whether a space that is shut in, but not filled, counts as outside.
    """

    triangles: Array
    boxes: Array
    cavities: bool


def new_surface(triangles: Array, cavities: bool) -> Surface:
    """Sort triangles (k, 3, 3) into boxes, halving each box along its longest side."""
    levels = max(math.ceil(math.log2(len(triangles) / _BUCKET)), 0)
    order = np.linspace(0, len(triangles) - 1, _BUCKET << levels).round().astype(np.int64)
    centres = triangles.mean(axis=1).T
    for level in range(levels):
        groups = order.reshape(1 << level, -1)
        longest = np.ptp(centres[:, groups], axis=2).argmax(axis=0)
        halves = np.argpartition(centres[longest[:, None], groups], groups.shape[1] // 2, axis=1)
        order = np.take_along_axis(groups, halves, axis=1).ravel()
    triangles = np.ascontiguousarray(triangles[order])
    boxes = np.zeros((2 << levels, 2, 3))
    low = high = triangles.reshape(1 << levels, -1, 3)
    for level in range(levels, -1, -1):
        low, high = low.reshape(1 << level, -1, 3).min(1), high.reshape(1 << level, -1, 3).max(1)
        boxes[1 << level : 2 << level] = np.stack([low, high], axis=1)
    return Surface(triangles, boxes, cavities)


@pinned
@kernel
def furthest_outside(surface: Surface, points: Array, least: float, found: Array) -> float:
    """Return how far the furthest of the points stands outside, or `least` if none is further.

    `found` (2, 3) gets that point, and the surface's nearest to it.
    """
    for index in range(len(points)):
        point = load(points[index])
        if _offset(surface, point, least, True)[0] < least or not _is_outside(surface, point):
            continue
        least, offset = _offset(surface, point, math.inf, False)
        store(found[0], point)
        store(found[1], subtract(point, offset))
    return least


@pinned
@kernel
def keep_inside(surface: Surface, points: Array) -> int:
    """Move the points that are inside to the front, and return their number."""
    count = 0
    for index in range(len(points)):
        if not _is_outside(surface, load(points[index])):
            store(points[count], load(points[index]))
            count += 1
    return count


@kernel
def _next_box(box: int) -> int:
    """Return the box that follows all those within `box`, or 0 after the last."""
    while box & 1:
        box >>= 1
    return box + 1 if box else 0


@kernel
def _offset(
    surface: Surface, point: Vector, limit: float, any_will_do: bool
) -> tuple[float, Vector]:
    """Return the distance, up to `limit`, and the vector from the surface to the point."""
    boxes, last_level = surface.boxes, len(surface.boxes) // 2
    least, offset, box = limit * limit, (0.0, 0.0, 0.0), 1
    while box:
        squared = 0.0
        for i in range(3):
            squared += max(boxes[box, 0, i] - point[i], point[i] - boxes[box, 1, i], 0.0) ** 2
        if squared < least and box < last_level:
            box *= 2
            continue
        for k in range(_BUCKET if squared < least else 0):
            away = _from_triangle(surface.triangles[(box - last_level) * _BUCKET + k], point)
            if dot(away, away) < least:
                if any_will_do:
                    return -1.0, away
                least, offset = dot(away, away), away
        box = _next_box(box)
    return (limit if any_will_do else math.sqrt(least)), offset


@kernel
def _from_triangle(corners: Array, point: Vector) -> Vector:
    a = load(corners[0])
    normal = cross(subtract(load(corners[1]), a), subtract(load(corners[2]), a))
    nearest, above = (math.inf, 0.0, 0.0), True
    for k in range(3):
        start = load(corners[k])
        edge = subtract(load(corners[(k + 1) % 3]), start)
        if dot(cross(edge, subtract(point, start)), normal) <= 0.0:
            away, above = gap_to_segment(point, start, edge), False
            if dot(away, away) < dot(nearest, nearest):
                nearest = away
    return (
        scale(normal, dot(subtract(point, a), normal) / dot(normal, normal)) if above else nearest
    )


@kernel
def _is_outside(surface: Surface, point: Vector) -> bool:
    """A point is outside if a ray from it escapes, and in a cavity if most cross evenly often."""
    even = 0
    for ray in range(_RAYS):
        z, angle = (2 * ray + 1) / _RAYS - 1.0 + 0.01, 2.4 * ray + 0.1
        across = math.sqrt(1.0 - z * z)
        count = _crossings(surface, point, (across * math.cos(angle), across * math.sin(angle), z))
        if count == 0:
            return True
        even += count % 2 == 0
    return 2 * even > _RAYS


@kernel
def _crossings(surface: Surface, point: Vector, direction: Vector) -> int:
    """Count the triangles that a ray crosses; only up to one, if cavities do not matter."""
    boxes, last_level = surface.boxes, len(surface.boxes) // 2
    inverse = 1.0 / direction[0], 1.0 / direction[1], 1.0 / direction[2]
    count, box, previous = 0, 1, -1.0
    while box:
        enters, leaves = 0.0, math.inf
        for i in range(3):
            low = (boxes[box, 0, i] - point[i]) * inverse[i]
            high = (boxes[box, 1, i] - point[i]) * inverse[i]
            enters, leaves = max(enters, min(low, high)), min(leaves, max(low, high))
        if enters <= leaves + 1e-12 and box < last_level:
            box *= 2
            continue
        for k in range(_BUCKET if enters <= leaves + 1e-12 else 0):
            length = _hit(surface.triangles[(box - last_level) * _BUCKET + k], point, direction)
            if length > 0.0 and length != previous:  # the tree is filled up with copies
                if not surface.cavities:
                    return 1
                count, previous = count + 1, length
        box = _next_box(box)
    return count


@kernel
def _hit(corners: Array, point: Vector, direction: Vector) -> float:
    """Return how far along a line it meets a triangle, or -1."""
    a, b = subtract(load(corners[0]), point), subtract(load(corners[1]), point)
    c = subtract(load(corners[2]), point)
    across = cross(a, b)
    u, v, w = dot(direction, across), dot(direction, cross(b, c)), dot(direction, cross(c, a))
    if min(u, v, w) > 0.0 or max(u, v, w) < 0.0:
        return dot(across, c) / (u + v + w)
    return -1.0
