"""The barriers between the arm's links and the obstacles."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.barriers.body import Arm, Body
from cbf_safety_filter.barriers.knots import Knots, box_is_beyond, lowest_along, sight_of
from cbf_safety_filter.barriers.mounting import MAY_TOUCH, NEVER_APART, obstacle_margin_cap
from cbf_safety_filter.barriers.obstacle_set import ObstacleSet
from cbf_safety_filter.barriers.pair_query import Workspace
from cbf_safety_filter.barriers.pair_search import sample_pair
from cbf_safety_filter.barriers.samples import ALLOWANCE, Samples
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.hulls import NO_HULLS, Hulls, Target
from cbf_safety_filter.geometry.placements import Placement, placed_back, placement, turned
from cbf_safety_filter.geometry.vectors import Vector, add, along, dot, load, store, subtract
from cbf_safety_filter.prediction import Paths


class Obstacles:
    """Keeps every link that can move from every obstacle that it may not touch."""

    def __init__(self, arm: Arm, obstacles: ObstacleSet, work: Workspace) -> None:
        self._arm, self._obstacles, self._work = arm, obstacles, work

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample at the knots. The nearest obstacle is sampled at present, however far it is.

        One call of the kernel takes the primitives, and lists the meshes that are near.
        """
        known, body, work = self._obstacles, self._arm.body, self._work
        scene = known.solids, known.margin_caps, known.near_meshes, known.time
        for number in range(_search(body, NO_HULLS, -1, *scene, paths, knots, work, samples)):
            slot = int(known.near_meshes[number])
            _search(body, known.trees[slot], slot, *scene, paths, knots, work, samples)

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return the link and the obstacle."""
        return self._arm.names[sample["link"]], self._obstacles.names[sample["other"]]

    def warnings(self, margin: float) -> Iterator[str]:
        """Name the links that are known to be near an obstacle in every pose."""
        known = self._obstacles
        caps = np.where(known.solids["active"][:, None], known.margin_caps, math.inf)
        for slot, index in np.argwhere((caps >= 0.0) & (caps < margin) | (caps == NEVER_APART)):
            link, name, cap = self._arm.names[index], known.names[slot], caps[slot, index]
            if cap == NEVER_APART:
                yield (
                    f"{link} touches '{name}' in every pose, which may keep it from moving. If it "
                    f"is meant to, add it to 'obstacles.{name}.allowed_links'."
                )
            else:
                yield (
                    f"{link} is close to '{name}' in every pose, so its margin from it is lowered "
                    f"to {cap * 1000:.0f} mm."
                )


@pinned
@kernel
def _search(
    body: Body,
    hulls: Hulls,
    mesh: int,
    obstacles: Records,
    margin_caps: Array,
    near_meshes: IndexArray,
    t: float,
    paths: Paths,
    knots: Knots,
    work: Workspace,
    samples: Samples,
) -> int:
    """Sample the slot `mesh`, whose tree is `hulls`; or, given -1, all primitives."""
    search, tally, query = knots.search[0], samples.tally[0], work.query[0]
    margin, whole_arm, meshes = search.margin + ALLOWANCE, len(body.links), 0
    widest = fastest = 0.0
    for index in range(whole_arm):
        knots.link_sights[index] = min(sight_of(body.levers[index], margin, knots), search.widest)
        widest = max(widest, knots.link_sights[index])
        fastest = max(fastest, body.links[index].speed)
    query.other_joint, query.ancestor, query.zones = -1, 0, -1

    # What was nearest last time goes first, and then rules out most of the rest.
    first = mesh if mesh >= 0 else query.nearest
    for turn in range(-1, len(obstacles) if mesh < 0 else 0):
        slot = first if turn < 0 else turn
        if turn == first or slot >= len(obstacles) or not obstacles[slot].active:
            continue
        solid = obstacles[slot]
        origin = along(load(solid.position), load(solid.velocity), t - solid.stamp)
        middle = add(origin, load(solid.middle))
        low, high = subtract(middle, load(solid.extent)), add(middle, load(solid.extent))
        padding = margin + (solid.speed + fastest) * search.lookahead
        reach = max(widest + search.beyond, tally.watched) + padding
        if search.cull and box_is_beyond(knots.boxes[whole_arm], low, high, reach):
            continue
        if solid.kind == solids.MESH and mesh < 0:
            near_meshes[meshes] = slot
            meshes += 1
            continue
        place, target = placement(solid.rotation, origin), _target(solid)
        for index in range(whole_arm - 1, -1, -1):  # the outer links are usually the nearest
            link, cap = body.links[index], margin_caps[slot, index]
            is_ignored = cap == MAY_TOUCH and solid.contact_energy == math.inf
            if is_ignored or not body.joints[link.joint].moves:
                continue
            sight = knots.link_sights[index] + search.beyond
            reach = max(sight, tally.watched) + padding
            if search.cull and box_is_beyond(knots.boxes[index], low, high, reach):
                continue
            now, ever, normal = _least_gaps(solid, place, knots.axes[index, : search.count])
            now, ever = now - link.radius - padding, ever - link.radius - search.bow - padding
            if search.cull and ever > sight and now > tally.watched:
                continue
            if math.isnan(cap):
                cap = margin_caps[slot, index] = obstacle_margin_cap(
                    body, link, hulls, target, place, search.margin, work.stack
                )
            query.may_touch = cap == MAY_TOUCH
            if query.may_touch and solid.contact_energy == math.inf:
                continue
            query.link, query.other, query.row = index, slot, index
            query.margin = min(search.margin, cap) + ALLOWANCE
            query.neighbours, query.speed = cap < search.margin, solid.speed + link.speed
            query.energy = math.inf if query.neighbours else 0.0
            if query.may_touch:
                query.margin, query.neighbours, query.energy = 0.0, False, solid.contact_energy
            for i in range(3):
                store(query.rotation[i], load(solid.rotation[i]))
            store(query.origin, origin)
            store(query.velocity, load(solid.velocity))
            store(query.normal, normal)
            sample_pair(body, hulls, target, paths, knots, work, samples)
    return meshes


@kernel
def _target(solid: Any) -> Target:
    if solid.kind == solids.CYLINDER:
        return Target(solid.kind, (solid.radius, solid.radius, solid.half_size[2]), 0.0, 0)
    return Target(solid.kind, load(solid.half_size), solid.radius, 0)


@kernel
def _least_gaps(solid: Any, place: Placement, axes: Records) -> tuple[float, float, Vector]:
    """Bound the distance of the first of some segments, and of all, by one evaluation.

    The signed distance to a convex solid is convex, so it lies above its tangent. The normal of
    that tangent, in the solid's frame, is returned too.
    """
    start, span = load(axes[0].start), load(axes[0].span)
    point = along(start, span, solids.nearest_fraction(start, span, place.origin))
    distance, normal = solids.signed_distance(solid, placed_back(place, point))
    outwards = turned(place, normal)
    now = ever = lowest_along(axes[0], outwards)
    for knot in range(1, len(axes)):
        ever = min(ever, lowest_along(axes[knot], outwards))
    surface = dot(point, outwards) - distance
    return now - surface, ever - surface, normal
