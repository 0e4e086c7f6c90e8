"""Sample the distance between a link and another shape along the stopping paths.

The search starts with the outermost hulls and the whole paths. At each knot a pair of pieces is out
of sight, gives a sample, or is in doubt: it may stand too far off the true shapes. Stretches with
an end in doubt go on to the children. A stretch in which the pieces may come nearer than at its
ends is halved. The error that is put up with grows with h, so only what is near is cut finely.
"""

import math

from cbf_safety_filter.arrays import IndexArray
from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.barriers.knots import (
    SPACING,
    Knots,
    at_stake,
    halve,
    is_in_a_zone,
    middle_knot,
    sight_of,
    sweep,
)
from cbf_safety_filter.barriers.pair_query import BURIED, IN_DOUBT, SETTLED, Workspace, frames_at
from cbf_safety_filter.barriers.pair_samples import FINEST, dip, examine
from cbf_safety_filter.barriers.samples import ALLOWANCE, Samples
from cbf_safety_filter.compiled import kernel, subroutine
from cbf_safety_filter.geometry.convex import Convex, slab_width
from cbf_safety_filter.geometry.hulls import Hulls, Target, opens_first, second_child
from cbf_safety_filter.geometry.vectors import load
from cbf_safety_filter.prediction import Paths


@subroutine
def sample_pair(
    body: Body,
    others: Hulls,
    target: Target,
    paths: Paths,
    knots: Knots,
    work: Workspace,
    samples: Samples,
) -> None:
    """Add the samples of the pair in `work.query`, those of the present first."""
    query, found = work.query[0], samples.tally[0].found
    query.search, query.buried, query.present = query.search + 1, False, True
    resumes = False
    while True:
        visit = query.visit
        _descend(body, others, target, resumes, paths, knots, work, samples)
        if not query.present:
            return
        if work.findings[0].state == BURIED and not query.buried:
            samples.tally[0].found, query.search, query.buried = found, query.search + 1, True
        else:
            # If the outermost hulls settled the present, that finding serves the paths too.
            query.present, resumes = False, query.visit == visit + 1 and not query.neighbours


@kernel
def _descend(
    body: Body,
    others: Hulls,
    target: Target,
    resumes: bool,
    paths: Paths,
    knots: Knots,
    work: Workspace,
    samples: Samples,
) -> None:
    """Go down both trees, with the present alone or with the whole of each path."""
    query, waiting = work.query[0], work.waiting
    count = 1 if query.present else knots.search[0].paths
    for number in range(count):
        work.listed[number] = 0 if query.present else knots.search[0].count + number
        work.findings[knots.stretches[work.listed[number]].later].covered = math.inf
    _wait(waiting[0], body.links[query.link].root, target.root, 0, count)
    size = 1
    while size > 0:
        size -= 1
        index, other_index, begin, end = (
            waiting[size, 0],
            waiting[size, 1],
            waiting[size, 2],
            waiting[size, 3],
        )
        piece, other = body.hulls.pieces[index], others.pieces[other_index]
        if not resumes:
            query.visit += 1
            query.vertex, query.other_vertex = piece.vertex, other.vertex
            _weigh(body, index, other_index, knots, work)
        doubted, resumes = end, False
        for number in range(begin, end):
            work.halves[0], left = work.listed[number], 1
            while left > 0:
                left -= 1
                stretch = work.halves[left]
                if (
                    query.zones >= 0
                    and not query.present
                    and is_in_a_zone(body.zones[query.zones], stretch, knots)
                ):
                    continue
                ends = knots.stretches[stretch].later, knots.stretches[stretch].earlier
                for knot in ends:
                    examine(body, others, target, piece, other, knot, knots, work, samples)
                state = max(work.findings[ends[0]].state, work.findings[ends[1]].state)
                if state == IN_DOUBT:
                    work.listed[doubted] = stretch
                    doubted += 1
                elif state == SETTLED and _may_dip(
                    body, others, target, piece.radius + other.radius, stretch, knots, work
                ):
                    half = halve(paths, body, stretch, knots)
                    work.halves[left], work.halves[left + 1] = half, half + 1
                    if half:
                        least = min(work.findings[ends[0]].h, work.findings[ends[1]].h)
                        work.findings[knots.stretches[half].later].covered = least
                        left += 2
        if doubted == end:
            continue
        if opens_first(piece, other):
            child, other_child = second_child(body.hulls.pieces, index), other_index
            index += 1
        else:
            child, other_child = index, second_child(others.pieces, other_index)
            other_index += 1
        _wait(waiting[size], child, other_child, end, doubted)
        _wait(waiting[size + 1], index, other_index, end, doubted)
        size += 2


@kernel
def _weigh(body: Body, index: int, other_index: int, knots: Knots, work: Workspace) -> None:
    """Write how far the joints move two pieces: one beside an axis need not look far."""
    query, levers = work.query[0], work.levers
    query.tilt = 0.0
    for i in range(len(levers)):
        lever = body.piece_levers[index, i]
        if query.other_joint >= 0:
            lever += body.piece_levers[other_index, i]
        levers[i] = min(lever, body.levers[query.row, i])
        if levers[i] > 0.0:
            query.tilt += body.turns[i] * knots.leeway[i]
    query.at_stake = at_stake(levers, knots)
    query.sight = sight_of(
        levers, knots.search[0].margin + ALLOWANCE if query.may_touch else query.margin, knots
    )


@kernel
def _wait(entry: IndexArray, index: int, other_index: int, begin: int, end: int) -> None:
    entry[0], entry[1], entry[2], entry[3] = index, other_index, begin, end


@kernel
def _may_dip(
    body: Body,
    others: Hulls,
    target: Target,
    radii: float,
    stretch: int,
    knots: Knots,
    work: Workspace,
) -> bool:
    """Tell whether two pieces may come nearer within a stretch than its ends' samples show.

    A slab that parts them at one end has a width that is concave along the stretch, but for the
    bow. So the distance lies above the line between that slab's widths at the two ends.
    """
    query, ends = work.query[0], (knots.stretches[stretch].earlier, knots.stretches[stretch].later)
    if ends[0] == ends[1]:
        return False
    earlier, later = work.findings[ends[0]], work.findings[ends[1]]
    length, bow = sweep(work.levers, body.turns, stretch, knots)
    h = min(earlier.h, later.h)
    floor = h - dip(h)
    if knots.stretches[stretch].inner:
        sight = knots.places[middle_knot(knots.stretches[stretch])].range
        floor = min(max(floor, query.at_stake) if length > SPACING + 2.0 * h else floor, sight)
    floor += query.margin + bow
    if 0.5 * (earlier.distance + later.distance - length) >= floor or length + bow < FINEST:
        return False
    if min(earlier.distance, later.distance) < floor:
        return True
    shape, covered = Convex(target.kind, target.half_size, query.other_vertex), 0.0
    for side in range(2):
        here, frame = work.findings[ends[side]], frames_at(body, query, ends[1 - side], knots)[1]
        normal = load(here.normal)
        there = slab_width(body.hulls.graph, query.vertex, frame, others.graph, shape, normal)
        covered += (here.distance - floor) / max(here.distance - there + radii, 1e-12)
        if covered >= 1.0 or there - radii >= floor:
            return False
    return True
