"""Shapes as trees of convex hulls, and the distances to them.

A piece is a convex hull, grown by a radius, that holds a part of a shape. Its two children hold the
same part more closely. A search takes a piece's distance as it is once that is known to be near the
truth, and goes on to the children otherwise. So no distance exceeds the truth.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.compiled import by_reference, kernel, subroutine
from cbf_safety_filter.geometry.convex import VERTEX, Convex, Gap, Graph, penetration, separation
from cbf_safety_filter.geometry.placements import Placement, placed
from cbf_safety_filter.geometry.solids import HALF_SPACE, MESH, SPHERE
from cbf_safety_filter.geometry.vectors import (
    Vector,
    length_and_direction,
    load,
    norm,
    scale,
    subtract,
)

MAX_DEPTH = 40

# A piece is followed by its first child's tree, and then by its second child's.
PIECE = np.dtype(
    [
        ("size", np.int64),  # the pieces in its tree; 1 for a leaf
        ("vertex", np.int64),  # the first of its own, which follow each other
        ("vertex_count", np.int64),
        ("radius", np.float64),
        ("excess", np.float64),  # how far it stands off the shape, as far as samples show
        ("centre", np.float64, 3),  # of a ball that holds it
        ("reach", np.float64),  # that ball's radius
    ],
    align=True,
)


@by_reference
class Hulls(NamedTuple):
    """Any number of trees. A tree is known by the index of its root in `pieces`."""

    pieces: Records
    graph: Graph


class Target(NamedTuple):
    """What a tree is measured against, in its own frame: a kind of `solids`, and its dimensions.

    Attributes:
        root: The tree of a MESH. Any other kind is measured with `NO_HULLS` and root 0.
    """

    kind: int
    half_size: Vector
    radius: float
    root: int


def one_piece(
    points: Array, edges: IndexArray, radius: float, excess: float = 0.0, size: int = 1
) -> Hulls:
    """Return a hull from its vertices (k, 3), and its edges (e, 2) as pairs of their indices."""
    count = len(points)
    starts, ends = np.divmod(np.unique([edges @ (count, 1), edges @ (1, count)]), count)
    vertices = np.zeros(count, VERTEX)
    vertices["point"] = points
    vertices["begin"] = np.searchsorted(starts, np.arange(count))
    vertices["end"] = np.searchsorted(starts, np.arange(count), side="right")
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    reach = np.linalg.norm(points - centre, axis=1).max() + radius
    piece = np.array([(size, 0, count, radius, excess, centre, reach)], PIECE)
    return Hulls(piece, Graph(vertices, (ends - starts).astype(np.int32)))


NO_HULLS = one_piece(np.zeros((1, 3)), np.zeros((0, 2), np.int64), 0.0)


def join(trees: Sequence[Hulls]) -> tuple[Hulls, list[int]]:
    """Return the trees in one set of arrays, and where each now starts."""
    pieces, vertices, edges = [np.zeros(0, PIECE)], [np.zeros(0, VERTEX)], [np.zeros(0, np.int32)]
    roots, piece_count, vertex_count, edge_count = [], 0, 0, 0
    for tree in trees:
        roots.append(piece_count)
        pieces.append(tree.pieces.copy())
        vertices.append(tree.graph.vertices.copy())
        edges.append(tree.graph.edges)
        pieces[-1]["vertex"] += vertex_count
        vertices[-1]["begin"] += edge_count
        vertices[-1]["end"] += edge_count
        piece_count += len(pieces[-1])
        vertex_count += len(vertices[-1])
        edge_count += len(edges[-1])
    graph = Graph(np.concatenate(vertices), np.concatenate(edges))
    return Hulls(np.concatenate(pieces), graph), roots


def moved(hulls: Hulls, pose: Array) -> Hulls:
    """Return a copy in the frame in which `pose` (4, 4) places them."""
    pieces, vertices = hulls.pieces.copy(), hulls.graph.vertices.copy()
    for points in (pieces["centre"], vertices["point"]):
        points[:] = points @ pose[:3, :3].T + pose[:3, 3]
    return Hulls(pieces, Graph(vertices, hulls.graph.edges))


def corners(hulls: Hulls, piece: int) -> Array:
    """Return a piece's vertices (k, 3), without its radius."""
    first, count = hulls.pieces[["vertex", "vertex_count"]][piece].item()
    return hulls.graph.vertices["point"][first : first + count]


def new_stack() -> IndexArray:
    """Return the working space of `tree_distance`."""
    return np.zeros((2 * MAX_DEPTH + 2, 2), np.int64)


@kernel
def second_child(pieces: Records, piece: int) -> int:
    child: int = piece + 1 + pieces[piece + 1].size
    return child


@kernel
def doubt(gap: Gap, excess: float, other_excess: float) -> float:
    """Return by how much two shapes may be further apart than the `gap` between their pieces.

    A piece's vertices lie on its shape, so the gap to a vertex is in no doubt.
    """
    if gap.distance <= 0.0:
        return excess + other_excess
    furthest = min(
        norm(subtract(gap.corner, gap.other_point)) + other_excess,
        norm(subtract(gap.point, gap.other_corner)) + excess,
        norm(subtract(gap.corner, gap.other_corner)),
    )
    return min(furthest - gap.distance, excess + other_excess)


@kernel
def opens_first(piece: Any, other: Any) -> bool:
    """Tell whether to go on to the children of the first of two pieces, not both leaves."""
    return bool(other.size == 1 or (piece.size > 1 and piece.excess >= other.excess))


@subroutine
def point_distance(
    hulls: Hulls, root: int, point: Vector, limit: float, slack: float
) -> tuple[float, Vector]:
    """Return a point's distance from a tree, and the direction from the tree to the point.

    The distance is negative inside. It may be too low by `slack`, or by a leaf's excess. From
    `limit` on it is given as `limit`, with no direction.
    """
    frame = Placement((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), scale(point, -1.0))
    other, graph = Convex(SPHERE, (0.0, 0.0, 0.0), 0), hulls.graph
    least, normal = limit, (0.0, 0.0, 0.0)
    index, end = root, root + hulls.pieces[root].size
    while index < end and least > min(limit, 0.0) - 1e-12:
        piece = hulls.pieces[index]
        step = piece.size
        apart, guess = length_and_direction(subtract(load(piece.centre), point))
        if apart - piece.reach < least:
            gap = separation(graph, piece.vertex, frame, graph, other, guess, least + piece.radius)
            if gap.distance - piece.radius < least:
                if piece.size > 1 and doubt(gap, piece.excess, 0.0) > slack:
                    step = 1
                else:
                    if gap.distance <= 0.0:
                        gap = penetration(graph, frame, graph, other, gap)
                    least, normal = gap.distance - piece.radius, scale(gap.normal, -1.0)
        index += step
    return least, normal


@subroutine
def tree_distance(
    hulls: Hulls,
    root: int,
    frame: Placement,
    others: Hulls,
    target: Target,
    limit: float,
    share: float,
    stack: IndexArray,
) -> float:
    """Return the distance from a tree, placed at `frame` in the target's frame, to the target.

    It is at most `limit`, and may be too low by that `share` of itself. In contact it is zero;
    with a half-space, it is minus the depth.
    """
    least, size = limit, 1
    stack[0, 0], stack[0, 1] = root, target.root
    while size > 0 and least > 0.0:
        size -= 1
        index, other_index = stack[size, 0], stack[size, 1]
        piece, other = hulls.pieces[index], others.pieces[other_index]
        between = subtract(placed(frame, load(piece.centre)), load(other.centre))
        apart, guess = length_and_direction(between)
        if target.kind == MESH and apart - piece.reach - other.reach >= least:
            continue
        radii = piece.radius + other.radius + target.radius
        shape = Convex(target.kind, target.half_size, other.vertex)
        gap = separation(
            hulls.graph, piece.vertex, frame, others.graph, shape, guess, least + radii
        )
        distance = gap.distance - radii
        if distance >= least:
            continue
        if target.kind == HALF_SPACE and distance < 0.0:
            return float(distance)
        leaves = piece.size == 1 and other.size == 1
        if leaves or doubt(gap, piece.excess, other.excess) <= share * distance:
            least = max(distance, 0.0)
            continue
        first = opens_first(piece, other)
        pieces, parent = (hulls.pieces, index) if first else (others.pieces, other_index)
        near, far = parent + 1, second_child(pieces, parent)
        if _ball_gap(pieces[far], frame, gap, first) < _ball_gap(pieces[near], frame, gap, first):
            near, far = far, near
        for child in (far, near):
            stack[size, 0], stack[size, 1] = (child, other_index) if first else (index, child)
            size += 1
    return least


@kernel
def _ball_gap(piece: Any, frame: Placement, gap: Gap, first: bool) -> float:
    centre = placed(frame, load(piece.centre)) if first else load(piece.centre)
    apart: float = norm(subtract(centre, gap.other_point if first else gap.point)) - piece.reach
    return apart
