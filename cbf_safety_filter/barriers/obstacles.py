"""The barriers between the arm's capsules and the obstacles."""

import math
from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Body, place_capsule
from cbf_safety_filter.barriers.knots import Knots, box_is_beyond, pace_capsules, sight_of
from cbf_safety_filter.barriers.obstacle_set import ObstacleSet
from cbf_safety_filter.barriers.samples import ALLOWANCE, Samples, add_sample
from cbf_safety_filter.barriers.self_collision import NEIGHBOURS_REPORTED_BELOW
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.tree import add_jacobian
from cbf_safety_filter.geometry.vectors import (
    Vector,
    add,
    along,
    dot,
    load,
    rotate,
    rotate_back,
    store,
    subtract,
)
from cbf_safety_filter.prediction import Paths


class Obstacles:
    """Keeps every link that can move from every obstacle that it may not touch."""

    def __init__(self, body: Body, links: list[str], obstacles: ObstacleSet) -> None:
        self._body, self._links, self._obstacles = body, links, obstacles

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample at the knots. The nearest obstacle is sampled at present, however far it is."""
        known = self._obstacles
        _search(self._body, known.solids, known.margin_caps, known.time, knots, samples)

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return the link and the obstacle."""
        return self._links[sample["link"]], self._obstacles.names[sample["other"]]


@pinned
@kernel
def _search(
    body: Body, obstacles: Records, margin_caps: Array, t: float, knots: Knots, samples: Samples
) -> None:
    search, tally = knots.search[0], samples.tally[0]
    margin = search.margin + ALLOWANCE
    widest = -math.inf
    for knot in range(search.count):
        widest = max(widest, knots.places[knot].range)
    whole_arm = len(body.links)
    for index in range(whole_arm):
        pace_capsules(body, body.links[index], body.links[index].row, margin, knots)

    for slot in range(len(obstacles)):
        solid = obstacles[slot]
        if not solid.active:
            continue
        center = along(load(solid.position), load(solid.velocity), t - solid.stamp)
        low, high = subtract(center, load(solid.extent)), add(center, load(solid.extent))
        padding = margin + solid.speed * search.lookahead
        reach = max(widest + search.beyond, tally.watched) + padding
        if search.cull and box_is_beyond(knots.boxes[whole_arm], low, high, reach):
            continue
        for index in range(whole_arm - 1, -1, -1):  # the outer links are usually the nearest
            cap = margin_caps[slot, index]
            if cap < 0.0 or not body.joints[body.links[index].joint].moves:
                continue
            if not (search.cull and box_is_beyond(knots.boxes[index], low, high, reach)):
                own = min(search.margin, cap) + ALLOWANCE
                _follow(body, index, solid, slot, center, own, knots, samples)


@kernel
def _follow(
    body: Body,
    index: int,
    solid: Any,
    slot: int,
    center: Vector,
    margin: float,
    knots: Knots,
    samples: Samples,
) -> None:
    """Sample one link against one solid at every knot."""
    search, link = knots.search[0], body.links[index]
    padding = margin + solid.speed * search.lookahead
    furthest = sight_of(body.levers[link.row], search.margin + ALLOWANCE, knots)
    clear_until = -math.inf  # the link's travel at which its last known gap is used up
    for knot in range(search.count):
        place = knots.places[knot]
        if search.cull:
            placed = knots.placed[index, knot]
            limit = _limit(min(place.range, furthest), knot, search, samples)
            if clear_until - placed.travel > limit:
                continue
            start, span = _seen_from(solid, center, load(placed.start), load(placed.span))
            gap = solids.distance_bound(solid, start, span) - link.radius - padding
            clear_until = placed.travel + gap
            if gap > limit:
                continue
        for member in range(link.begin, link.end):
            if place.stride > knots.paces[member].stride:
                _sample(body, index, member, solid, slot, center, margin, knot, knots, samples)


@kernel
def _sample(
    body: Body,
    link: int,
    member: int,
    solid: Any,
    slot: int,
    center: Vector,
    margin: float,
    knot: int,
    knots: Knots,
    samples: Samples,
) -> None:
    """Sample a capsule's nearest point or, where it lies flat, both ends of that stretch."""
    search, tally, place = knots.search[0], samples.tally[0], knots.places[knot]
    capsule, joint, poses = body.capsules[member], body.links[link].joint, knots.poses[knot]
    sight = min(place.range, knots.paces[member].sight)
    limit = _limit(sight, knot, search, samples)
    world_start, world_span = place_capsule(poses[joint], capsule)
    start, span = _seen_from(solid, center, world_start, world_span)
    bound = solids.distance_bound(solid, start, span) - capsule.radius - margin
    if search.cull and bound - solid.speed * search.lookahead > limit:
        return
    mounted = margin < search.margin + ALLOWANCE
    low, high = solids.nearest_stretch(solid, start, span)
    for side in range(2 if high > low else 1):
        fraction = high if side else low
        to_axis, normal = solids.signed_distance(solid, along(start, span, fraction))
        normal = rotate(solid.rotation, normal)
        distance = to_axis - capsule.radius
        h, closing = distance - margin, max(dot(normal, load(solid.velocity)), 0.0)
        if h - closing * search.lookahead >= limit:
            continue
        if knot == 0 and not mounted:
            tally.watched = min(tally.watched, h + search.window)
        index = add_sample(samples, link, slot, place.node, place.fraction, h)
        if index >= 0:
            sample = samples.records[index]
            point = along(along(world_start, world_span, fraction), normal, -capsule.radius)
            sample.margin, sample.sight, sample.closing = margin, sight, closing
            if not mounted:
                sample.energy = 0.0
            if not mounted or h < NEIGHBOURS_REPORTED_BELOW:
                sample.clearance = distance
            store(sample.point, point)
            store(sample.normal, normal)
            add_jacobian(body.joints, poses, joint, 0, point, normal, samples.jacobians[index])


@kernel
def _limit(sight: float, knot: int, search: Any, samples: Samples) -> float:
    limit: float = sight + search.beyond
    return max(limit, samples.tally[0].watched) if knot == 0 else limit


@kernel
def _seen_from(solid: Any, center: Vector, start: Vector, span: Vector) -> tuple[Vector, Vector]:
    return rotate_back(solid.rotation, subtract(start, center)), rotate_back(solid.rotation, span)
