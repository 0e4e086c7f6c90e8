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
    norm,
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
    ],
    align=True,
)

_FLAT_SLOPE = 0.01
_BISECTIONS = 14


@kernel
def signed_distance(solid: Any, point: Vector) -> tuple[float, Vector]:
    """Return the distance from the surface, negative inside, and its gradient."""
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
def distance_bound(solid: Any, start: Vector, span: Vector) -> float:
    """Return a lower bound on a segment's distance, from one evaluation at its middle.

    The signed distance to a convex solid is convex, so it lies above its tangent.
    """
    distance, normal = signed_distance(solid, along(start, span, 0.5))
    return distance - 0.5 * abs(dot(normal, span))


@kernel
def nearest_fraction(start: Vector, span: Vector, point: Vector) -> float:
    """Return where on the segment `point` is nearest."""
    squared = dot(span, span)
    if squared == 0.0:
        return 0.0
    return min(max(dot(subtract(point, start), span) / squared, 0.0), 1.0)


@kernel
def nearest_stretch(solid: Any, start: Vector, span: Vector) -> tuple[float, float]:
    """Return the fractions between which a segment is nearest to the solid.

    They differ when the segment lies flat along the surface. Both ends of that stretch need a
    barrier: with one alone, the link could see-saw its way in.
    """
    length = norm(span)
    if solid.kind == SPHERE or length == 0.0:
        fraction = nearest_fraction(start, span, (0.0, 0.0, 0.0))
        return fraction, fraction
    if solid.kind == HALF_SPACE:
        return 0.0, 1.0
    low = _where_slope_reaches(solid, start, span, -_FLAT_SLOPE * length)
    high = _where_slope_reaches(solid, start, span, _FLAT_SLOPE * length)
    if (high - low) * length < 0.002:
        low = high = 0.5 * (low + high)
    return low, high


@kernel
def _where_slope_reaches(solid: Any, start: Vector, span: Vector, slope: float) -> float:
    if dot(signed_distance(solid, start)[1], span) >= slope:
        return 0.0
    if dot(signed_distance(solid, along(start, span, 1.0))[1], span) <= slope:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        if dot(signed_distance(solid, along(start, span, middle))[1], span) < slope:
            low = middle
        else:
            high = middle
    return 0.5 * (low + high)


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
