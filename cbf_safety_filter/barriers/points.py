"""The barriers between the arm's links and the point clouds."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbf_safety_filter.arrays import IndexArray, Records
from cbf_safety_filter.barriers.body import MAX_PARTS, Arm, Body
from cbf_safety_filter.barriers.cloud_set import CloudSet
from cbf_safety_filter.barriers.knots import MOST_KNOTS, Knots, halve, sight_of, sweep
from cbf_safety_filter.barriers.samples import Samples, add_sample
from cbf_safety_filter.clouds.cells import CELL
from cbf_safety_filter.clouds.searches import FINDING, Searches, look_from, new_searches
from cbf_safety_filter.clouds.tree import BallTree, build_tree
from cbf_safety_filter.clouds.witnesses import MOST_WITNESSES, WITNESS, Look, on_link
from cbf_safety_filter.compiled import by_reference, kernel, pinned
from cbf_safety_filter.geometry.placements import placed, placed_back, placement_of
from cbf_safety_filter.geometry.tree import add_jacobian, carried_velocity
from cbf_safety_filter.geometry.vectors import dot, load, store, subtract
from cbf_safety_filter.prediction import Paths

ALLOWANCE = 0.002
"""Added to the margin from points, m. Witnesses change as a link slides, so h is less smooth."""

_DIP = 0.3  # of the margin, that a link may lose between two knots
_SHOWN = 0.4  # of the h at a stretch's ends, that it must be shown to keep between them


@by_reference
class _Workspace(NamedTuple):
    """What the link in hand faces at each knot. `turns` counts the links, and dates each knot."""

    findings: Records
    witnesses: Records
    turns: IndexArray
    stretches: IndexArray
    searches: Searches


class Points:
    """Keeps every link that can move from every cloud that it may not touch."""

    def __init__(self, arm: Arm, clouds: CloudSet) -> None:
        self._arm, self._clouds = arm, clouds
        self._scenes: dict[int, tuple[BallTree, Body, int]] = {}
        self._numbers = itertools.count(1)

    def sample(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Sample at the knots. The nearest point is sampled at present, however far it is."""
        arm, work = self._arm, self._work
        for number, source in enumerate(self._clouds.sources.values()):
            if (tree := source.tree) is None:
                self._scenes.pop(number, None)
            else:
                guarded, scene = source.guarded(arm.names), self._scene(number, tree)
                _search(arm.body, tree, number, scene, guarded, paths, knots, work, samples)

    def forget(self) -> None:
        """Use no search that has been made so far."""
        self._scenes.clear()

    def names(self, sample: np.void) -> tuple[str, ...]:
        """Return the link and the source."""
        return self._arm.names[sample["link"]], list(self._clouds.sources)[sample["other"]]

    def load_kernel(self, paths: Paths, knots: Knots, samples: Samples) -> None:
        """Compile what runs between commands. With no link to guard, a search touches nothing."""
        self._clouds.arm_at(self._arm.body.offset)
        tree, nothing = build_tree(np.zeros(0, CELL)), np.zeros(0, bool)
        _search(self._arm.body, tree, 0, 0, nothing, paths, knots, self._work, samples)

    @functools.cached_property
    def _work(self) -> _Workspace:
        """Megabytes, which a filter without clouds is spared."""
        return _Workspace(
            np.zeros(MOST_KNOTS, FINDING),
            np.zeros((MOST_KNOTS, MOST_WITNESSES), WITNESS),
            np.zeros(MOST_KNOTS, np.int64),
            np.zeros(MOST_KNOTS, np.int64),
            new_searches(len(self._arm.body.links) + MAX_PARTS),
        )

    def _scene(self, source: int, tree: BallTree) -> int:
        """Return a number that changes with a source's tree, and with the arm's shapes."""
        known = self._scenes.get(source)
        if known is None or known[0] is not tree or known[1] is not self._arm.body:
            known = self._scenes[source] = tree, self._arm.body, next(self._numbers)
        return known[2]


@pinned
@kernel
def _search(
    body: Body,
    tree: BallTree,
    source: int,
    scene: int,
    guarded: NDArray[np.bool_],
    paths: Paths,
    knots: Knots,
    work: _Workspace,
    samples: Samples,
) -> None:
    for index in range(len(guarded) - 1, -1, -1):  # the outer links are usually the nearest
        if guarded[index] and body.joints[body.links[index].joint].moves:
            _follow(body, index, tree, source, scene, paths, knots, work, samples)


@kernel
def _follow(
    body: Body,
    index: int,
    tree: BallTree,
    source: int,
    scene: int,
    paths: Paths,
    knots: Knots,
    work: _Workspace,
    samples: Samples,
) -> None:
    """Sample one link at every knot, and halve each stretch in which it may dip."""
    search, link, findings = knots.search[0], body.links[index], work.findings
    keep, turn = search.margin + ALLOWANCE, work.turns[0] + 1
    furthest = min(sight_of(body.levers[index], keep, knots), search.widest)
    extra = keep + search.beyond + link.speed * search.lookahead
    for first in range(search.count):
        work.stretches[0], left = first, 1
        while left > 0:
            left -= 1
            stretch = work.stretches[left]
            ends = knots.stretches[stretch].later, knots.stretches[stretch].earlier
            for knot in ends:
                if work.turns[knot] == turn:
                    continue
                sight = min(knots.places[knot].range, furthest)
                look = Look(keep, sight + extra, -math.inf)
                if knot == 0:  # looks as far as any, so that the others can use what it finds
                    look = Look(keep, furthest + extra, keep + samples.tally[0].watched)
                frame, faced = placement_of(knots.poses[knot, link.joint]), work.witnesses[knot]
                look_from(
                    frame,
                    body.hulls,
                    link,
                    index,
                    tree,
                    scene,
                    look,
                    work.searches,
                    findings[knot],
                    faced,
                )
                work.turns[knot] = turn
                for witness in faced[: findings[knot].count]:
                    if witness.distance < max(sight + extra, look.report):
                        doubt = findings[0].distance - findings[0].bound if knot == 0 else 0.0
                        _record(body, index, source, witness, doubt, knot, sight, knots, samples)
            if _may_dip(body, index, stretch, keep, knots, work):
                half = halve(paths, body, stretch, knots)
                work.stretches[left], work.stretches[left + 1] = half, half + 1
                left += 2 if half else 0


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
            point, normal = on_link(witness), load(witness.normal)
            fall = dot(subtract(point, placed(there, placed_back(here, point))), normal)
            share = min(share, (witness.distance - floor) / max(fall, 1e-12))
        vouched += max(share, 0.0)
    return vouched < 1.0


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
    point, normal = on_link(witness), load(witness.normal)
    sample.tolerance, sample.margin = ALLOWANCE, search.margin + ALLOWANCE
    sample.sight, sample.energy = sight, 0.0
    sample.clearance, sample.broken = witness.distance - doubt, h < -ALLOWANCE
    store(sample.point, point)
    store(sample.normal, normal)
    add_jacobian(body.joints, poses, joint, 0, point, normal, samples.jacobians[index])
    if body.links[link].speed > 0.0:
        closing = -dot(normal, carried_velocity(body.joints, body.rates, poses, joint, point))
        sample.closing = closing if closing > 1e-9 else 0.0
