"""The barriers between the arm's links and the point clouds."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbf_safety_filter.arrays import IndexArray, Records
from cbf_safety_filter.barriers.body import Arm, Body
from cbf_safety_filter.barriers.cloud_set import CloudSet
from cbf_safety_filter.barriers.knots import MOST_KNOTS, Knots, halve, sight_of, sweep
from cbf_safety_filter.barriers.samples import Samples, add_sample
from cbf_safety_filter.clouds.cells import CELL
from cbf_safety_filter.clouds.tree import BallTree, build_tree
from cbf_safety_filter.clouds.witnesses import (
    MOST_WITNESSES,
    WITNESS,
    Look,
    find_witnesses,
    new_stack,
)
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.placements import (
    Placement,
    placed,
    placed_back,
    placement_of,
    turned,
    turned_back,
)
from cbf_safety_filter.geometry.tree import add_jacobian, carried_velocity
from cbf_safety_filter.geometry.vectors import Vector, along, dot, load, norm, store, subtract
from cbf_safety_filter.prediction import Paths

ALLOWANCE = 0.002
"""Added to the margin from points, m. Witnesses change as a link slides, so h is less smooth."""

_DIP = 0.3  # of the margin, that a link may lose between two knots
_SHOWN = 0.4  # of the h at a stretch's ends, that it must be shown to keep between them
_SAME_PLACE = 0.001  # m: a link that has moved less has the same witnesses
_SAME_SHARE = 0.25  # and so it has within this share of its h
_RECALLED = 12  # earlier searches that are considered

# What a link is like at a knot.
_FINDING = np.dtype(
    [
        ("turn", np.int64),  # counts the links that have been followed; stale if not the latest
        ("count", np.int64),  # of witnesses
        ("limit", np.float64),  # no other ball that is nearer than this lacks cover
        ("distance", np.float64),  # the least of a witness
        ("bound", np.float64),  # if the tree was searched here, no ball is nearer than this
        ("before", np.int64),  # and the knot of the search before
    ],
    align=True,
)


class _Workspace(NamedTuple):
    findings: Records
    witnesses: Records
    stack: Records
    stretches: IndexArray


class Points:
    """Keeps every link that can move from every cloud that it may not touch."""

    def __init__(self, arm: Arm, clouds: CloudSet) -> None:
        self._arm, self._clouds = arm, clouds
        self._work = _Workspace(
            np.zeros(MOST_KNOTS, _FINDING),
            np.zeros((MOST_KNOTS, MOST_WITNESSES + 1), WITNESS),
            new_stack(),
            np.zeros(MOST_KNOTS, np.int64),
        )

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample at the knots. The nearest point is sampled at present, however far it is."""
        arm, work = self._arm, self._work
        for number, source in enumerate(self._clouds.sources.values()):
            if (tree := source.tree) is not None:
                guarded = source.guarded(arm.names)
                _search(arm.body, tree, number, guarded, paths, knots, work, samples)

    def names(self, link: int, other: int) -> tuple[str, ...]:
        """Return the link and the source."""
        return self._arm.names[link], list(self._clouds.sources)[other]

    def load_kernel(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Compile what runs between commands. With no link to guard, a search touches nothing."""
        self._clouds.arm_at(self._arm.body.offset)
        tree, nothing = build_tree(np.zeros(0, CELL)), np.zeros(0, bool)
        _search(self._arm.body, tree, 0, nothing, paths, knots, self._work, samples)


@pinned
@kernel
def _search(
    body: Body,
    tree: BallTree,
    source: int,
    guarded: NDArray[np.bool_],
    paths: Paths,
    knots: Knots,
    work: _Workspace,
    samples: Samples,
) -> None:
    for index in range(len(guarded) - 1, -1, -1):  # the outer links are usually the nearest
        if guarded[index] and body.joints[body.links[index].joint].moves:
            _follow(body, index, tree, source, paths, knots, work, samples)


@kernel
def _follow(
    body: Body,
    index: int,
    tree: BallTree,
    source: int,
    paths: Paths,
    knots: Knots,
    work: _Workspace,
    samples: Samples,
) -> None:
    """Sample one link at every knot, and halve each stretch in which it may dip."""
    search, link, findings = knots.search[0], body.links[index], work.findings
    keep, turn, searched = search.margin + ALLOWANCE, findings[0].turn + 1, -1
    furthest = min(sight_of(body.levers[index], keep, knots), search.widest)
    extra = keep + search.beyond + link.speed * search.lookahead
    for first in range(search.count):
        work.stretches[0], left = first, 1
        while left > 0:
            left -= 1
            stretch = work.stretches[left]
            ends = knots.stretches[stretch].later, knots.stretches[stretch].earlier
            for knot in ends:
                if findings[knot].turn == turn:
                    continue
                sight = min(knots.places[knot].range, furthest)
                look = Look(keep, sight + extra, -math.inf)
                if knot == 0:  # looks as far as any, so that the others can use what it finds
                    look = Look(keep, furthest + extra, keep + samples.tally[0].watched)
                searched = _examine(body, link, tree, look, knot, searched, knots, work)
                findings[knot].turn = turn
                for witness in work.witnesses[knot, : findings[knot].count]:
                    if witness.distance < max(sight + extra, look.report):
                        doubt = findings[0].distance - findings[0].bound if knot == 0 else 0.0
                        _record(body, index, source, witness, doubt, knot, sight, knots, samples)
            if _may_dip(body, index, stretch, keep, knots, work):
                half = halve(paths, body, stretch, knots)
                work.stretches[left], work.stretches[left + 1] = half, half + 1
                left += 2 if half else 0


@kernel
def _examine(
    body: Body,
    link: Any,
    tree: BallTree,
    look: Look,
    knot: int,
    searched: int,
    knots: Knots,
    work: _Workspace,
) -> int:
    """Write the finding at a knot. Return the last knot at which the tree was searched.

    A link that is still out of sight, or has hardly moved since an earlier search, needs none.
    """
    finding, witnesses = work.findings[knot], work.witnesses[knot]
    frame, earlier = placement_of(knots.poses[knot, link.joint]), searched
    for _ in range(_RECALLED):
        if earlier < 0:
            break
        known, then = work.findings[earlier], placement_of(knots.poses[earlier, link.joint])
        moved = _displacement(body.hulls.pieces[link.root], frame, then)
        room = max(known.distance - look.keep, 0.0)
        if known.distance - moved >= look.limit:
            finding.count, finding.limit = 0, known.distance - moved
            finding.distance = finding.limit
            return searched
        if moved <= _SAME_PLACE + _SAME_SHARE * room and known.limit >= look.limit:
            finding.count, finding.limit = known.count, known.limit - moved
            for number in range(known.count):
                witnesses[number] = work.witnesses[earlier, number]
                _carry(witnesses[number], then, frame)
            finding.distance = _least(witnesses[: finding.count], finding.limit)
            return searched
        earlier = known.before
    finding.before = searched
    finding.count, ignored, least = find_witnesses(
        tree, body.hulls, link, frame, look, work.stack, witnesses
    )
    finding.limit, finding.bound = max(ignored, look.limit), min(least, ignored)
    finding.distance = _least(witnesses[: finding.count], finding.limit)
    return knot


@kernel
def _carry(witness: Any, then: Placement, frame: Placement) -> None:
    """Measure a witness anew from the link's tangent plane, which has moved with the link."""
    point = placed(frame, placed_back(then, _on_link(witness)))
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


@kernel
def _may_dip(
    body: Body, index: int, stretch: int, keep: float, knots: Knots, work: _Workspace
) -> bool:
    """Tell whether a link may come much nearer within a stretch than at its ends.

    From each end, the tangent planes of the witnesses vouch for a share of the stretch.
    """
    ends = knots.stretches[stretch].earlier, knots.stretches[stretch].later
    earlier, later = work.findings[ends[0]].distance, work.findings[ends[1]].distance
    length, bow = sweep(body.levers[index], body.turns, stretch, knots)
    h = min(earlier, later, keep + knots.search[0].widest) - keep
    floor = keep * (1.0 - _DIP) + min(h, _SHOWN * h) + bow
    if 0.5 * (earlier + later - length) >= floor or length + bow < _DIP * keep:
        return False
    joint, vouched = body.links[index].joint, 0.0
    for side in range(2):
        finding = work.findings[ends[side]]
        here = placement_of(knots.poses[ends[side], joint])
        there = placement_of(knots.poses[ends[1 - side], joint])
        share = (finding.limit - floor) / length
        for witness in work.witnesses[ends[side], : finding.count]:
            point, normal = _on_link(witness), load(witness.normal)
            fall = dot(subtract(point, placed(there, placed_back(here, point))), normal)
            share = min(share, (witness.distance - floor) / max(fall, 1e-12))
        vouched += max(share, 0.0)
    return vouched < 1.0


@kernel
def _on_link(witness: Any) -> Vector:
    return along(load(witness.centre), load(witness.normal), witness.distance + witness.radius)


@kernel
def _record(
    body: Body,
    link: int,
    source: int,
    witness: Any,
    doubt: float,
    knot: int,
    sight: float,
    knots: Knots,
    samples: Samples,
) -> None:
    search, place, poses = knots.search[0], knots.places[knot], knots.poses[knot]
    h = witness.distance - search.margin - ALLOWANCE
    if knot == 0:
        samples.tally[0].watched = min(samples.tally[0].watched, h + search.window)
    index = add_sample(samples, link, source, place.node, place.fraction, h)
    if index < 0:
        return
    sample, joint = samples.records[index], body.links[link].joint
    point, normal = _on_link(witness), load(witness.normal)
    sample.tolerance, sample.margin = ALLOWANCE, search.margin + ALLOWANCE
    sample.sight, sample.energy = sight, 0.0
    sample.clearance, sample.broken = witness.distance - doubt, h < -ALLOWANCE
    store(sample.point, point)
    store(sample.normal, normal)
    add_jacobian(body.joints, poses, joint, 0, point, normal, samples.jacobians[index])
    if body.links[link].speed > 0.0:
        closing = -dot(normal, carried_velocity(body.joints, body.rates, poses, joint, point))
        sample.closing = closing if closing > 1e-9 else 0.0
