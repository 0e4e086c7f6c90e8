"""The knots: the points of the stopping paths at which shapes are compared. Knot 0 is the present.

A pair of shapes gives a sample at a knot if its h = distance - margin is within its sight there.
The path between two knots is a stretch. One in which a pair may come nearer than at either end is
halved by a further knot.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import MAX_PARTS, Body, place_capsule
from cbf_safety_filter.compiled import by_reference, kernel, pinned, subroutine
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.geometry.tree import POSE, place_joints
from cbf_safety_filter.geometry.vectors import (
    Vector,
    add,
    along,
    dot,
    least,
    load,
    most,
    scale,
    store,
)
from cbf_safety_filter.model.link_pair import BINS
from cbf_safety_filter.prediction import Paths

SPACING = 0.04
"""How far any part may move between the knots that are laid at first, m."""

MOST_KNOTS = 2048

_PATH_KNOTS = 125
_FURTHEST_SIGHT = 0.15  # m, unless safety needs more
_FAR = (math.inf, math.inf, math.inf)

_SEARCH = np.dtype(
    [
        ("count", np.int64),  # of the knots laid at first; stretch k ends at knot k
        ("knots", np.int64),  # with those that halve a stretch
        ("stretches", np.int64),
        ("paths", np.int64),  # so many stretches follow the first `count`, each a whole path
        ("margin", np.float64),
        ("widest", np.float64),  # of the knots' ranges
        ("bow", np.float64),  # the most that any part strays from the line between two knots
        ("cull", np.bool_),  # whether to skip what bounds prove to be out of sight
        ("least_sight", np.float64),
        ("lookahead", np.float64),  # what moves is in sight if it will be within this time
        ("beyond", np.float64),  # barriers with an energy term look this far beyond the sight
        ("window", np.float64),  # at knot 0, obstacles this close to the nearest count as well
    ],
    align=True,
)

_PLACE = np.dtype(
    [
        ("node", np.int64),
        ("fraction", np.float64),  # of the way to the next node
        ("range", np.float64),  # the furthest sight, m
    ],
    align=True,
)

_STRETCH = np.dtype(
    [
        ("earlier", np.int64),  # its knots
        ("later", np.int64),
        ("start", np.float64),  # where they are on its path, as a node plus a fraction
        ("end", np.float64),
        ("inner", np.int64),  # the knots within it that were laid at first; they follow `later`
        ("halves", np.int64),  # the first of its two, or 0 while it has none
    ],
    align=True,
)

_AXIS = np.dtype([("start", np.float64, 3), ("span", np.float64, 3)], align=True)


@by_reference
class Knots(NamedTuple):
    """Where the arm is at each knot, and how far to look from there. `search` holds one record.

    Attributes:
        spans, bends: (stretches, n), how far each joint moves, and strays from a straight line.
        reach: For each joint, the motion that a sight must cover.
        leeway, overruns: The parts of it that the next command, and the servo's lag, account for.
        joint_sights: For each joint, the distance beyond which a limit cannot bind.
        poses: (knots, joints).
        axes: (links, knots), of the links' bounding capsules, at the knots that were laid at first.
        link_sights: Working space of the obstacles' search.
        boxes: Round each link along all paths, and then round the whole arm.
    """

    search: Records
    places: Records
    positions: Array
    stretches: Records
    spans: Array
    bends: Array
    reach: Array
    leeway: Array
    overruns: Array
    joint_sights: Array
    poses: Records
    axes: Records
    link_sights: Array
    boxes: Array


def new_knots(body: Body) -> Knots:
    """Return room for the knots of `body`, and of the parts that it may be given."""
    size, links = body.levers.shape[1], len(body.links) + MAX_PARTS
    return Knots(
        search=np.zeros(1, _SEARCH),
        places=np.zeros(MOST_KNOTS, _PLACE),
        positions=np.zeros((MOST_KNOTS, size)),
        stretches=np.zeros(3 * MOST_KNOTS, _STRETCH),
        spans=np.zeros((3 * MOST_KNOTS, size)),
        bends=np.zeros((3 * MOST_KNOTS, size)),
        reach=np.zeros(size),
        leeway=np.zeros(size),
        overruns=np.zeros(size),
        joint_sights=np.zeros(size),
        poses=np.zeros((MOST_KNOTS, len(body.joints)), POSE),
        axes=np.zeros((links, MOST_KNOTS), _AXIS),
        link_sights=np.zeros(links),
        boxes=np.zeros((links + 1, 2, 3)),
    )


@kernel
def lay_knots(paths: Paths, body: Body, levers: Array, needed: float, knots: Knots) -> None:
    """Lay knots along the paths, and place the links there. Safety needs a sight of `needed`.

    Knots run backwards from each path's end, so that they move smoothly from step to step. The
    end watches furthest. Between, every second knot watches twice as far as its neighbours, every
    fourth twice as far again, and so on: a shape that is further from a knot than its range is
    also in range of the next better-sighted knots, which stand in for it.
    """
    search, far = knots.search[0], max(needed, _FURTHEST_SIGHT)
    near = 2.0 * SPACING
    search.least_sight, search.widest = 0.0, far
    _begin(paths, body, near, knots)
    for path in range(len(paths.starts) - 1):
        first, last = paths.starts[path], paths.starts[path + 1] - 1
        total = 0.0
        for node in range(first, last):
            total += _length(paths, node, levers)
        step, end = max(SPACING, total / _PATH_KNOTS), float(last)
        later = _add_knot(paths, body, end, far if last > first else near, knots)
        number, covered = 1, 0.0
        for node in range(last - 1, first - 1, -1):
            length = _length(paths, node, levers)
            covered += length
            while number * step < covered:
                start = node + (covered - number * step) / length
                earlier = _add_knot(paths, body, start, min((number & -number) * step, far), knots)
                _add_stretch(paths, earlier, later, start, end, 0, knots)
                number, later, end = number + 1, earlier, start
        _add_stretch(paths, 0 if last > first else later, later, float(first), end, 0, knots)
    search.count = search.knots
    for stretch in range(search.count):
        search.bow = max(search.bow, sweep(levers, body.turns, stretch, knots)[1])
    later = 1
    for knot in range(1, search.count):
        earliest = knots.stretches[knot]
        if earliest.earlier != knot + 1:
            end, within = knots.stretches[later].end, knot - later
            _add_stretch(paths, earliest.earlier, later, earliest.start, end, within, knots)
            search.paths, later = search.paths + 1, knot + 1
    _place_links(body, knots)


@pinned
@kernel
def lay_one_knot(paths: Paths, body: Body, sight: float, knots: Knots) -> None:
    """Lay the present knot alone, from which shapes see as far as `sight`, and joints nothing."""
    search = knots.search[0]
    search.least_sight, search.widest = math.inf, sight
    search.lookahead = search.beyond = search.window = 0.0
    for i in range(len(knots.joint_sights)):
        knots.joint_sights[i] = -math.inf
    _begin(paths, body, sight, knots)
    _place_links(body, knots)


@subroutine
def halve(paths: Paths, body: Body, index: int, knots: Knots) -> int:
    """Return the first of a stretch's two halves, or 0 if there is no room for a knot."""
    stretch = knots.stretches[index]
    if stretch.halves == 0 and knots.search[0].knots < MOST_KNOTS:
        knot, before, after = middle_knot(stretch), 0, 0
        if stretch.inner:
            middle, after = knots.stretches[knot].end, knot - stretch.later - 1
            before = stretch.inner - after - 1
        else:
            middle = 0.5 * (stretch.start + stretch.end)
            sight = min(knots.places[stretch.earlier].range, knots.places[stretch.later].range)
            knot = _add_knot(paths, body, middle, sight, knots)
        stretch.halves = knots.search[0].stretches
        _add_stretch(paths, stretch.earlier, knot, stretch.start, middle, before, knots)
        _add_stretch(paths, knot, stretch.later, middle, stretch.end, after, knots)
    return int(stretch.halves)


@kernel
def middle_knot(stretch: Any) -> int:
    """Return the knot of the widest range among a stretch's `inner` ones."""
    offset = 1
    while 2 * offset <= stretch.inner:
        offset *= 2
    return int(stretch.later + offset)


@kernel
def at_stake(levers: Array, knots: Knots) -> float:
    """Return how much h a part with these levers can lose to one command and unequal lags."""
    total = largest = 0.0
    for i in range(len(levers)):
        total += levers[i] * knots.overruns[i]
        largest = max(largest, levers[i] * knots.overruns[i])
    return float(inner(levers, knots.leeway) + min(0.5 * total, total - largest))


@kernel
def sweep(levers: Array, turns: Array, stretch: int, knots: Knots) -> tuple[float, float]:
    """Bound the line between a point's places at a stretch's ends, and how far it strays from it.

    It strays as the path bends in joint space, and as joints swing it on an arc.
    """
    length = turn = bend = 0.0
    for i in range(len(levers)):
        if levers[i] > 0.0:
            length += levers[i] * knots.spans[stretch, i]
            turn += turns[i] * knots.spans[stretch, i]
            bend += levers[i] * knots.bends[stretch, i]
    return length, bend + 0.125 * length * turn


@kernel
def is_in_a_zone(zones: Records, stretch: int, knots: Knots) -> bool:
    """Tell whether some joint stays where a pair was proved clear, with its `reach` to spare."""
    ends = knots.stretches[stretch].earlier, knots.stretches[stretch].later
    for i in range(len(zones)):
        zone, spare = zones[i], knots.bends[stretch, i] + knots.reach[i]
        if zone.bits == 0 or not knots.spans[stretch, i] + 2.0 * spare < BINS * zone.width:
            continue
        one, other = knots.positions[ends[0], i], knots.positions[ends[1], i]
        first = math.floor((min(one, other) - spare - zone.lower) / zone.width)
        last = math.floor((max(one, other) + spare - zone.lower) / zone.width)
        is_free = zone.repeats or (first >= 0 and last < BINS)
        for part in range(first, last + 1):
            is_free = is_free and bool((zone.bits >> part % BINS) & 1)
        if is_free:
            return True
    return False


@kernel
def sight_of(levers: Array, margin: float, knots: Knots) -> float:
    """Return how far a part with these levers needs to look, m."""
    return float(max(2.0 * margin + inner(levers, knots.reach), knots.search[0].least_sight))


@kernel
def box_is_beyond(box: Array, low: Vector, high: Vector, reach: float) -> bool:
    """Tell whether one of `boxes` is further than `reach` from the box between two corners."""
    squared = 0.0
    for i in range(3):
        squared += max(box[0, i] - high[i], low[i] - box[1, i], 0.0) ** 2
    return squared > max(reach, 0.0) ** 2


@kernel
def lowest_along(axis: Any, direction: Vector) -> float:
    """Return how far along a direction the axis of a capsule begins."""
    return dot(load(axis.start), direction) + min(dot(load(axis.span), direction), 0.0)


@kernel
def _length(paths: Paths, node: int, levers: Array) -> float:
    """Bound how far any part of the arm moves from `node` to the next."""
    total = 0.0
    for i in range(len(levers)):
        total += levers[i] * abs(paths.positions[node + 1, i] - paths.positions[node, i])
    return total


@kernel
def _begin(paths: Paths, body: Body, sight: float, knots: Knots) -> None:
    search = knots.search[0]
    search.count, search.bow = 1, 0.0
    search.knots = search.stretches = search.paths = 0
    _add_knot(paths, body, 0.0, sight, knots)
    _add_stretch(paths, 0, 0, 0.0, 0.0, 0, knots)


@kernel
def _add_knot(paths: Paths, body: Body, where: float, sight: float, knots: Knots) -> int:
    knot: int = knots.search[0].knots
    position, place = knots.positions[knot], knots.places[knot]
    place.node, place.fraction, place.range = int(where), where - int(where), sight
    for i in range(len(position)):
        position[i] = paths.positions[place.node, i]
        if place.fraction > 0.0:
            position[i] += place.fraction * (paths.positions[place.node + 1, i] - position[i])
    _place(body.joints, body.offset, position, knots.poses[knot])
    knots.search[0].knots += 1
    return knot


@subroutine
def _place(joints: Records, offset: Array, position: Array, poses: Records) -> None:
    place_joints(joints, offset, position, poses)


@kernel
def _add_stretch(
    paths: Paths, earlier: int, later: int, start: float, end: float, within: int, knots: Knots
) -> None:
    index = knots.search[0].stretches
    knots.search[0].stretches += 1
    stretch, first = knots.stretches[index], knots.positions[earlier]
    stretch.earlier, stretch.later, stretch.halves = earlier, later, 0
    stretch.start, stretch.end, stretch.inner = start, end, within
    last, squared = knots.positions[later], 1e-30
    for i in range(len(first)):
        knots.spans[index, i], knots.bends[index, i] = abs(last[i] - first[i]), 0.0
        squared += (last[i] - first[i]) ** 2
    for node in range(int(start) + 1, math.ceil(end)):
        share = 0.0
        for i in range(len(first)):
            share += (paths.positions[node, i] - first[i]) * (last[i] - first[i])
        share = min(max(share / squared, 0.0), 1.0)
        for i in range(len(first)):
            off = paths.positions[node, i] - first[i] - share * (last[i] - first[i])
            knots.bends[index, i] = max(knots.bends[index, i], abs(off))


@kernel
def _place_links(body: Body, knots: Knots) -> None:
    """Place each link's bounding capsule at each knot, and box it over all."""
    search, lowest, highest = knots.search[0], _FAR, scale(_FAR, -1.0)
    for index in range(len(body.links)):
        link, low, high = body.links[index], _FAR, scale(_FAR, -1.0)
        for knot in range(search.count):
            start, span = place_capsule(knots.poses[knot, link.joint], link)
            store(knots.axes[index, knot].start, start)
            store(knots.axes[index, knot].span, span)
            end = add(start, span)
            low, high = least(low, least(start, end)), most(high, most(start, end))
        low = along(low, (1.0, 1.0, 1.0), -link.radius - search.bow)
        high = along(high, (1.0, 1.0, 1.0), link.radius + search.bow)
        store(knots.boxes[index, 0], low)
        store(knots.boxes[index, 1], high)
        lowest, highest = least(lowest, low), most(highest, high)
    store(knots.boxes[len(body.links), 0], lowest)
    store(knots.boxes[len(body.links), 1], highest)
