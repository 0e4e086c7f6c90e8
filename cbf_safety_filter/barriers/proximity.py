"""Find every near pair of shapes along a sequence of arm positions, with its gradient.

Bounding boxes and capsules skip only pairs that they prove to be out of sight, so the samples
that matter are the same without them.
"""

import math

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Body, place_capsule
from cbf_safety_filter.barriers.findings import Findings, Knots
from cbf_safety_filter.barriers.obstacle_search import search_obstacles
from cbf_safety_filter.barriers.self_search import search_pair
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.tree import place_joints
from cbf_safety_filter.geometry.vectors import add, dot, load, store, subtract


@pinned
@kernel
def find_samples(
    body: Body, obstacles: Records, margin_caps: Array, knots: Knots, count: int, out: Findings
) -> int:
    """Fill `out` for the first `count` knots and return the number of samples."""
    search = out.search[0]
    search.found = 0
    for knot in range(count):
        place_joints(body.joints, body.offset, knots.positions[knot], out.poses[knot])
    _place_links(body, count, out)
    search_obstacles(body, obstacles, margin_caps, knots, count, out)
    for pair in range(len(body.pairs)):
        search_pair(body, body.pairs[pair], knots, count, out)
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
            start, span = place_capsule(out.poses[knot, link.joint], link)
            placed = out.placed[index, knot]
            store(placed.start, start)
            store(placed.span, span)
            placed.travel = 0.0
            if knot > 0:
                last = out.placed[index, knot - 1]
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
