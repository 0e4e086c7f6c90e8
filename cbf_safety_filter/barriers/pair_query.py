"""The pair of shapes that is being searched, and the working space of the search."""

from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.barriers.knots import MOST_KNOTS, Knots
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.hulls import MAX_DEPTH, new_stack
from cbf_safety_filter.geometry.placements import Placement, placement_of, seen_from
from cbf_safety_filter.geometry.recall import new_memory

NEIGHBOURS_REPORTED_BELOW = 0.001
"""Neighbours count towards the reported clearance once their h is below this, m.

They are two links, or a link and what it is mounted beside. They may always be close, and would
otherwise hide the distance to the obstacles.
"""

SETTLED, IN_DOUBT, BURIED = range(3)

QUERY = np.dtype(
    [
        # Set by the caller.
        ("link", np.int64),
        ("other", np.int64),  # for the samples
        ("row", np.int64),  # of `Body.levers`
        ("zones", np.int64),  # the row of `Body.zones` in which the pair is clear, or -1
        ("other_joint", np.int64),  # that carries the other shape, or -1 for an obstacle
        ("ancestor", np.int64),
        ("rotation", np.float64, (3, 3)),  # of an obstacle
        ("origin", np.float64, 3),
        ("velocity", np.float64, 3),
        ("speed", np.float64),  # the most that h falls while the state stands still
        ("margin", np.float64),
        ("neighbours", np.bool_),
        ("may_touch", np.bool_),  # the pair is sampled for its energy alone
        ("energy", np.float64),  # for the samples
        ("normal", np.float64, 3),  # a guess, in the other shape's frame; then the latest found
        # The search's own.
        ("search", np.int64),  # counts the queries
        ("visit", np.int64),  # and the pairs of pieces
        ("vertex", np.int64),
        ("other_vertex", np.int64),
        ("present", np.bool_),  # knot 0 is being sampled
        ("buried", np.bool_),  # the shapes overlap deeply at present
        ("nearest", np.int64),  # the `other` that last lowered `watched`
        ("sight", np.float64),
        ("at_stake", np.float64),  # below this h, every knot that was laid at first is sampled
        ("tilt", np.float64),  # the most that the next command turns the link, rad
    ],
    align=True,
)

# What the pieces in hand are like at a knot.
_FINDING = np.dtype(
    [
        ("search", np.int64),
        ("visit", np.int64),
        ("state", np.int64),
        ("distance", np.float64),
        ("h", np.float64),  # that the samples answer for; no more than the sight
        ("covered", np.float64),  # of a knot that halves a stretch, the lesser h of its ends
        ("normal", np.float64, 3),
    ],
    align=True,
)


@by_reference
class Workspace(NamedTuple):
    """Working space of `sample_pair`. `query` holds one record, which its caller fills.

    Attributes:
        waiting: Pairs of pieces, each with the part of `listed` that holds its stretches.
        halves: The stretches still to be examined within one.
        levers: On the pieces in hand.
        stack: For `tree_distance`.
        memory: Where earlier searches ended.
    """

    query: Records
    findings: Records
    waiting: IndexArray
    listed: IndexArray
    halves: IndexArray
    levers: Array
    stack: IndexArray
    memory: Records


def new_workspace(size: int) -> Workspace:
    """Return room for one search at a time, for a state of `size` joints."""
    depth = 2 * MAX_DEPTH + 2
    return Workspace(
        np.zeros(1, QUERY),
        np.zeros(MOST_KNOTS, _FINDING),
        np.zeros((depth, 4), np.int64),
        np.zeros(depth * MOST_KNOTS, np.int64),
        np.zeros(MOST_KNOTS + 2, np.int64),
        np.zeros(size),
        new_stack(),
        new_memory(),
    )


@kernel
def frames_at(body: Body, query: Any, knot: int, knots: Knots) -> tuple[Placement, Placement]:
    """Return the other shape's frame at a knot, and the link's seen from it."""
    viewer = placement_of(query)
    if query.other_joint >= 0:
        viewer = placement_of(knots.poses[knot, query.other_joint])
    return viewer, seen_from(viewer, placement_of(knots.poses[knot, body.links[query.link].joint]))
