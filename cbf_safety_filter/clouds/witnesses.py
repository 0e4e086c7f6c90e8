"""The few balls of a cloud that stand for all that a link faces.

A cloud is not convex: in a corner, backing away from the nearest ball can lead into another. So a
link is held off several balls, its witnesses. A witness covers a ball, which then needs no barrier
of its own, if all of these hold:

- The ball is not much nearer to the link than the witness is.
- It lies behind the witness's tangent plane, give or take a slack. So the link cannot reach it by
  sliding along that plane.
- It lies near the witness. So the link cannot reach it by a small turn about the witness.

Each allowance grows with the room that the witness leaves, and with how much further off the ball
is. The search goes down the tree nearest first, and skips each node that is covered whole.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Records
from cbf_safety_filter.clouds.tree import DEEPEST, BallTree, extent
from cbf_safety_filter.compiled import kernel, subroutine
from cbf_safety_filter.geometry.convex import Convex, separation
from cbf_safety_filter.geometry.hulls import Hulls, point_distance
from cbf_safety_filter.geometry.placements import Placement, placed, placed_back, shifted, turned
from cbf_safety_filter.geometry.solids import SPHERE, gap_to_segment
from cbf_safety_filter.geometry.vectors import (
    Vector,
    along,
    dot,
    length_and_direction,
    load,
    norm,
    scale,
    store,
    subtract,
)

MOST_WITNESSES = 32

WITNESS = np.dtype(
    [
        ("centre", np.float64, 3),  # of the ball
        ("radius", np.float64),
        ("distance", np.float64),  # from the link
        ("normal", np.float64, 3),  # from the ball to the link
    ],
    align=True,
)

# A node still to be opened, and a plane through `point` that has the whole link behind it.
PENDING = np.dtype(
    [
        ("node", np.int64),
        ("distance", np.float64),  # a lower bound
        ("point", np.float64, 3),
        ("outwards", np.float64, 3),
    ],
    align=True,
)

_FINEST = 2.5e-4  # m
_NEARER = 0.25  # of the room
_LEAST_SLACK, _SLOPE = 0.002, 0.25  # m, and a share of how much further off
_LEAST_PATCH, _WIDENING = 0.04, 3.0  # likewise
_REPORTED_SHARE, _REPORTED_MOST = 0.1, 0.006  # of the room, and m: the error of a clearance
_HULL_BELOW = 0.1  # m: a larger node is compared with the link's capsule alone


class Look(NamedTuple):
    """Distances from the link, m.

    Attributes:
        keep: What it is to keep. The room is what it has beyond that.
        limit: Balls from here on are ignored.
        report: Up to here, the nearest ball is found whatever covers it, and whatever `limit` is.
    """

    keep: float
    limit: float
    report: float


def new_stack() -> Records:
    """Return the working space of `find_witnesses`."""
    return np.zeros(DEEPEST + 2, PENDING)


@subroutine
def find_witnesses(
    tree: BallTree,
    hulls: Hulls,
    link: Any,
    frame: Placement,
    look: Look,
    stack: Records,
    witnesses: Records,
) -> tuple[int, float, float]:
    """Fill `witnesses` for a link at `frame`.

    Returns:
        Their number, and lower bounds on the distance of the balls that were ignored, and of all
        the others.
    """
    start, span = placed(frame, load(link.start)), turned(frame, load(link.span))
    piece, count, ignored, report = hulls.pieces[link.root], 0, math.inf, look.report
    vertex, size, first, children = piece.vertex, 0, 0, min(len(tree.nodes), 1)
    point, outwards, least = start, (0.0, 0.0, 0.0), math.inf
    while True:
        before, ranks = size, (0.0, 0.0)
        for index in range(first, first + children):
            node, entry = tree.nodes[index], stack[size]
            centre = load(node.centre)
            gap, direction = length_and_direction(gap_to_segment(centre, start, span))
            distance = rank = gap - link.radius - extent(node, direction)
            nearest = along(centre, direction, link.radius - gap)
            if dot(outwards, outwards) > 0.0:
                behind = dot(outwards, subtract(centre, point)) - extent(node, outwards)
                rank = max(behind, distance) + 0.25 * norm(subtract(centre, point))
                if behind > distance:
                    distance, nearest, direction = behind, point, outwards
            if distance >= max(look.limit, report):
                ignored = min(ignored, distance)
                continue
            entry.node, entry.distance, ranks = index, distance, (ranks[1], rank)
            store(entry.point, nearest)
            store(entry.outwards, direction)
            size += 1
        if size == before + 2 and ranks[0] < ranks[1]:
            stack[size] = stack[before]
            stack[before] = stack[before + 1]
            stack[before + 1] = stack[size]
        if size == 0:
            return count, ignored, least

        size, children = size - 1, 0
        entry = stack[size]
        node, distance = tree.nodes[entry.node], entry.distance
        centre, point, outwards = load(node.centre), load(entry.point), load(entry.outwards)
        for attempt in range(2):
            if attempt and node.radius < _HULL_BELOW:
                seen = shifted(frame, scale(centre, -1.0))
                dot_at = Convex(SPHERE, (0.0, 0.0, 0.0), 0)
                guess = scale(outwards, -1.0)
                slab = separation(hulls.graph, vertex, seen, hulls.graph, dot_at, guess, math.inf)
                vertex, outwards = slab.vertex, scale(slab.normal, -1.0)
                point = along(centre, outwards, piece.radius - slab.distance)
                distance = max(distance, slab.distance - piece.radius - extent(node, outwards))
            elif attempt:
                outwards = (0.0, 0.0, 0.0)
                continue
            if distance >= max(look.limit, report):
                ignored = min(ignored, distance)
                break
            if distance >= report and _covers_node(witnesses[:count], node, distance, look.keep):
                least = min(least, distance)
                break
        else:
            first, children = node.child, 2 * (node.child > 0)
            if not children:
                balls, plane = tree.balls[node.begin : node.end], (point, outwards, distance)
                own = Look(look.keep, look.limit, report)
                count, report, nearest_ball = _open_leaf(
                    balls, hulls, link, frame, plane, own, witnesses, count
                )
                ignored, least = min(ignored, look.limit), min(least, nearest_ball)


@kernel
def _measure(witness: Any, hulls: Hulls, link: Any, frame: Placement, error: float) -> None:
    """Write a witness's distance, which may be too low by `error`, and its normal."""
    centre = placed_back(frame, load(witness.centre))
    distance, outwards = point_distance(hulls, link.root, centre, math.inf, error)
    witness.distance = distance - witness.radius
    store(witness.normal, turned(frame, scale(outwards, -1.0)))


@kernel
def on_link(witness: Any) -> Vector:
    """Return the link's point that is nearest to a witness."""
    return along(load(witness.centre), load(witness.normal), witness.distance + witness.radius)


@kernel
def allowed_error(room: float, is_reported: bool) -> float:
    """Return by how much a distance may be off, with this much room."""
    room = max(room, 0.0)
    return _FINEST + (
        min(_REPORTED_SHARE * room, _REPORTED_MOST) if is_reported else _NEARER * room
    )


@kernel
def _open_leaf(
    balls: Records,
    hulls: Hulls,
    link: Any,
    frame: Placement,
    plane: tuple[Vector, Vector, float],
    look: Look,
    witnesses: Records,
    count: int,
) -> tuple[int, float, float]:
    """Add a leaf's uncovered balls, likeliest first. The last of `witnesses` is working space.

    Returns:
        The new count, the new `look.report`, and a lower bound on the balls' distance.
    """
    (point, outwards, least), report, done, nearest = plane, look.report, 0, math.inf
    for _ in range(len(balls)):
        index, rank = 0, math.inf
        for other in range(len(balls)):
            offset = subtract(load(balls[other].centre), point)
            if not done >> other & 1 and dot(offset, offset) < rank:
                index, rank = other, dot(offset, offset)
        done |= 1 << index
        centre, radius, new = load(balls[index].centre), balls[index].radius, witnesses[count]
        distance = least
        if dot(outwards, outwards) > 0.0:
            distance = max(least, dot(outwards, subtract(centre, point)) - radius)
        for attempt in range(2):
            if attempt:
                store(new.centre, centre)
                new.radius, error = radius, allowed_error(distance - look.keep, distance < report)
                _measure(new, hulls, link, frame, error)
                distance = new.distance
            if distance >= report and (
                distance >= look.limit
                or _covers_ball(witnesses[:count], centre, radius, distance, look.keep)
            ):
                break
        else:
            report = min(report, distance - allowed_error(distance - look.keep, True))
            count = _keep_last(witnesses, count)
        nearest = min(nearest, distance)
    return count, report, nearest


@kernel
def _keep_last(witnesses: Records, count: int) -> int:
    """Count one more witness. If that leaves no working space, the furthest goes."""
    if count + 1 < len(witnesses):
        return count + 1
    furthest = count
    for index in range(count):
        if witnesses[index].distance > witnesses[furthest].distance:
            furthest = index
    witnesses[furthest] = witnesses[count]
    return count


@kernel
def _covers_node(witnesses: Records, node: Any, distance: float, keep: float) -> bool:
    for number in range(len(witnesses) - 1, -1, -1):
        rise = extent(node, load(witnesses[number].normal))
        if _covers(witnesses[number], load(node.centre), node.radius, rise, distance, keep):
            return True
    return False


@kernel
def _covers_ball(
    witnesses: Records, centre: Vector, radius: float, distance: float, keep: float
) -> bool:
    for number in range(len(witnesses) - 1, -1, -1):
        if _covers(witnesses[number], centre, radius, radius, distance, keep):
            return True
    return False


@kernel
def _covers(
    witness: Any, centre: Vector, radius: float, rise: float, distance: float, keep: float
) -> bool:
    """Apply the three conditions to all within `radius` of `centre`, at `distance` or more.

    `rise` bounds how far it reaches from the centre along the witness's normal.
    """
    room, offset = max(witness.distance - keep, 0.0), subtract(centre, load(witness.centre))
    further = max(distance - witness.distance, 0.0)
    height = dot(offset, load(witness.normal)) + rise - witness.radius
    patch = _LEAST_PATCH + _WIDENING * (room + further) - radius
    return bool(
        distance >= witness.distance - allowed_error(room, False)
        and height <= _LEAST_SLACK + 0.5 * room + _SLOPE * further
        and patch > 0.0
        and dot(offset, offset) <= patch * patch
    )
