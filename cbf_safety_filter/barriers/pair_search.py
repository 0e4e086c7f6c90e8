"""Sample the distance between a link and another shape along the stopping paths.

The search starts with the outermost hulls and the whole paths. At each knot a pair of pieces is out
of sight, gives a sample, or is in doubt: it may stand too far off the true shapes. Stretches with
an end in doubt go on to the children. A stretch in which the pieces may come nearer than at its
ends is halved. The error that is put up with grows with h, so only what is near is cut finely.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.barriers.knots import (
    MOST_KNOTS,
    SPACING,
    Knots,
    at_stake,
    halve,
    is_in_a_zone,
    middle_knot,
    sight_of,
    sweep,
)
from cbf_safety_filter.barriers.levers import add_ball_levers
from cbf_safety_filter.barriers.samples import ALLOWANCE, Samples, add_sample
from cbf_safety_filter.compiled import kernel, subroutine
from cbf_safety_filter.geometry.convex import (
    Convex,
    Gap,
    lowest_point,
    penetration,
    separation,
    slab_width,
)
from cbf_safety_filter.geometry.hulls import (
    MAX_DEPTH,
    Hulls,
    Target,
    doubt,
    new_stack,
    opens_first,
    second_child,
)
from cbf_safety_filter.geometry.placements import (
    Placement,
    placed,
    placed_back,
    placement_of,
    seen_from,
    shifted,
    tipped,
    turned,
)
from cbf_safety_filter.geometry.solids import MESH, SPHERE
from cbf_safety_filter.geometry.tree import add_jacobian, carried_velocity
from cbf_safety_filter.geometry.vectors import (
    Vector,
    along,
    cross,
    dot,
    length_and_direction,
    load,
    norm,
    scale,
    store,
    subtract,
)
from cbf_safety_filter.prediction import Paths

NEIGHBOURS_REPORTED_BELOW = 0.001
"""Neighbours count towards the reported clearance once their h is below this, m.

They are two links, or a link and what it is mounted beside. They may always be close, and would
otherwise hide the distance to the obstacles.
"""

_FINEST = 2.5e-4  # m: the error that is put up with at a margin
_SHARE = 0.25  # and further off, as a share of h
_NEIGHBOURS_SHARE = 0.6  # they are near all the time, and not reported
_DIP = 5e-4  # m: by how much the path may come nearer than any sample, at a margin
_SLIGHT = 0.7  # of that: a knot that dips less below its stretch's ends needs no sample
_REPORTED_EXACTLY = 0.02  # m beyond the margin
_REPORTED_SHARE = 0.05  # of the rest
_DEEP = 0.003  # m: shapes that overlap by more are parted by their outermost hulls
_LEAST_TILT, _MOST_TILT = 0.1, 0.4  # sines
_FLAT = 0.4  # of the tilt: the steepest that a face may rise and count as flat
_LEAST_OFFSET = 0.002  # m between two samples on one face

_SETTLED, _IN_DOUBT, _BURIED = range(3)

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


class Workspace(NamedTuple):
    """Working space of `sample_pair`. `query` holds one record, which its caller fills.

    Attributes:
        waiting: Pairs of pieces, each with the part of `listed` that holds its stretches.
        halves: The stretches still to be examined within one.
        levers: On the pieces in hand.
        stack: For `tree_distance`.
    """

    query: Records
    findings: Records
    waiting: IndexArray
    listed: IndexArray
    halves: IndexArray
    levers: Array
    stack: IndexArray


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
    )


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
    while True:
        _descend(body, others, target, paths, knots, work, samples)
        if not query.present:
            return
        if work.findings[0].state == _BURIED and not query.buried:
            samples.tally[0].found, query.search, query.buried = found, query.search + 1, True
        else:
            query.present = False


@kernel
def _descend(
    body: Body,
    others: Hulls,
    target: Target,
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
        query.visit, query.vertex, query.other_vertex = query.visit + 1, piece.vertex, other.vertex
        _weigh(body, piece, other, knots, work)
        doubted = end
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
                    _examine(body, others, target, piece, other, knot, knots, work, samples)
                state = max(work.findings[ends[0]].state, work.findings[ends[1]].state)
                if state == _IN_DOUBT:
                    work.listed[doubted] = stretch
                    doubted += 1
                elif state == _SETTLED and _may_dip(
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
def _weigh(body: Body, piece: Any, other: Any, knots: Knots, work: Workspace) -> None:
    """Write how far the joints move two pieces: one beside an axis need not look far."""
    query, levers, joints = work.query[0], work.levers, body.joints
    for i in range(len(levers)):
        levers[i] = 0.0
    carrier, core = body.links[query.link].joint, piece.reach - piece.radius
    add_ball_levers(joints, carrier, query.ancestor, load(piece.centre), core, levers)
    if query.other_joint >= 0:
        carrier, core = query.other_joint, other.reach - other.radius
        add_ball_levers(joints, carrier, query.ancestor, load(other.centre), core, levers)
    query.tilt = 0.0
    for i in range(len(levers)):
        levers[i] = min(levers[i], body.levers[query.row, i])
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
def _frames(body: Body, query: Any, knot: int, knots: Knots) -> tuple[Placement, Placement]:
    """Return the other shape's frame at a knot, and the link's seen from it."""
    viewer = placement_of(query)
    if query.other_joint >= 0:
        viewer = placement_of(knots.poses[knot, query.other_joint])
    return viewer, seen_from(viewer, placement_of(knots.poses[knot, body.links[query.link].joint]))


@kernel
def _examine(
    body: Body,
    others: Hulls,
    target: Target,
    piece: Any,
    other: Any,
    knot: int,
    knots: Knots,
    work: Workspace,
    samples: Samples,
) -> None:
    """Write the finding on two pieces at a knot, and add their samples if they are in sight."""
    query, finding, search = work.query[0], work.findings[knot], knots.search[0]
    is_known = finding.search == query.search
    if finding.visit == query.visit or (is_known and finding.state == _BURIED):
        return
    guess = load(finding.normal) if is_known else load(query.normal)
    sight = min(knots.places[knot].range, query.sight) + query.speed * search.lookahead
    if not query.neighbours:
        sight += search.beyond
        sight = max(sight, samples.tally[0].watched) if query.present else sight
    elif query.present and search.paths:  # a row at the present acts only through the energy
        sight = min(sight, NEIGHBOURS_REPORTED_BELOW)
    radii = piece.radius + other.radius + target.radius
    viewer, frame = _frames(body, query, knot, knots)
    graph, shape = body.hulls.graph, Convex(target.kind, target.half_size, query.other_vertex)
    limit = sight + query.margin + radii
    gap = separation(graph, query.vertex, frame, others.graph, shape, guess, limit)
    final = query.buried or (piece.size == 1 and other.size == 1)
    if final and gap.distance <= 0.0:
        gap = penetration(graph, frame, others.graph, shape, gap)
    distance = gap.distance - radii
    h = distance - query.margin

    query.vertex, query.other_vertex = gap.vertex, gap.other_vertex
    store(query.normal, gap.normal)
    store(finding.normal, gap.normal)
    finding.search, finding.visit, finding.state = query.search, query.visit, _SETTLED
    finding.distance, finding.h = distance, min(h, sight)
    if h >= sight:
        return
    # Rows that came and went with the halving would make the command chatter.
    cover = finding.covered
    is_covered = cover < math.inf and h >= cover - _SLIGHT * _dip(cover)
    if is_covered and (knot >= search.count or h >= query.at_stake):
        finding.h = finding.covered
        return
    share = _NEIGHBOURS_SHARE if query.neighbours else _SHARE
    error = max(_FINEST, share * h)
    if query.present and not query.neighbours:
        error = min(error, _FINEST + _REPORTED_SHARE * max(h - _REPORTED_EXACTLY, 0.0))
    if not final and doubt(gap, piece.excess, other.excess) > error:
        finding.state = _IN_DOUBT
        return
    if distance < -_DEEP - piece.excess - other.excess and not query.buried:
        finding.state = _BURIED
    if knot == 0 and not query.present:
        return

    found, last = samples.tally[0].found, gap.point
    width = piece.reach - piece.radius
    width = min(width, other.reach - other.radius) if target.kind == MESH else width
    is_round = target.kind == SPHERE or width < _LEAST_OFFSET
    tilt = min(max(2.0 * query.tilt, _LEAST_TILT), _MOST_TILT)
    turn = min(query.tilt, _MOST_TILT) * (0.25 if is_covered else 1.0) + 0.25 * _LEAST_TILT
    tips = 0 if knot == 0 or is_round or h > turn * width else 4
    for tip in range(-1, tips):
        contact = gap
        if tip >= 0:
            axis, least = _tipping_axis(frame, gap.normal, tip), max(_LEAST_OFFSET, 0.5 * h / turn)
            slanted = along(gap.normal, cross(gap.normal, axis), tilt)
            beside = subtract(lowest_point(graph, gap.vertex, frame, slanted)[0], gap.point)
            if norm(beside) < least or dot(beside, gap.normal) > _FLAT * tilt * norm(beside):
                continue  # the link itself is not flat on this side
            contact = _corner(body.hulls, others, shape, piece, frame, gap, axis, tilt)
            offset = norm(subtract(contact.point, gap.point))
            if min(offset, norm(subtract(contact.point, last))) < max(
                _LEAST_OFFSET, 0.5 * h / turn
            ):
                continue
            if contact.distance - gap.distance > _FLAT * tilt * offset:
                continue
            error = max(_FINEST, share * (contact.distance - radii - query.margin))
            if not final and doubt(contact, piece.excess, other.excess) > error:
                samples.tally[0].found, finding.state = found, _IN_DOUBT
                return
        last = contact.point
        point = placed(viewer, along(contact.point, contact.normal, -piece.radius))
        normal = turned(viewer, contact.normal)
        _record(body, query, knot, contact.distance - radii, point, normal, knots, samples)


@kernel
def _tipping_axis(frame: Placement, normal: Vector, side: int) -> Vector:
    """Return one of four axes across `normal`. They are skew to the link's, and so to its edges."""
    skew = turned(frame, (0.8, 0.5, 0.33))
    if abs(dot(skew, normal)) > 0.95:
        skew = frame.y
    axis = length_and_direction(cross(normal, skew))[1]
    return scale(cross(normal, axis) if side & 1 else axis, -1.0 if side & 2 else 1.0)


@kernel
def _corner(
    hulls: Hulls,
    others: Hulls,
    shape: Convex,
    piece: Any,
    frame: Placement,
    gap: Gap,
    axis: Vector,
    tilt: float,
) -> Gap:
    """Return the gap at the points that would be nearest if the link tipped about `axis`.

    Where two faces lie flat, these are the corners of their overlap. Each needs a barrier: with
    one alone, the link could see-saw its way in.
    """
    normal = gap.normal
    lift = max(2.0 * tilt * piece.reach - gap.distance, 0.0) + _LEAST_OFFSET
    askew = shifted(tipped(frame, gap.point, axis, tilt), scale(normal, lift))
    shape = Convex(shape.kind, shape.half_size, gap.other_vertex)
    new = separation(hulls.graph, gap.vertex, askew, others.graph, shape, normal, math.inf)
    point = placed(frame, placed_back(askew, new.point))
    corner = placed(frame, placed_back(askew, new.corner))
    distance = dot(normal, subtract(point, new.other_point))
    return Gap(
        distance, normal, point, new.other_point, corner, new.other_corner, new.vertex, shape.vertex
    )


@kernel
def _dip(h: float) -> float:
    return max(_DIP, _SHARE * h)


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
    earlier, later = work.findings[ends[0]], work.findings[ends[1]]
    length, bow = sweep(work.levers, body.turns, stretch, knots)
    h = min(earlier.h, later.h)
    floor = h - _dip(h)
    if knots.stretches[stretch].inner:
        sight = knots.places[middle_knot(knots.stretches[stretch])].range
        floor = min(max(floor, query.at_stake) if length > SPACING + 2.0 * h else floor, sight)
    floor += query.margin + bow
    if 0.5 * (earlier.distance + later.distance - length) >= floor or length + bow < _FINEST:
        return False
    if min(earlier.distance, later.distance) < floor:
        return True
    shape, covered = Convex(target.kind, target.half_size, query.other_vertex), 0.0
    for side in range(2):
        here, frame = work.findings[ends[side]], _frames(body, query, ends[1 - side], knots)[1]
        normal = load(here.normal)
        there = slab_width(body.hulls.graph, query.vertex, frame, others.graph, shape, normal)
        covered += (here.distance - floor) / max(here.distance - there + radii, 1e-12)
        if covered >= 1.0 or there - radii >= floor:
            return False
    return True


@kernel
def _record(
    body: Body,
    query: Any,
    knot: int,
    distance: float,
    point: Vector,
    normal: Vector,
    knots: Knots,
    samples: Samples,
) -> None:
    """Add a sample. `point` and `normal` are in the root frame."""
    place, poses, h = knots.places[knot], knots.poses[knot], distance - query.margin
    if knot == 0 and not (query.neighbours or query.may_touch):
        watched = h + knots.search[0].window
        if watched < samples.tally[0].watched:
            samples.tally[0].watched, query.nearest = watched, query.other
    index = add_sample(samples, query.link, query.other, place.node, place.fraction, h)
    if index < 0:
        return
    sample, jacobian = samples.records[index], samples.jacobians[index]
    sample.margin, sample.energy = query.margin, query.energy
    sample.sight = min(place.range, query.sight)
    if query.may_touch:
        sample.broken = False
    elif not query.neighbours or h < NEIGHBOURS_REPORTED_BELOW:
        sample.clearance = distance
    store(sample.point, point)
    store(sample.normal, normal)
    closing = dot(normal, load(query.velocity))
    for side in range(2 if query.other_joint >= 0 else 1):
        joint = query.other_joint if side else body.links[query.link].joint
        away = scale(normal, -1.0) if side else normal
        add_jacobian(body.joints, poses, joint, query.ancestor, point, away, jacobian)
        if query.speed > 0.0:
            velocity = carried_velocity(body.joints, body.rates, poses, joint, point)
            closing -= dot(away, velocity)
    sample.closing = closing if closing > 1e-9 else 0.0
