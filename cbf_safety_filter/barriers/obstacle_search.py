"""Sample the arm's capsules against the obstacles."""

import math
from typing import Any

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Body, place_capsule
from cbf_safety_filter.barriers.findings import (
    OBSTACLE,
    Findings,
    Knots,
    new_sample,
    pace_capsules,
    sight_of,
)
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.tree import add_jacobian
from cbf_safety_filter.geometry.vectors import (
    Vector,
    along,
    dot,
    load,
    rotate,
    rotate_back,
    store,
    subtract,
)


@kernel
def search_obstacles(
    body: Body, obstacles: Records, margin_caps: Array, knots: Knots, count: int, out: Findings
) -> None:
    """Sample every link that can move against every solid that it may not touch."""
    search = out.search[0]
    margin = search.margin + search.allowance
    search.watched = math.inf
    widest = -math.inf
    for knot in range(count):
        widest = max(widest, knots.ranges[knot])
    whole_arm = len(body.links)
    for index in range(whole_arm):
        pace_capsules(body, body.links[index], body.links[index].row, margin, knots, out)

    for slot in range(len(obstacles)):
        solid = obstacles[slot]
        if not solid.active:
            continue
        center = along(load(solid.position), load(solid.velocity), search.time - solid.stamp)
        padding = margin + solid.speed * search.lookahead
        reach = max(widest + search.beyond, search.watched) + padding
        if search.cull and _boxes_apart(out.boxes[whole_arm], center, solid.extent, reach):
            continue
        for index in range(whole_arm - 1, -1, -1):  # the outer links are usually the nearest
            cap = margin_caps[slot, index]
            if cap < 0.0 or not body.joints[body.links[index].joint].moves:
                continue
            if not (search.cull and _boxes_apart(out.boxes[index], center, solid.extent, reach)):
                own = min(search.margin, cap) + search.allowance
                _follow(body, index, solid, slot, center, own, knots, count, out)


@kernel
def _boxes_apart(box: Array, center: Vector, extent: Array, reach: float) -> bool:
    squared = 0.0
    for i in range(3):
        gap = max(box[0, i] - center[i], center[i] - box[1, i]) - extent[i]
        squared += max(gap, 0.0) ** 2
    return squared > max(reach, 0.0) ** 2


@kernel
def _follow(
    body: Body,
    index: int,
    solid: Any,
    slot: int,
    center: Vector,
    margin: float,
    knots: Knots,
    count: int,
    out: Findings,
) -> None:
    """Sample one link against one solid at every knot."""
    search, link = out.search[0], body.links[index]
    padding = margin + solid.speed * search.lookahead
    furthest = sight_of(body.levers[link.row], search.margin + search.allowance, knots, search)
    clear_until = -math.inf  # the link's travel at which its last known gap is used up
    for knot in range(count):
        if search.cull:
            placed = out.placed[index, knot]
            limit = _limit(min(knots.ranges[knot], furthest), knot, search)
            if clear_until - placed.travel > limit:
                continue
            start, span = _seen_from(solid, center, load(placed.start), load(placed.span))
            gap = solids.distance_bound(solid, start, span) - link.radius - padding
            clear_until = placed.travel + gap
            if gap > limit:
                continue
        for member in range(link.begin, link.end):
            if knots.strides[knot] > out.paces[member, 1]:
                sight = min(knots.ranges[knot], out.paces[member, 0])
                capsule = body.capsules[member]
                _sample(body, index, capsule, solid, slot, center, margin, knot, sight, out)


@kernel
def _sample(
    body: Body,
    link: int,
    capsule: Any,
    solid: Any,
    slot: int,
    center: Vector,
    margin: float,
    knot: int,
    sight: float,
    out: Findings,
) -> None:
    """Sample the capsule's nearest point or, where it lies flat, both ends of that stretch."""
    search, joint = out.search[0], body.links[link].joint
    limit = _limit(sight, knot, search)
    world_start, world_span = place_capsule(out.poses[knot, joint], capsule)
    start, span = _seen_from(solid, center, world_start, world_span)
    bound = solids.distance_bound(solid, start, span) - capsule.radius - margin
    if search.cull and bound - solid.speed * search.lookahead > limit:
        return
    mounted = margin < search.margin + search.allowance
    low, high = solids.nearest_stretch(solid, start, span)
    for side in range(2 if high > low else 1):
        fraction = high if side else low
        to_axis, normal = solids.signed_distance(solid, along(start, span, fraction))
        normal = rotate(solid.rotation, normal)
        distance = to_axis - capsule.radius
        closing = max(dot(normal, load(solid.velocity)), 0.0)
        if distance - margin - closing * search.lookahead >= limit:
            continue
        if knot == 0 and not mounted:
            search.watched = min(search.watched, distance - margin + search.window)
        index = new_sample(out, OBSTACLE, knot, link, slot)
        if index >= 0:
            sample = out.samples[index]
            point = along(along(world_start, world_span, fraction), normal, -capsule.radius)
            sample.h, sample.distance = distance - margin, distance
            sample.sight, sample.closing, sample.neighbours = sight, closing, mounted
            store(sample.point, point)
            store(sample.normal, normal)
            add_jacobian(
                body.joints, out.poses[knot], joint, 0, point, normal, out.jacobians[index]
            )


@kernel
def _limit(sight: float, knot: int, search: Any) -> float:
    """At knot 0 the nearest obstacle is sampled however far it is, to report the clearance."""
    limit: float = sight + search.beyond
    return max(limit, search.watched) if knot == 0 else limit


@kernel
def _seen_from(solid: Any, center: Vector, start: Vector, span: Vector) -> tuple[Vector, Vector]:
    return rotate_back(solid.rotation, subtract(start, center)), rotate_back(solid.rotation, span)
