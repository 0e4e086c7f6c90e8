"""Sample the capsules of one link against those of another."""

import math
from typing import Any

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.body import Body, place_capsule
from cbf_safety_filter.barriers.findings import (
    SELF,
    Findings,
    Knots,
    new_sample,
    pace_capsules,
    sight_of,
)
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.tree import add_jacobian, place_point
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

_PARALLEL_SINE = 0.1


@kernel
def search_pair(body: Body, pair: Any, knots: Knots, count: int, out: Findings) -> None:
    """Sample a pair of links at every knot."""
    search = out.search[0]
    link, other = body.links[pair.link], body.links[pair.other]
    margin = min(search.margin, pair.margin_cap) + search.allowance
    furthest = sight_of(body.levers[pair.row], margin, knots, search)
    if search.cull and _boxes_apart(out.boxes[pair.link], out.boxes[pair.other], furthest + margin):
        return
    paced = False
    clear_until = -math.inf  # the links' travel at which their last known gap is used up
    for knot in range(count):
        if search.cull:
            placed, other_placed = out.placed[pair.link, knot], out.placed[pair.other, knot]
            limit = min(knots.ranges[knot], furthest) + margin
            travel = placed.travel + other_placed.travel
            if clear_until - travel > limit:
                continue
            gap = _gap(load(placed.start), load(placed.span), other_placed)
            gap -= link.radius + other.radius
            clear_until = travel + gap
            if gap > limit:
                continue
        if not paced:
            pace_capsules(body, link, pair.row, margin, knots, out)
            paced = True
        for member in range(link.begin, link.end):
            if knots.strides[knot] > out.paces[member, 1]:
                sight = min(knots.ranges[knot], out.paces[member, 0])
                _search_capsule(body, pair, body.capsules[member], knot, margin, sight, out)


@kernel
def _boxes_apart(box: Array, other: Array, reach: float) -> bool:
    squared = 0.0
    for i in range(3):
        squared += max(box[0, i] - other[1, i], other[0, i] - box[1, i], 0.0) ** 2
    return squared > reach * reach


@kernel
def _gap(start: Vector, span: Vector, other: Any) -> float:
    """Return the distance from a segment to the axis of the capsule `other`."""
    other_start, other_span = load(other.start), load(other.span)
    fraction = solids.nearest_fraction_to_segment(start, span, other_start, other_span)
    return norm(solids.gap_to_segment(along(start, span, fraction), other_start, other_span))


@kernel
def _search_capsule(
    body: Body, pair: Any, capsule: Any, knot: int, margin: float, sight: float, out: Findings
) -> None:
    """Sample one capsule against the other link's, in that link's frame."""
    cull, link = out.search[0].cull, body.links[pair.other]
    frame = out.poses[knot, link.joint]
    start, span = place_capsule(out.poses[knot, body.links[pair.link].joint], capsule)
    start = rotate_back(frame.rotation, subtract(start, load(frame.origin)))
    span = rotate_back(frame.rotation, span)
    reach = capsule.radius + margin + sight
    if cull and _gap(start, span, link) - link.radius > reach:
        return
    middle, squared = along(start, span, 0.5), dot(span, span)
    for member in range(link.begin, link.end):
        other = body.capsules[member]
        other_start, other_span = load(other.start), load(other.span)
        if cull:  # along the line between the middles, each axis reaches half its projection
            apart = subtract(middle, along(other_start, other_span, 0.5))
            length = dot(apart, apart)
            gap = length - 0.5 * (abs(dot(apart, span)) + abs(dot(apart, other_span)))
            if gap > 0.0 and gap * gap > length * (reach + other.radius) ** 2:
                continue
        # Capsules side by side are sampled at both ends of their overlap as well.
        across = cross(span, other_span)
        parallel = dot(across, across) < _PARALLEL_SINE**2 * squared * dot(other_span, other_span)
        fraction = solids.nearest_fraction_to_segment(start, span, other_start, other_span)
        for attempt in range(3 if parallel else 1):
            if attempt:
                end = along(other_start, other_span, attempt - 1.0)
                fraction = solids.nearest_fraction(start, span, end)
            on_axis = along(start, span, fraction)
            to_axis, normal = length_and_direction(
                solids.gap_to_segment(on_axis, other_start, other_span)
            )
            distance = to_axis - capsule.radius - other.radius
            if distance - margin < sight:
                point = place_point(frame, along(on_axis, normal, -capsule.radius))
                normal = rotate(frame.rotation, normal)
                _record(body, pair, knot, distance, margin, sight, point, normal, out)
            elif attempt == 0:
                break


@kernel
def _record(
    body: Body,
    pair: Any,
    knot: int,
    distance: float,
    margin: float,
    sight: float,
    point: Vector,
    normal: Vector,
    out: Findings,
) -> None:
    index = new_sample(out, SELF, knot, pair.link, pair.other)
    if index < 0:
        return
    sample, row, poses = out.samples[index], out.jacobians[index], out.poses[knot]
    sample.h, sample.distance = distance - margin, distance
    sample.sight, sample.closing, sample.neighbours = sight, 0.0, True
    store(sample.point, point)
    store(sample.normal, normal)
    link, other = body.links[pair.link], body.links[pair.other]
    add_jacobian(body.joints, poses, link.joint, pair.ancestor, point, normal, row)
    add_jacobian(body.joints, poses, other.joint, pair.ancestor, point, scale(normal, -1.0), row)
