"""The margins of shapes that can never part, such as a shoulder just above its own table.

Inside a margin a link may go no deeper. No housing is exactly round, so that rule would stop such a
link from turning at all. It keeps half its usual gap instead, where that is less than the margin.
"""

import math
from typing import Any

from cbf_safety_filter.arrays import IndexArray
from cbf_safety_filter.barriers.body import PROBES, Body
from cbf_safety_filter.barriers.samples import ALLOWANCE
from cbf_safety_filter.compiled import kernel, subroutine
from cbf_safety_filter.geometry.hulls import Hulls, Target, tree_distance
from cbf_safety_filter.geometry.placements import Placement, placement_of, seen_from
from cbf_safety_filter.geometry.solids import HALF_SPACE, MESH

MAY_TOUCH = -math.inf
"""The margin cap of a link that an obstacle does not concern."""

NEVER_APART = 1e9
"""That of shapes which touch in every pose. An obstacle keeps its margin; a link does not."""

_SHARE = 0.1  # by which a gap may be too low
_UNCHANGED = 1e-5  # m: the rounding of a URDF's angles
_WIDEST = 0.1  # m: shapes that can part by more keep the whole margin


@subroutine
def obstacle_margin_cap(
    body: Body,
    link: Any,
    hulls: Hulls,
    target: Target,
    place: Placement,
    margin: float,
    stack: IndexArray,
) -> float:
    """Return a link's largest margin from a still obstacle at `place`.

    It is finite only if the link is within two margins in every pose, and cannot get much further
    off in any. A link that cannot move towards a plane at all is exempt from it.
    """
    near, least, most, total, free = 2.0 * (margin + ALLOWANCE), math.inf, -math.inf, 0.0, 0
    for probe in range(PROBES):
        frame = seen_from(place, placement_of(body.probes[probe, link.joint]))
        gap = tree_distance(body.hulls, link.root, frame, hulls, target, near, _SHARE, stack)
        least, most = min(least, gap), max(most, gap)
        if gap >= near or most - max(least, 0.0) > _WIDEST:
            return math.inf
        total, free = total + max(gap, 0.0), free + (gap > 0.0)
    if target.kind == HALF_SPACE and most - least < _UNCHANGED:
        return MAY_TOUCH
    return _half_the_usual(total, free)


@subroutine
def part_margin_cap(body: Body, link: Any, other: Any, stack: IndexArray) -> float:
    """Return the largest margin between a link and a part that was attached at run time."""
    target, total, free = Target(MESH, (0.0, 0.0, 0.0), 0.0, other.root), 0.0, 0
    for probe in range(PROBES):
        poses = body.probes[probe]
        frame = seen_from(placement_of(poses[other.joint]), placement_of(poses[link.joint]))
        gap = tree_distance(
            body.hulls, link.root, frame, body.hulls, target, _WIDEST, _SHARE, stack
        )
        if gap >= _WIDEST:
            return math.inf
        total, free = total + gap, free + (gap > 0.0)
    return _half_the_usual(total, free)


@kernel
def _half_the_usual(total: float, free: int) -> float:
    """Return the cap, from the sum and the number of the gaps in the poses without contact."""
    return max(0.5 * total / free - ALLOWANCE, 0.0) if free else NEVER_APART
