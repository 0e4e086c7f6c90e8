"""The knots: the points of the stopping paths at which shapes are compared. Knot 0 is the present.

A pair of shapes gives a sample at a knot if its h = distance - margin is within its sight there.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Body, place_capsule
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.matrices import copy, inner
from cbf_safety_filter.geometry.tree import POSE, place_joints
from cbf_safety_filter.geometry.vectors import Vector, add, dot, load, store, subtract
from cbf_safety_filter.prediction import Paths

_PATH_KNOTS = 253
_MOST_KNOTS = 3 * (_PATH_KNOTS + 3)
_FURTHEST_SIGHT = 0.15  # m, unless safety needs more

_SEARCH = np.dtype(
    [
        ("count", np.int64),  # of knots
        ("margin", np.float64),
        ("spacing", np.float64),  # how far any part may move between knots
        ("cull", np.bool_),  # whether to skip what bounds prove to be out of sight
        ("least_sight", np.float64),
        ("lookahead", np.float64),  # what moves is in sight if it will be within this time
        (
            "beyond",
            np.float64,
        ),  # barriers with an energy term are sampled this far beyond the sight
        ("window", np.float64),  # at knot 0, obstacles this close to the nearest count as well
    ],
    align=True,
)

_PLACE = np.dtype(
    [
        ("node", np.int64),
        ("fraction", np.float64),  # of the way to the next node
        ("range", np.float64),  # the furthest sight, m
        ("stride", np.float64),  # the length of path to the next knots that are as important
    ],
    align=True,
)

# A link's bounding capsule at a knot, and the most that it has moved since knot 0.
_PLACED_LINK = np.dtype(
    [("start", np.float64, 3), ("span", np.float64, 3), ("travel", np.float64)], align=True
)

# How far a capsule looks, and the longest stride of the knots that it can do without.
_PACE = np.dtype([("sight", np.float64), ("stride", np.float64)], align=True)


class Knots(NamedTuple):
    """Where the arm is at each knot, and how far to look from there. `search` holds one record.

    Attributes:
        reach: For each joint, the motion that a sight must cover.
        joint_sights: For each joint, the distance beyond which a limit cannot bind.
        slopes: For each joint, its greatest motion on a unit length of path.
        poses: (knots, joints).
        placed: (links, knots).
        boxes: Round each link at all knots, and last round the whole arm.
        paces: For each capsule. Working space, written by `pace_capsules`.
    """

    search: Records
    places: Records
    positions: Array
    reach: Array
    joint_sights: Array
    slopes: Array
    poses: Records
    placed: Records
    boxes: Array
    paces: Records


def new_knots(body: Body) -> Knots:
    """Return room for the knots of `body`."""
    size, links = body.levers.shape[1], len(body.links)
    return Knots(
        search=np.zeros(1, _SEARCH),
        places=np.zeros(_MOST_KNOTS, _PLACE),
        positions=np.zeros((_MOST_KNOTS, size)),
        reach=np.zeros(size),
        joint_sights=np.zeros(size),
        slopes=np.zeros(size),
        poses=np.zeros((_MOST_KNOTS, len(body.joints)), POSE),
        placed=np.zeros((links, _MOST_KNOTS), _PLACED_LINK),
        boxes=np.zeros((links + 1, 2, 3)),
        paces=np.zeros(len(body.capsules), _PACE),
    )


@kernel
def knot_spacing(radius: float, margin: float) -> float:
    """Return how far a capsule may move between knots, m.

    Passing a sharp corner, a capsule dips about spacing^2 / (8 (radius + margin)) below its
    clearance at the knots. This keeps the dip under half the margin.
    """
    return math.sqrt(4.0 * margin * (radius + margin))


@kernel
def lay_knots(paths: Paths, body: Body, levers: Array, needed: float, knots: Knots) -> None:
    """Lay knots along the paths, and place the links there. Safety needs a sight of `needed`.

    Knots run backwards from each path's end, so that they move smoothly from step to step. The
    end watches furthest. Between, every second knot watches twice as far as its neighbours, every
    fourth twice as far again, and so on: a shape that is further from a knot than its range is
    also in range of the next better-sighted knots, which stand in for it.
    """
    search, far = knots.search[0], max(needed, _FURTHEST_SIGHT)
    near = min(2.0 * search.spacing, far)
    search.count, search.least_sight = 0, 0.0
    _put(paths, 0, 0.0, math.inf, near, knots)
    for i in range(len(levers)):
        knots.slopes[i] = 0.0
    for path in range(len(paths.starts) - 1):
        first, last = paths.starts[path], paths.starts[path + 1] - 1
        total = 0.0
        for node in range(first, last):
            total += _length(paths, node, levers)
        step = max(search.spacing, total / _PATH_KNOTS)
        _put(paths, last, 0.0, math.inf, far if last > first else near, knots)
        number, covered = 1, 0.0
        for node in range(last - 1, first - 1, -1):
            length = _length(paths, node, levers)
            covered += length
            for i in range(len(levers)):
                moved = abs(paths.positions[node + 1, i] - paths.positions[node, i])
                knots.slopes[i] = max(knots.slopes[i], moved / (length + 1e-3 * step))
            while number * step < covered:
                stride, fraction = (number & -number) * step, (covered - number * step) / length
                _put(paths, node, fraction, stride, far, knots)
                number += 1
    _place_links(body, knots)


@pinned
@kernel
def lay_one_knot(paths: Paths, body: Body, sight: float, knots: Knots) -> None:
    """Lay the present knot alone, from which shapes see as far as `sight`, and joints nothing."""
    search = knots.search[0]
    search.count, search.least_sight = 0, math.inf
    search.lookahead = search.beyond = search.window = 0.0
    for i in range(len(knots.joint_sights)):
        knots.joint_sights[i] = -math.inf
    _put(paths, 0, 0.0, math.inf, sight, knots)
    _place_links(body, knots)


@kernel
def sight_of(levers: Array, margin: float, knots: Knots) -> float:
    """Return how far a part with these levers needs to look, m."""
    return float(max(2.0 * margin + inner(levers, knots.reach), knots.search[0].least_sight))


@kernel
def pace_capsules(body: Body, link: Any, row: int, margin: float, knots: Knots) -> None:
    """Write the paces of a link's capsules: one that moves little looks less far and less often.

    `row` is that of the link's bounding capsule in `body.levers`.
    """
    for member in range(link.begin, link.end):
        levers, pace = body.levers[row + 1 + member - link.begin], knots.paces[member]
        spacing = knot_spacing(body.capsules[member].radius, margin)
        pace.sight = sight_of(levers, margin, knots)
        pace.stride = 0.5 * spacing / (inner(levers, knots.slopes) + 1e-12)


@kernel
def box_is_beyond(box: Array, low: Vector, high: Vector, reach: float) -> bool:
    """Tell whether one of `boxes` is further than `reach` from the box between two corners."""
    squared = 0.0
    for i in range(3):
        squared += max(box[0, i] - high[i], low[i] - box[1, i], 0.0) ** 2
    return squared > max(reach, 0.0) ** 2


@kernel
def _length(paths: Paths, node: int, levers: Array) -> float:
    """Bound how far any part of the arm moves from `node` to the next."""
    total = 0.0
    for i in range(len(levers)):
        total += levers[i] * abs(paths.positions[node + 1, i] - paths.positions[node, i])
    return total


@kernel
def _put(
    paths: Paths, node: int, fraction: float, stride: float, furthest: float, knots: Knots
) -> None:
    search = knots.search[0]
    position, place = knots.positions[search.count], knots.places[search.count]
    copy(position, paths.positions[node])
    if fraction > 0.0:
        for i in range(len(position)):
            position[i] += fraction * (paths.positions[node + 1, i] - position[i])
    place.node, place.fraction = node, fraction
    place.range, place.stride = min(stride, furthest), stride
    search.count += 1


@kernel
def _place_links(body: Body, knots: Knots) -> None:
    """Place each link's bounding capsule at every knot, and box it over all of them."""
    count, whole_arm = knots.search[0].count, knots.boxes[len(body.links)]
    for knot in range(count):
        place_joints(body.joints, body.offset, knots.positions[knot], knots.poses[knot])
    for index in range(len(knots.boxes)):
        store(knots.boxes[index, 0], (math.inf, math.inf, math.inf))
        store(knots.boxes[index, 1], (-math.inf, -math.inf, -math.inf))
    for index in range(len(body.links)):
        link, box = body.links[index], knots.boxes[index]
        for knot in range(count):
            start, span = place_capsule(knots.poses[knot, link.joint], link)
            placed = knots.placed[index, knot]
            store(placed.start, start)
            store(placed.span, span)
            placed.travel = 0.0
            if knot > 0:
                last = knots.placed[index, knot - 1]
                moved = subtract(start, load(last.start))
                end_moved = add(moved, subtract(span, load(last.span)))
                placed.travel = last.travel + math.sqrt(
                    max(dot(moved, moved), dot(end_moved, end_moved))
                )
            for i in range(3):
                box[0, i] = min(box[0, i], start[i] + min(span[i], 0.0) - link.radius)
                box[1, i] = max(box[1, i], start[i] + max(span[i], 0.0) + link.radius)
        for i in range(3):
            whole_arm[0, i] = min(whole_arm[0, i], box[0, i])
            whole_arm[1, i] = max(whole_arm[1, i], box[1, i])
