"""The barriers between the capsules of two links."""

import math
from typing import Any

import numpy as np

from cbf_safety_filter.barriers.body import Body, place_capsule
from cbf_safety_filter.barriers.knots import Knots, box_is_beyond, pace_capsules, sight_of
from cbf_safety_filter.barriers.samples import ALLOWANCE, Samples, add_sample
from cbf_safety_filter.compiled import kernel, pinned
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
from cbf_safety_filter.prediction import Paths

NEIGHBOURS_REPORTED_BELOW = 0.001
"""Two links, or a link and its mount, count towards the clearance once their h is below this, m.

They may always be close, and would otherwise hide the distance to the obstacles.
"""

_PARALLEL_SINE = 0.1


class SelfCollision:
    """Keeps the body's pairs of links apart. They have no energy term: some are always close."""

    def __init__(self, body: Body, links: list[str]) -> None:
        self._body, self._links = body, links

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample at the knots."""
        _search(self._body, knots, samples)

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return both links."""
        return self._links[sample["link"]], self._links[sample["other"]]


@pinned
@kernel
def _search(body: Body, knots: Knots, samples: Samples) -> None:
    for pair in range(len(body.pairs)):
        _follow(body, body.pairs[pair], knots, samples)


@kernel
def _follow(body: Body, pair: Any, knots: Knots, samples: Samples) -> None:
    """Sample a pair of links at every knot."""
    search, box = knots.search[0], knots.boxes[pair.other]
    link, other = body.links[pair.link], body.links[pair.other]
    margin = min(search.margin, pair.margin_cap) + ALLOWANCE
    furthest = sight_of(body.levers[pair.row], margin, knots)
    low, high = load(box[0]), load(box[1])
    if search.cull and box_is_beyond(knots.boxes[pair.link], low, high, furthest + margin):
        return
    paced = False
    clear_until = -math.inf  # the links' travel at which their last known gap is used up
    for knot in range(search.count):
        place = knots.places[knot]
        if search.cull:
            placed, other_placed = knots.placed[pair.link, knot], knots.placed[pair.other, knot]
            limit = min(place.range, furthest) + margin
            travel = placed.travel + other_placed.travel
            if clear_until - travel > limit:
                continue
            gap = _gap(load(placed.start), load(placed.span), other_placed)
            gap -= link.radius + other.radius
            clear_until = travel + gap
            if gap > limit:
                continue
        if not paced:
            pace_capsules(body, link, pair.row, margin, knots)
            paced = True
        for member in range(link.begin, link.end):
            if place.stride > knots.paces[member].stride:
                capsule, sight = body.capsules[member], min(place.range, knots.paces[member].sight)
                _search_capsule(body, pair, capsule, knot, margin, sight, knots, samples)


@kernel
def _gap(start: Vector, span: Vector, other: Any) -> float:
    """Return the distance from a segment to the axis of the capsule `other`."""
    other_start, other_span = load(other.start), load(other.span)
    fraction = solids.nearest_fraction_to_segment(start, span, other_start, other_span)
    return norm(solids.gap_to_segment(along(start, span, fraction), other_start, other_span))


@kernel
def _search_capsule(
    body: Body,
    pair: Any,
    capsule: Any,
    knot: int,
    margin: float,
    sight: float,
    knots: Knots,
    samples: Samples,
) -> None:
    """Sample one capsule against the other link's, in that link's frame."""
    cull, link = knots.search[0].cull, body.links[pair.other]
    frame = knots.poses[knot, link.joint]
    start, span = place_capsule(knots.poses[knot, body.links[pair.link].joint], capsule)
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
                _record(body, pair, knot, distance, margin, sight, point, normal, knots, samples)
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
    knots: Knots,
    samples: Samples,
) -> None:
    place, h = knots.places[knot], distance - margin
    index = add_sample(samples, pair.link, pair.other, place.node, place.fraction, h)
    if index < 0:
        return
    sample, row, poses = samples.records[index], samples.jacobians[index], knots.poses[knot]
    sample.margin, sample.sight = margin, sight
    if h < NEIGHBOURS_REPORTED_BELOW:
        sample.clearance = distance
    store(sample.point, point)
    store(sample.normal, normal)
    link, other = body.links[pair.link], body.links[pair.other]
    add_jacobian(body.joints, poses, link.joint, pair.ancestor, point, normal, row)
    add_jacobian(body.joints, poses, other.joint, pair.ancestor, point, scale(normal, -1.0), row)
