"""What a search for near shapes is given, and what it leaves behind.

The arm positions to examine are called knots, and knot 0 is the present. A pair of shapes gives a
sample at a knot if its barrier h = distance - margin is within its sight there.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.geometry.tree import POSE

OBSTACLE, SELF, CUSTOM = range(3)

MAX_KNOTS = 512

NEIGHBOURS_REPORTED_BELOW = 0.001
"""Neighbours count towards the reported clearance once their h is below this, m.

They may always be close, and would otherwise hide the distance to the obstacles.
"""

SAMPLE = np.dtype(
    [
        ("kind", np.int64),
        ("knot", np.int64),
        ("link", np.int64),
        ("other", np.int64),  # an obstacle's slot, a link or an added barrier, by kind
        ("neighbours", np.bool_),  # two links, or a link and what it is mounted beside
        ("h", np.float64),
        ("distance", np.float64),
        ("sight", np.float64),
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
        ("cull", np.bool_),
        ("paced", np.bool_),  # whether `Knots.reach`, `slopes` and `strides` apply
        ("lookahead", np.float64),  # an obstacle is in sight if it will be within this time
        ("beyond", np.float64),  # obstacles are sampled this far beyond the sight
        ("window", np.float64),  # at knot 0, obstacles this close to the nearest count as well
        ("watched", np.float64),  # the least obstacle barrier so far at knot 0, plus `window`
        ("found", np.int64),  # may exceed the room in `samples`
    ],
    align=True,
)


class Knots(NamedTuple):
    """The positions to examine, and how far to look from each.

    In a paced search, a capsule that the joints move little looks less far and at fewer knots.

    Attributes:
        ranges: For each knot, the furthest sight, m.
        strides: For each knot, the length of path to the next ones that are at least as important.
        reach: For each joint, the motion that a capsule's sight must cover.
        slopes: For each joint, its greatest motion on a unit length of path.
    """

    positions: Array
    ranges: Array
    strides: Array
    reach: Array
    slopes: Array


class Findings(NamedTuple):
    """The search's settings (one record), its working space and its output."""

    search: Records
    poses: Records
    placed: Records
    boxes: Array
    paces: Array
    samples: Records
    jacobians: Array


def new_knots(size: int) -> Knots:
    """Return room for the knots of `size` joints."""
    shapes = ((MAX_KNOTS, size), (MAX_KNOTS,), (MAX_KNOTS,), (size,), (size,))
    return Knots(*map(np.zeros, shapes))


def new_findings(body: Body, room: int) -> Findings:
    """Return the working space for `body`, with `room` for so many samples."""
    return Findings(
        search=np.zeros(1, SEARCH),
        poses=np.zeros((MAX_KNOTS, len(body.joints)), POSE),
        placed=np.zeros((len(body.links), MAX_KNOTS), PLACED_LINK),
        boxes=np.zeros((len(body.links) + 1, 2, 3)),
        paces=np.zeros((len(body.capsules), 2)),
        samples=np.zeros(room, SAMPLE),
        jacobians=np.zeros((room, body.levers.shape[1])),
    )


@kernel
def knot_spacing(radius: float, margin: float) -> float:
    """Return how far a capsule may move between knots, m.

    Passing a sharp corner, a capsule dips about spacing^2 / (8 (radius + margin)) below its
    clearance at the knots. This keeps the dip under half the margin.
    """
    return math.sqrt(4.0 * margin * (radius + margin))


@kernel
def sight_of(levers: Array, margin: float, knots: Knots, search: Any) -> float:
    """Return how far a capsule with these levers needs to look, m."""
    return 2.0 * margin + inner(levers, knots.reach) if search.paced else math.inf


@kernel
def pace_capsules(
    body: Body, link: Any, row: int, margin: float, knots: Knots, out: Findings
) -> None:
    """Write each capsule's sight, and the longest stride of the knots that it can do without.

    `row` is that of the link's bounding capsule in `body.levers`.
    """
    search = out.search[0]
    for member in range(link.begin, link.end):
        levers = body.levers[row + 1 + member - link.begin]
        spacing = knot_spacing(body.capsules[member].radius, margin)
        out.paces[member, 0] = sight_of(levers, margin, knots, search)
        out.paces[member, 1] = (
            0.5 * spacing / (inner(levers, knots.slopes) + 1e-12) if search.paced else -1.0
        )


@kernel
def new_sample(out: Findings, kind: int, knot: int, link: int, other: int) -> int:
    """Count a sample, clear its gradient and return its index; or -1 if there is no room."""
    index: int = out.search[0].found
    out.search[0].found += 1
    if index >= len(out.samples):
        return -1
    sample = out.samples[index]
    sample.kind, sample.knot, sample.link, sample.other = kind, knot, link, other
    for i in range(out.jacobians.shape[1]):
        out.jacobians[index, i] = 0.0
    return index
