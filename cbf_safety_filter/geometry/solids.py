"""Signed distances from points and segments to convex solids, in the solid's own frame.

A segment is `start + fraction * span` with the fraction in [0, 1].
"""

import math
from typing import Any

import numpy as np

from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.vectors import (
    Vector,
    along,
    dot,
    length_and_direction,
    subtract,
)

SPHERE, ROUNDED_BOX, CYLINDER, HALF_SPACE, MESH = range(5)

SOLID = np.dtype(
    [
        ("active", np.bool_),
        ("kind", np.int64),
        ("position", np.float64, 3),  # at time `stamp`
        ("velocity", np.float64, 3),
        ("speed", np.float64),
        ("stamp", np.float64),
        ("extent", np.float64, 3),  # half edges of the bounding box along the root frame's axes
        ("rotation", np.float64, (3, 3)),
        ("half_size", np.float64, 3),  # a capsule is a rounded box of no width and no depth
        ("radius", np.float64),
        ("contact_energy", np.float64),  # with which its allowed links may arrive, or infinite
        ("middle", np.float64, 3),  # of the bounding box, from `position`; zero but for a mesh
    ],
    align=True,
)


@kernel
def signed_distance(solid: Any, point: Vector) -> tuple[float, Vector]:
    """Return the distance from the surface, negative inside, and its gradient.

    A mesh counts as its `half_size` box about its origin.
    """
    if solid.kind == SPHERE:
        distance, normal = length_and_direction(point)
        return distance - solid.radius, normal
    if solid.kind == HALF_SPACE:
        return point[2], (0.0, 0.0, 1.0)
    if solid.kind == CYLINDER:
        across = math.hypot(point[0], point[1])
        distance, normal = _from_box(
            (across, 0.0, point[2]), solid.radius, math.inf, solid.half_size[2]
        )
        cosine, sine = (point[0] / across, point[1] / across) if across > 0.0 else (1.0, 0.0)
        return distance, (normal[0] * cosine, normal[0] * sine, normal[2])
    distance, normal = _from_box(point, solid.half_size[0], solid.half_size[1], solid.half_size[2])
    return distance - solid.radius, normal


@kernel
def _from_box(point: Vector, half_x: float, half_y: float, half_z: float) -> tuple[float, Vector]:
    x, y, z = abs(point[0]) - half_x, abs(point[1]) - half_y, abs(point[2]) - half_z
    distance = max(x, y, z)
    if distance > 1e-12:
        distance, normal = length_and_direction((max(x, 0.0), max(y, 0.0), max(z, 0.0)))
    elif distance == x:
        normal = (1.0, 0.0, 0.0)
    elif distance == y:
        normal = (0.0, 1.0, 0.0)
    else:
        normal = (0.0, 0.0, 1.0)
    return distance, (
        math.copysign(normal[0], point[0]),
        math.copysign(normal[1], point[1]),
        math.copysign(normal[2], point[2]),
    )


@kernel
def nearest_fraction(start: Vector, span: Vector, point: Vector) -> float:
    """Return where on the segment `point` is nearest."""
    squared = dot(span, span)
    if squared == 0.0:
        return 0.0
    return min(max(dot(subtract(point, start), span) / squared, 0.0), 1.0)


@kernel
def nearest_fraction_to_segment(
    start: Vector, span: Vector, other_start: Vector, other_span: Vector
) -> float:
    """Return where on the first segment the second is nearest."""
    offset = subtract(other_start, start)
    mine, theirs, shared = dot(span, span), dot(other_span, other_span), dot(span, other_span)
    determinant = mine * theirs - shared * shared
    fraction = 0.0
    if determinant > 1e-12 * mine * theirs:
        on_lines = (dot(offset, span) * theirs - dot(offset, other_span) * shared) / determinant
        fraction = min(max(on_lines, 0.0), 1.0)
    other = nearest_fraction(other_start, other_span, along(start, span, fraction))
    return nearest_fraction(start, span, along(other_start, other_span, other))


@kernel
def gap_to_segment(point: Vector, start: Vector, span: Vector) -> Vector:
    """Return the vector from the segment's nearest point to `point`."""
    return subtract(point, along(start, span, nearest_fraction(start, span, point)))
