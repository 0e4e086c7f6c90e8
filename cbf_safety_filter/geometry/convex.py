"""The signed distance between two convex shapes, by the method of Gilbert, Johnson and Keerthi.

The first shape is the hull of some vertices. The second is such a hull too, or a primitive. All
results are in the second shape's frame. A distance is always the width of a slab that was shown to
separate the two, so it never exceeds the truth, however the iteration ends.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbf_safety_filter.arrays import Records
from cbf_safety_filter.compiled import by_reference, kernel, subroutine
from cbf_safety_filter.geometry.placements import Placement, placed, shifted, turned_back
from cbf_safety_filter.geometry.solids import CYLINDER, HALF_SPACE, MESH
from cbf_safety_filter.geometry.vectors import (
    Vector,
    along,
    cross,
    dot,
    length_and_direction,
    load,
    scale,
    subtract,
)

# A hull's vertex. `Graph.edges[begin:end]` are the offsets to its neighbours.
VERTEX = np.dtype([("point", np.float64, 3), ("begin", np.int32), ("end", np.int32)], align=True)

_PRECISION = 1e-7  # m
_MAX_ITERATIONS = 48
_DEPTH_ITERATIONS = 3
_LIFT = 1e-3  # m

Simplex = tuple[tuple[int, int], tuple[int, int], tuple[int, int]]
"""Up to three different pairs of vertices, one of each shape. A box's are numbered by signs."""
NO_SIMPLEX = ((-1, -1), (-1, -1), (-1, -1))


@by_reference
class Graph(NamedTuple):
    """The vertices and edges of any number of convex hulls."""

    vertices: Records
    edges: NDArray[np.int32]


class Convex(NamedTuple):
    """The second shape, without its rounding: a kind of `solids`, and its dimensions.

    Attributes:
        half_size: Of a box, which may be a segment or a point. A cylinder's radius comes first.
        vertex: Of a MESH, any vertex of its hull.
    """

    kind: int
    half_size: Vector
    vertex: int


class Gap(NamedTuple):
    """The nearest points of two shapes.

    Attributes:
        normal: From the second shape to the first.
        corner, other_corner: A vertex of the feature on which each point lies.
        vertex, other_vertex: Good vertices at which to start the next search.
    """

    distance: float
    normal: Vector
    point: Vector
    other_point: Vector
    corner: Vector
    other_corner: Vector
    vertex: int
    other_vertex: int


@kernel
def furthest_vertex(graph: Graph, vertex: int, direction: Vector) -> int:
    """Climb from `vertex` along its hull's edges to the one furthest along `direction`."""
    height = dot(load(graph.vertices[vertex].point), direction)
    while True:
        start = vertex
        # Unsigned indices spare the innermost loop of a step the test for a negative one.
        for edge in range(graph.vertices[start].begin, graph.vertices[start].end):
            neighbour = start + graph.edges[np.uint64(edge)]
            reached = dot(load(graph.vertices[np.uint64(neighbour)].point), direction)
            if reached > height:
                vertex, height = neighbour, reached
        if vertex == start:
            return vertex


@kernel
def lowest_point(graph: Graph, vertex: int, frame: Placement, normal: Vector) -> tuple[Vector, int]:
    """Return the first shape's vertex that is furthest against `normal`, and its index."""
    vertex = furthest_vertex(graph, vertex, scale(turned_back(frame, normal), -1.0))
    return placed(frame, load(graph.vertices[vertex].point)), vertex


@kernel
def highest_point(graph: Graph, shape: Convex, vertex: int, normal: Vector) -> tuple[Vector, int]:
    """Return the second shape's point that is furthest along `normal`, and which vertex it is."""
    if shape.kind == CYLINDER:
        x, _, z = shape.half_size
        stretch = x / (math.sqrt(normal[0] ** 2 + normal[1] ** 2) + 1e-100)
        return (stretch * normal[0], stretch * normal[1], math.copysign(z, normal[2])), vertex
    if shape.kind == MESH:
        vertex = furthest_vertex(graph, vertex, normal)
    else:
        vertex = (normal[0] < 0.0) + 2 * (normal[1] < 0.0) + 4 * (normal[2] < 0.0)
    return _vertex_of(graph, shape, vertex), vertex


@kernel
def _vertex_of(graph: Graph, shape: Convex, vertex: int) -> Vector:
    if shape.kind == MESH:
        return load(graph.vertices[vertex].point)
    x, y, z = shape.half_size
    return -x if vertex & 1 else x, -y if vertex & 2 else y, -z if vertex & 4 else z


@kernel
def slab_width(
    graph: Graph, vertex: int, frame: Placement, other_graph: Graph, other: Convex, normal: Vector
) -> float:
    """Return how far the first shape lies beyond the second along a unit `normal`."""
    a, _ = lowest_point(graph, vertex, frame, normal)
    if other.kind == HALF_SPACE:
        return a[2]
    return dot(subtract(a, highest_point(other_graph, other, other.vertex, normal)[0]), normal)


@kernel
def separation(
    graph: Graph,
    vertex: int,
    frame: Placement,
    other_graph: Graph,
    other: Convex,
    guess: Vector,
    limit: float,
) -> Gap:
    """Return the gap between the hull that has `vertex`, placed at `frame`, and `other`.

    The search starts from the unit normal `guess`. It ends early, with only the distance and normal
    of use, once the distance exceeds `limit`. Where the shapes overlap, the distance is at most
    zero, but may be far too low: `penetration` improves it.
    """
    return separation_from(NO_SIMPLEX, graph, vertex, frame, other_graph, other, guess, limit)[0]


@subroutine
def separation_from(
    start: Simplex,
    graph: Graph,
    vertex: int,
    frame: Placement,
    other_graph: Graph,
    other: Convex,
    guess: Vector,
    limit: float,
) -> tuple[Gap, Simplex]:
    """Like `separation`, from the simplex of an earlier search. Also return this one's."""
    other_vertex, resumes = other.vertex, start[0][0] >= 0
    if resumes:
        vertex, other_vertex = start[0]
    if other.kind == HALF_SPACE:
        a, vertex = lowest_point(graph, vertex, frame, (0.0, 0.0, 1.0))
        b, pair = (a[0], a[1], 0.0), (vertex, other_vertex)
        return Gap(a[2], (0.0, 0.0, 1.0), a, b, a, b, vertex, other_vertex), (pair, pair, pair)

    # A point of the simplex is a point of the first shape less one of the second, the former, and
    # the two as vertices.
    zero = (0.0, 0.0, 0.0)
    p = q = r = (zero, zero, (vertex, other_vertex))
    weights, nearest, size = (1.0, 0.0, 0.0), zero, 0
    lower, upper, normal, direction = -math.inf, math.inf, guess, guess
    if resumes and other.kind != CYLINDER:
        p = _simplex_point(graph, frame, other_graph, other, start[0])
        q = _simplex_point(graph, frame, other_graph, other, start[1])
        r = _simplex_point(graph, frame, other_graph, other, start[2])
        found, nearest = _nearest_on_triangle(p[0], q[0], r[0])
        if found[1] < found[2]:
            q, r, found = r, q, (found[0], found[2], found[1])
        if dot(nearest, nearest) > _PRECISION**2:
            weights, size = found, 1 + (found[1] > 0.0) + (found[2] > 0.0)
            upper, direction = length_and_direction(nearest)
    for _ in range(_MAX_ITERATIONS):
        a, vertex = lowest_point(graph, vertex, frame, direction)
        b, other_vertex = highest_point(other_graph, other, other_vertex, direction)
        new = (subtract(a, b), a, (vertex, other_vertex))
        width = dot(new[0], direction)
        if width > lower:
            lower, normal = width, direction
        if size == 0:
            p, q, r, nearest, size = new, new, new, new[0], 1
        elif lower > limit or upper - lower < _PRECISION:
            break
        else:
            if size == 3 and _encloses_origin(new[0], p[0], q[0], r[0]):
                break
            first, second = p, q if size > 1 else p
            found, point = _nearest_on_triangle(new[0], first[0], second[0])
            for side in range(2 if size == 3 else 0):
                one = q if side else p
                tried, candidate = _nearest_on_triangle(new[0], one[0], r[0])
                if dot(candidate, candidate) < dot(point, point):
                    found, point, first, second = tried, candidate, one, r
            if dot(point, point) >= upper * upper:
                break
            if found[1] < found[2]:
                first, second, found = second, first, (found[0], found[2], found[1])
            p, q, r, weights, nearest = new, first, second, found, point
            size = 1 + (found[1] > 0.0) + (found[2] > 0.0)
        upper, direction = length_and_direction(nearest)
        if lower > limit or upper < _PRECISION:
            break

    a = along(along(scale(p[1], weights[0]), q[1], weights[1]), r[1], weights[2])
    main = p if weights[0] >= weights[1] else q
    corner, other_corner = main[1], subtract(main[1], main[0])
    gap = Gap(lower, normal, a, subtract(a, nearest), corner, other_corner, vertex, other_vertex)
    return gap, (p[2], q[2], r[2]) if lower > 0.0 else NO_SIMPLEX


@kernel
def _simplex_point(
    graph: Graph, frame: Placement, other_graph: Graph, other: Convex, pair: tuple[int, int]
) -> tuple[Vector, Vector, tuple[int, int]]:
    a = placed(frame, load(graph.vertices[pair[0]].point))
    return subtract(a, _vertex_of(other_graph, other, pair[1])), a, pair


@subroutine
def penetration(
    graph: Graph, frame: Placement, other_graph: Graph, other: Convex, overlap: Gap
) -> Gap:
    """Return a short way out for shapes that overlap, as a negative distance.

    It starts from the best of a few directions. Lifted clear along it, the shapes have a gap whose
    normal is a shorter way out; that is repeated.
    """
    if other.kind == HALF_SPACE:
        return overlap
    distance, normal, gap = overlap.distance, overlap.normal, overlap
    for side in range(6):
        sign = 1.0 if side < 3 else -1.0
        axis = (sign * (side % 3 == 0), sign * (side % 3 == 1), sign * (side % 3 == 2))
        width = slab_width(graph, overlap.vertex, frame, other_graph, other, axis)
        if width > distance:
            distance, normal = width, axis
    for _ in range(_DEPTH_ITERATIONS):
        lift = scale(normal, _LIFT - distance)
        lifted = shifted(frame, lift)
        gap = separation(graph, gap.vertex, lifted, other_graph, other, normal, math.inf)
        distance, normal = gap.distance - dot(lift, gap.normal), gap.normal
    point, corner = subtract(gap.point, lift), subtract(gap.corner, lift)
    return Gap(
        distance,
        normal,
        point,
        gap.other_point,
        corner,
        gap.other_corner,
        gap.vertex,
        gap.other_vertex,
    )


@kernel
def _encloses_origin(a: Vector, b: Vector, c: Vector, d: Vector) -> bool:
    """Tell whether the origin is in a tetrahedron, given that it is on `a`'s side of the rest."""
    across = cross(b, c)
    first, second, third = dot(a, across), dot(a, cross(c, d)), dot(a, cross(d, b))
    base = -dot(d, across)
    return min(first, second, third, base) > 1e-18 or max(first, second, third, base) < -1e-18


@kernel
def _nearest_on_triangle(a: Vector, b: Vector, c: Vector) -> tuple[Vector, Vector]:
    """Return the weights of the point nearest the origin, and the point. It is not on edge bc."""
    ab, ac = subtract(b, a), subtract(c, a)
    normal = cross(ab, ac)
    area = dot(normal, normal)
    if area > 1e-28:
        u, v = dot(normal, cross(ac, a)) / area, dot(normal, cross(a, ab)) / area
        if u > 0.0 and v > 0.0 and u + v <= 1.0:
            return (1.0 - u - v, u, v), scale(normal, dot(normal, a) / area)
    u = min(max(-dot(a, ab) / (dot(ab, ab) + 1e-100), 0.0), 1.0)
    v = min(max(-dot(a, ac) / (dot(ac, ac) + 1e-100), 0.0), 1.0)
    on_ab, on_ac = along(a, ab, u), along(a, ac, v)
    if dot(on_ab, on_ab) <= dot(on_ac, on_ac):
        return (1.0 - u, u, 0.0), on_ab
    return (1.0 - v, 0.0, v), on_ac
