"""Find every near pair of shapes along a sequence of arm positions, with its gradient.

The positions are called knots, and knot 0 is the present. A pair gives a sample at a knot if its
barrier h = distance - margin is below that knot's range. Bounding boxes and capsules skip only
pairs that they prove to be out of range, so the samples are the same without them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.tree import add_jacobian, place_joints, place_point
from cbf_safety_filter.geometry.vectors import (
    Vector,
    along,
    cross,
    dot,
    length_and_direction,
    load,
    norm,
    rotate,
    rotate_back,
    scale,
    store,
    subtract,
)

OBSTACLE, SELF, CUSTOM = range(3)

SAMPLE = np.dtype(
    [
        ("kind", np.int64),
        ("knot", np.int64),
        ("link", np.int64),
        ("other", np.int64),  # an obstacle's slot, a link or an added barrier, by kind
        ("h", np.float64),
        ("distance", np.float64),
        ("closing", np.float64),  # the obstacle's own speed towards the link
        ("point", np.float64, 3),  # on the link's capsule
        ("normal", np.float64, 3),  # from the other shape to the link
    ],
    align=True,
)

# A link's bounding capsule at a knot, and the most that it has moved since knot 0.
PLACED_LINK = np.dtype(
    [("start", np.float64, 3), ("span", np.float64, 3), ("travel", np.float64)], align=True
)

SEARCH = np.dtype(
    [
        ("margin", np.float64),
        ("allowance", np.float64),  # added to every margin
        ("time", np.float64),
        ("lookahead", np.float64),  # an obstacle is in range if it will be within this time
        ("window", np.float64),  # at knot 0, obstacles this close to the nearest count as well
        ("cull", np.bool_),
        ("watched", np.float64),  # the least obstacle barrier so far at knot 0, plus `window`
        ("found", np.int64),  # may exceed the room in `samples`
    ],
    align=True,
)

_PARALLEL_SINE = 0.1


class Knots(NamedTuple):
    """The positions to examine, and the range of h that matters at each."""

    positions: Array
    ranges: Array


class Findings(NamedTuple):
    """The search's settings (one record), its working space and its output."""

    search: Records
    poses: Records
    placed: Records
    boxes: Array
    samples: Records
    jacobians: Array


@kernel
def find_samples(
    body: Body, obstacles: Records, margin_caps: Array, knots: Knots, count: int, out: Findings
) -> int:
    """Fill `out` for the first `count` knots and return the number of samples."""
    search = out.search[0]
    search.found = 0
    search.watched = math.inf
    widest = 0.0
    for knot in range(count):
        place_joints(body.joints, body.offset, knots.positions[knot], out.poses[knot])
        widest = max(widest, knots.ranges[knot])
    _place_links(body, count, out)

    whole_arm = len(body.links)
    for slot in range(len(obstacles)):
        solid = obstacles[slot]
        if not solid.active:
            continue
        center = along(load(solid.position), load(solid.velocity), search.time - solid.stamp)
        padding = search.margin + search.allowance + solid.speed * search.lookahead
        reach = max(widest, search.watched) + padding
        if search.cull and _boxes_apart(out.boxes[whole_arm], center, solid.extent, reach):
            continue
        for link in range(whole_arm):
            cap = margin_caps[slot, link]
            if cap < 0.0 or not body.joints[body.links[link].joint].moves:
                continue
            if not (search.cull and _boxes_apart(out.boxes[link], center, solid.extent, reach)):
                _follow_obstacle(body, link, solid, slot, cap, center, knots, count, out)
    for pair in range(len(body.pairs)):
        _follow_pair(body, body.pairs[pair], knots, count, out)
    found: int = search.found
    return found


@kernel
def _place_links(body: Body, count: int, out: Findings) -> None:
    """Place each link's bounding capsule at every knot, and box it over all of them."""
    whole_arm = out.boxes[len(body.links)]
    for index in range(len(out.boxes)):
        store(out.boxes[index, 0], (math.inf, math.inf, math.inf))
        store(out.boxes[index, 1], (-math.inf, -math.inf, -math.inf))
    for index in range(len(body.links)):
        link, box = body.links[index], out.boxes[index]
        for knot in range(count):
            start, span = _place(out.poses[knot, link.joint], link)
            placed = out.placed[index, knot]
            store(placed.start, start)
            store(placed.span, span)
            placed.travel = 0.0
            if knot > 0:
                last = out.placed[index, knot - 1]
                moved = subtract(start, load(last.start))
                end_moved = along(moved, subtract(span, load(last.span)), 1.0)
                placed.travel = last.travel + math.sqrt(
                    max(dot(moved, moved), dot(end_moved, end_moved))
                )
            for i in range(3):
                box[0, i] = min(box[0, i], start[i] + min(span[i], 0.0) - link.radius)
                box[1, i] = max(box[1, i], start[i] + max(span[i], 0.0) + link.radius)
        for i in range(3):
            whole_arm[0, i] = min(whole_arm[0, i], box[0, i])
            whole_arm[1, i] = max(whole_arm[1, i], box[1, i])


@kernel
def _place(pose: Any, capsule: Any) -> tuple[Vector, Vector]:
    return place_point(pose, load(capsule.start)), rotate(pose.rotation, load(capsule.span))


@kernel
def _boxes_apart(box: Array, center: Vector, extent: Array, reach: float) -> bool:
    squared = 0.0
    for i in range(3):
        gap = max(box[0, i] - center[i], center[i] - box[1, i]) - extent[i]
        squared += max(gap, 0.0) ** 2
    return squared > max(reach, 0.0) ** 2


@kernel
def _follow_obstacle(
    body: Body,
    index: int,
    solid: Any,
    slot: int,
    margin_cap: float,
    center: Vector,
    knots: Knots,
    count: int,
    out: Findings,
) -> None:
    """Sample one link against one solid at every knot."""
    search, link = out.search[0], body.links[index]
    margin = min(search.margin, margin_cap) + search.allowance
    padding = margin + solid.speed * search.lookahead
    clear_until = -math.inf  # the link's travel at which its last known gap is used up
    for knot in range(count):
        limit = max(knots.ranges[0], search.watched) if knot == 0 else knots.ranges[knot]
        placed = out.placed[index, knot]
        if search.cull:
            if clear_until - placed.travel > limit:
                continue
            start, span = _seen_from(solid, center, load(placed.start), load(placed.span))
            gap = solids.distance_bound(solid, start, span) - link.radius - padding
            clear_until = placed.travel + gap
            if gap > limit:
                continue
        for member in range(link.begin, link.end):
            capsule = body.capsules[member]
            world_start, world_span = _place(out.poses[knot, link.joint], capsule)
            start, span = _seen_from(solid, center, world_start, world_span)
            bound = solids.distance_bound(solid, start, span) - capsule.radius - padding
            if search.cull and bound > limit:
                continue
            low, high = solids.nearest_stretch(solid, start, span)
            for side in range(2 if high > low and dot(span, span) > 0.0 else 1):
                fraction = high if side else low
                to_axis, normal = solids.signed_distance(solid, along(start, span, fraction))
                normal = rotate(solid.rotation, normal)
                distance = to_axis - capsule.radius
                h = distance - margin
                closing = max(dot(normal, load(solid.velocity)), 0.0)
                if h - closing * search.lookahead < limit:
                    point = along(along(world_start, world_span, fraction), normal, -capsule.radius)
                    _record(
                        body, OBSTACLE, knot, index, slot, h, distance, closing, point, normal, out
                    )
                    if knot == 0:
                        search.watched = min(search.watched, h + search.window)


@kernel
def _seen_from(solid: Any, center: Vector, start: Vector, span: Vector) -> tuple[Vector, Vector]:
    return rotate_back(solid.rotation, subtract(start, center)), rotate_back(solid.rotation, span)


@kernel
def _follow_pair(body: Body, pair: Any, knots: Knots, count: int, out: Findings) -> None:
    """Sample one link against another at every knot."""
    search = out.search[0]
    link, other = body.links[pair.link], body.links[pair.other]
    margin = min(search.margin, pair.margin_cap) + search.allowance
    clear_until = -math.inf
    for knot in range(count):
        limit = knots.ranges[knot] + margin
        placed, other_placed = out.placed[pair.link, knot], out.placed[pair.other, knot]
        hull_start, hull_span = load(other_placed.start), load(other_placed.span)
        if search.cull:
            travel = placed.travel + other_placed.travel
            if clear_until - travel > limit:
                continue
            gap = _between(load(placed.start), load(placed.span), hull_start, hull_span)
            gap -= link.radius + other.radius
            clear_until = travel + gap
            if gap > limit:
                continue
        for member in range(link.begin, link.end):
            capsule = body.capsules[member]
            start, span = _place(out.poses[knot, link.joint], capsule)
            gap = _between(start, span, hull_start, hull_span) - capsule.radius - other.radius
            if search.cull and gap > limit:
                continue
            for other_member in range(other.begin, other.end):
                _sample_capsules(
                    body, pair, knot, start, span, capsule.radius, other_member, margin, limit, out
                )


@kernel
def _between(start: Vector, span: Vector, other_start: Vector, other_span: Vector) -> float:
    fraction = solids.nearest_fraction_to_segment(start, span, other_start, other_span)
    return norm(solids.gap_to_segment(along(start, span, fraction), other_start, other_span))


@kernel
def _sample_capsules(
    body: Body,
    pair: Any,
    knot: int,
    start: Vector,
    span: Vector,
    radius: float,
    other_member: int,
    margin: float,
    limit: float,
    out: Findings,
) -> None:
    """Sample the nearest points and, for capsules side by side, both ends of their overlap."""
    other = body.capsules[other_member]
    other_start, other_span = _place(out.poses[knot, body.links[pair.other].joint], other)
    across = cross(span, other_span)
    parallel = dot(across, across) < _PARALLEL_SINE**2 * dot(span, span) * dot(
        other_span, other_span
    )
    for attempt in range(3 if parallel else 1):
        if attempt == 0:
            fraction = solids.nearest_fraction_to_segment(start, span, other_start, other_span)
        else:
            end = along(other_start, other_span, attempt - 1.0)
            fraction = solids.nearest_fraction(start, span, end)
        on_axis = along(start, span, fraction)
        to_axis, normal = length_and_direction(
            solids.gap_to_segment(on_axis, other_start, other_span)
        )
        distance = to_axis - radius - other.radius
        if distance < limit:
            point = along(on_axis, normal, -radius)
            h = distance - margin
            _record(body, SELF, knot, pair.link, pair.other, h, distance, 0.0, point, normal, out)
        elif attempt == 0:
            return


@kernel
def _record(
    body: Body,
    kind: int,
    knot: int,
    link: int,
    other: int,
    h: float,
    distance: float,
    closing: float,
    point: Vector,
    normal: Vector,
    out: Findings,
) -> None:
    index = out.search[0].found
    out.search[0].found += 1
    if index >= len(out.samples):
        return
    sample, row = out.samples[index], out.jacobians[index]
    sample.kind, sample.knot, sample.link, sample.other = kind, knot, link, other
    sample.h, sample.distance, sample.closing = h, distance, closing
    store(sample.point, point)
    store(sample.normal, normal)
    for i in range(len(row)):
        row[i] = 0.0
    add_jacobian(body.joints, out.poses[knot], body.links[link].joint, point, normal, row)
    if kind == SELF:
        away = scale(normal, -1.0)
        add_jacobian(body.joints, out.poses[knot], body.links[other].joint, point, away, row)
