"""Keep each link's latest searches of a cloud, for the knots and the steps that follow.

A link that is still out of sight, or has hardly moved since a search, needs no new one. Only
searches are kept, never what was derived from one, so errors do not add up.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import IndexArray, Records
from cbf_safety_filter.clouds.tree import BallTree
from cbf_safety_filter.clouds.witnesses import (
    MOST_WITNESSES,
    WITNESS,
    Look,
    find_witnesses,
    new_stack,
    on_link,
)
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.hulls import Hulls
from cbf_safety_filter.geometry.placements import (
    Placement,
    placed,
    placed_back,
    turned,
    turned_back,
)
from cbf_safety_filter.geometry.vectors import dot, load, norm, store, subtract

_SAME_PLACE = 0.001  # m: a link that has moved less has the same witnesses
_SAME_SHARE = 0.25  # and so it has within this share of its room
_KEPT = 32  # searches of each link

# What a link faces at one frame.
_FOUND = [
    ("count", np.int64),  # of witnesses
    ("limit", np.float64),  # no other ball that is nearer than this lacks cover
    ("distance", np.float64),  # the least of a witness
    ("bound", np.float64),  # no ball is nearer than this
]
FINDING = np.dtype(_FOUND, align=True)

_SEARCH = np.dtype(
    [*_FOUND, ("scene", np.int64), ("keep", np.float64), ("frame", np.float64, (4, 3))], align=True
)


@by_reference
class Searches(NamedTuple):
    """A ring of searches for each link.

    Attributes:
        newest, used: For each link, the slot that was last written, and the last that served.
    """

    records: Records
    witnesses: Records
    newest: IndexArray
    used: IndexArray
    stack: Records


def new_searches(links: int) -> Searches:
    """Return empty rings for so many links."""
    witnesses = np.zeros((links, _KEPT, MOST_WITNESSES + 1), WITNESS)
    newest, used = np.zeros((2, links), np.int64)
    return Searches(np.zeros((links, _KEPT), _SEARCH), witnesses, newest, used, new_stack())


@kernel
def look_from(
    frame: Placement,
    hulls: Hulls,
    link: Any,
    index: int,
    tree: BallTree,
    scene: int,
    look: Look,
    searches: Searches,
    finding: Any,
    witnesses: Records,
) -> None:
    """Write the finding and the witnesses of link `index` at `frame`.

    `scene` is a positive number that stands for the tree and the hulls.
    """
    for turn in range(_KEPT):
        slot = (searches.used[index] + turn) % _KEPT
        known, moved = searches.records[index, slot], math.inf
        if known.scene == scene and known.keep == look.keep:
            moved = _displacement(hulls.pieces[link.root], frame, _frame_of(known))
        if moved < math.inf and _serves(known, moved, look):
            break
    else:
        slot = searches.newest[index] = (searches.newest[index] + 1) % _KEPT
        known, moved, found = searches.records[index, slot], 0.0, searches.witnesses[index, slot]
        known.count, ignored, least = find_witnesses(
            tree, hulls, link, frame, look, searches.stack, found
        )
        known.scene, known.keep = scene, look.keep
        known.limit, known.bound = max(ignored, look.limit), min(least, ignored)
        known.distance = _least(found[: known.count], known.limit)
        for i in range(4):
            store(known.frame[i], frame[i])
    searches.used[index] = slot

    finding.count, finding.limit, finding.bound = known.count, known.limit, known.bound - moved
    if known.distance - moved >= max(look.limit, look.report):
        finding.count, finding.limit = 0, known.distance
    finding.limit -= moved
    for number in range(finding.count):
        witnesses[number] = searches.witnesses[index, slot, number]
        _carry(witnesses[number], _frame_of(known), frame)
    finding.distance = _least(witnesses[: finding.count], finding.limit)


@kernel
def _serves(known: Any, moved: float, look: Look) -> bool:
    """Tell whether a search will do for a link that has moved since. None does for a report."""
    if known.bound - moved < look.report:
        return False
    room, unseen = max(known.distance - look.keep, 0.0), max(look.limit - known.limit, 0.0)
    is_near = moved + unseen <= _SAME_PLACE + _SAME_SHARE * room
    return bool(is_near or known.distance - moved >= look.limit)


@kernel
def _frame_of(known: Any) -> Placement:
    rows = known.frame
    return Placement(load(rows[0]), load(rows[1]), load(rows[2]), load(rows[3]))


@kernel
def _carry(witness: Any, then: Placement, frame: Placement) -> None:
    """Measure a witness anew from the link's tangent plane, which has moved with the link."""
    point = placed(frame, placed_back(then, on_link(witness)))
    normal = turned(frame, turned_back(then, load(witness.normal)))
    witness.distance = dot(subtract(point, load(witness.centre)), normal) - witness.radius
    store(witness.normal, normal)


@kernel
def _least(witnesses: Records, limit: float) -> float:
    for witness in witnesses:
        limit = min(limit, witness.distance)
    return limit


@kernel
def _displacement(piece: Any, frame: Placement, other: Placement) -> float:
    """Bound how far any point of a piece is, at one frame, from its place at the other."""
    x, y, z = subtract(frame.x, other.x), subtract(frame.y, other.y), subtract(frame.z, other.z)
    turn, centre = math.sqrt(0.5 * (dot(x, x) + dot(y, y) + dot(z, z))), load(piece.centre)
    return float(norm(subtract(placed(frame, centre), placed(other, centre))) + turn * piece.reach)
