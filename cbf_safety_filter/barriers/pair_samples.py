"""Measure two pieces at one knot, and add their samples if they are in sight and in no doubt."""

import math
from typing import Any

from cbf_safety_filter.barriers.body import Body
from cbf_safety_filter.barriers.knots import Knots, lowest_along
from cbf_safety_filter.barriers.pair_query import (
    BURIED,
    IN_DOUBT,
    NEIGHBOURS_REPORTED_BELOW,
    SETTLED,
    Workspace,
    frames_at,
)
from cbf_safety_filter.barriers.samples import Samples, add_sample
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.convex import (
    Convex,
    Gap,
    Graph,
    highest_point,
    lowest_point,
    penetration,
    separation,
    separation_from,
)
from cbf_safety_filter.geometry.hulls import Hulls, Target, doubt
from cbf_safety_filter.geometry.placements import (
    Placement,
    placed,
    placed_back,
    shifted,
    tipped,
    turned,
    turned_back,
)
from cbf_safety_filter.geometry.recall import entry_for, recall, remember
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

FINEST = 2.5e-4  # m: the error that is put up with at a margin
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


@kernel
def examine(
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
    if finding.visit == query.visit or (is_known and finding.state == BURIED):
        return
    guess = load(finding.normal) if is_known else load(query.normal)
    sight = min(knots.places[knot].range, query.sight) + query.speed * search.lookahead
    if not query.neighbours:
        sight += search.beyond
    elif query.present and search.paths:  # a row at the present acts only through the energy
        sight = min(sight, NEIGHBOURS_REPORTED_BELOW)
    is_watched = query.present and not query.neighbours
    wanted = max(sight, samples.tally[0].watched) if is_watched else sight
    radii = piece.radius + other.radius + target.radius
    viewer, frame = frames_at(body, query, knot, knots)
    graph, shape = body.hulls.graph, Convex(target.kind, target.half_size, query.other_vertex)
    finding.search, finding.visit, finding.state = query.search, query.visit, SETTLED
    if target.kind != MESH:
        apart = _capsule_gap(body.links[query.link], frame, others.graph, shape, guess)
        if apart - target.radius - query.margin >= wanted:
            finding.distance, finding.h = apart - target.radius, sight
            store(finding.normal, guess)
            return

    limit, place = wanted + query.margin + radii, knots.places[knot]
    pieces = piece.vertex + (other.vertex << 20)
    entry = entry_for(work.memory, pieces, query.other, 8 * place.node + int(8.0 * place.fraction))
    start = recall(entry, piece, other, target.kind)
    gap, end = separation_from(start, graph, query.vertex, frame, others.graph, shape, guess, limit)
    remember(entry, end)
    final = query.buried or (piece.size == 1 and other.size == 1)
    if final and gap.distance <= 0.0:
        gap = penetration(graph, frame, others.graph, shape, gap)
    distance = gap.distance - radii
    h = distance - query.margin

    query.vertex, query.other_vertex = gap.vertex, gap.other_vertex
    store(query.normal, gap.normal)
    store(finding.normal, gap.normal)
    finding.distance, finding.h = distance, min(h, sight)
    if h >= wanted:
        return
    # Rows that came and went with the halving would make the command chatter.
    cover = finding.covered
    is_covered = cover < math.inf and h >= cover - _SLIGHT * dip(cover)
    if is_covered and (knot >= search.count or h >= query.at_stake):
        finding.h = finding.covered
        return
    share = _NEIGHBOURS_SHARE if query.neighbours else _SHARE
    error = max(FINEST, share * h)
    if is_watched and (h < samples.tally[0].watched or not search.paths):  # it may be reported
        error = min(error, FINEST + _REPORTED_SHARE * max(h - _REPORTED_EXACTLY, 0.0))
    if not final and doubt(gap, piece.excess, other.excess) > error:
        finding.state = IN_DOUBT
        return
    if distance < -_DEEP - piece.excess - other.excess and not query.buried:
        finding.state = BURIED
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
            error = max(FINEST, share * (contact.distance - radii - query.margin))
            if not final and doubt(contact, piece.excess, other.excess) > error:
                samples.tally[0].found, finding.state = found, IN_DOUBT
                return
        last = contact.point
        point = placed(viewer, along(contact.point, contact.normal, -piece.radius))
        normal = turned(viewer, contact.normal)
        _record(body, query, knot, contact.distance - radii, point, normal, knots, samples)


@kernel
def _capsule_gap(link: Any, frame: Placement, graph: Graph, shape: Convex, normal: Vector) -> float:
    """Return how far a link's capsule lies beyond a primitive along `normal`: a quick bound."""
    lowest = lowest_along(link, turned_back(frame, normal))
    highest = highest_point(graph, shape, 0, normal)[0]
    return float(dot(subtract(frame.origin, highest), normal) + lowest - link.radius)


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
def dip(h: float) -> float:
    """Return by how much a path may come nearer than its samples, where those have this h."""
    return max(_DIP, _SHARE * h)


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
