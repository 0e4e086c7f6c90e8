"""The barriers between the arm's own links."""

import math

import numpy as np

from cbf_safety_filter.arrays import Records
from cbf_safety_filter.barriers.body import Arm, Body
from cbf_safety_filter.barriers.knots import (
    Knots,
    box_is_beyond,
    is_in_a_zone,
    lowest_along,
    sight_of,
)
from cbf_safety_filter.barriers.mounting import NEVER_APART, part_margin_cap
from cbf_safety_filter.barriers.pair_query import NEIGHBOURS_REPORTED_BELOW, Workspace
from cbf_safety_filter.barriers.pair_search import sample_pair
from cbf_safety_filter.barriers.samples import ALLOWANCE, Samples
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.hulls import Target
from cbf_safety_filter.geometry.vectors import (
    Vector,
    along,
    length_and_direction,
    load,
    rotate_back,
    scale,
    store,
)
from cbf_safety_filter.prediction import Paths


class SelfCollision:
    """Keeps the links of each of the body's pairs apart. These barriers have no energy term."""

    def __init__(self, arm: Arm, work: Workspace) -> None:
        self._arm, self._work = arm, work

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample at the knots."""
        _search(self._arm.body, paths, knots, self._work, samples)

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return the two links."""
        return self._arm.names[sample["link"]], self._arm.names[sample["other"]]


@pinned
@kernel
def _search(body: Body, paths: Paths, knots: Knots, work: Workspace, samples: Samples) -> None:
    search, query = knots.search[0], work.query[0]
    query.neighbours, query.may_touch, query.energy = True, False, math.inf
    store(query.velocity, (0.0, 0.0, 0.0))
    for number in range(len(body.pairs)):
        pair, row = body.pairs[number], len(body.links) + number
        link, other = body.links[pair.link], body.links[pair.other]
        if math.isnan(pair.margin_cap):
            pair.margin_cap = part_margin_cap(body, link, other, work.stack)
        if pair.margin_cap == NEVER_APART:
            continue
        margin, speed = min(search.margin, pair.margin_cap) + ALLOWANCE, link.speed + other.speed
        query.zones = number if margin + NEIGHBOURS_REPORTED_BELOW <= pair.zone_gap else -1
        in_zones = 0
        for path in range(search.paths if query.zones >= 0 else 0):
            in_zones += is_in_a_zone(body.zones[number], search.count + path, knots)
        if in_zones == search.paths > 0:
            continue
        sight = sight_of(body.levers[row], margin, knots)
        reach = min(sight, search.widest) + margin + speed * search.lookahead
        box = knots.boxes[pair.other]
        if search.cull and box_is_beyond(knots.boxes[pair.link], load(box[0]), load(box[1]), reach):
            continue
        apart, normal = _least_gap(knots.axes[pair.link], knots.axes[pair.other], search.count)
        if search.cull and apart - link.radius - other.radius - 2.0 * search.bow > reach:
            continue
        query.link, query.other, query.row = pair.link, pair.other, row
        query.other_joint, query.ancestor = other.joint, pair.ancestor
        query.margin, query.speed = margin, speed
        store(query.normal, rotate_back(knots.poses[0, other.joint].rotation, normal))
        target = Target(solids.MESH, (0.0, 0.0, 0.0), 0.0, other.root)
        sample_pair(body, body.hulls, target, paths, knots, work, samples)


@kernel
def _least_gap(axes: Records, others: Records, count: int) -> tuple[float, Vector]:
    """Bound two segments' distance at all knots by their gap along its present direction."""
    start, span = load(axes[0].start), load(axes[0].span)
    other_start, other_span = load(others[0].start), load(others[0].span)
    fraction = solids.nearest_fraction_to_segment(start, span, other_start, other_span)
    between = solids.gap_to_segment(along(start, span, fraction), other_start, other_span)
    apart, normal = length_and_direction(between)
    for knot in range(1, count):
        gap = lowest_along(axes[knot], normal) + lowest_along(others[knot], scale(normal, -1.0))
        apart = min(apart, gap)
    return apart, normal
