"""Rigid placements as tuples, which kernels keep in registers."""

import math
from typing import Any, NamedTuple

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.vectors import Vector, add, along, cross, dot, load, scale, subtract


class Placement(NamedTuple):
    """One frame's axes and origin, seen from another."""

    x: Vector
    y: Vector
    z: Vector
    origin: Vector


@kernel
def placement(rotation: Array, origin: Vector) -> Placement:
    return Placement(
        (rotation[0, 0], rotation[1, 0], rotation[2, 0]),
        (rotation[0, 1], rotation[1, 1], rotation[2, 1]),
        (rotation[0, 2], rotation[1, 2], rotation[2, 2]),
        origin,
    )


@kernel
def placement_of(pose: Any) -> Placement:
    """Return the placement in a record that has a `rotation` and an `origin`."""
    return placement(pose.rotation, load(pose.origin))


@kernel
def turned(frame: Placement, direction: Vector) -> Vector:
    return along(along(scale(frame.x, direction[0]), frame.y, direction[1]), frame.z, direction[2])


@kernel
def turned_back(frame: Placement, direction: Vector) -> Vector:
    return dot(frame.x, direction), dot(frame.y, direction), dot(frame.z, direction)


@kernel
def placed(frame: Placement, point: Vector) -> Vector:
    return add(frame.origin, turned(frame, point))


@kernel
def placed_back(frame: Placement, point: Vector) -> Vector:
    return turned_back(frame, subtract(point, frame.origin))


@kernel
def seen_from(viewer: Placement, frame: Placement) -> Placement:
    """Return `frame` in the coordinates of `viewer`."""
    return Placement(
        turned_back(viewer, frame.x),
        turned_back(viewer, frame.y),
        turned_back(viewer, frame.z),
        placed_back(viewer, frame.origin),
    )


@kernel
def shifted(frame: Placement, shift: Vector) -> Placement:
    return Placement(frame.x, frame.y, frame.z, add(frame.origin, shift))


@kernel
def tipped(frame: Placement, pivot: Vector, axis: Vector, sine: float) -> Placement:
    """Return `frame` turned about a unit `axis` through `pivot`, by the angle of that `sine`."""
    return Placement(
        _rotated(frame.x, axis, sine),
        _rotated(frame.y, axis, sine),
        _rotated(frame.z, axis, sine),
        add(pivot, _rotated(subtract(frame.origin, pivot), axis, sine)),
    )


@kernel
def _rotated(a: Vector, axis: Vector, sine: float) -> Vector:
    across = cross(axis, a)
    return along(along(a, across, sine), cross(axis, across), 1.0 - math.sqrt(1.0 - sine * sine))
