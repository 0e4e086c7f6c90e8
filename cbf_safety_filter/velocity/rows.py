"""Turn barrier samples and joint limits into the QP's rows.

At each knot of the stopping paths the barrier is

    H = h - energy / alpha_e,

with no energy term for a joint limit or between neighbours. A row says that the
next command may take only a small share of H away. H is measured on the paths of the planned stop,
which merely continue the last step's paths, so the planned stop itself meets every row whose H is
non-negative.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.barriers.barrier_set import ALLOWANCE
from cbf_safety_filter.barriers.findings import NEIGHBOURS_REPORTED_BELOW
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.velocity.commands import Commands
from cbf_safety_filter.velocity.energy import Energy, commanded_length, measured_length
from cbf_safety_filter.velocity.stopping import (
    IDEAL_END,
    LAGGING_END,
    NODES,
    StoppingPaths,
)

NOBODY = -(2**62)

SUMMARY = np.dtype(
    [
        # Set before the rows are built.
        ("decay", np.float64),  # the share of a small H that one step may take
        ("cull", np.bool_),
        # Results. Barriers are named by owner: a sample's index, or `limit_owner`.
        ("count", np.int64),
        ("least_h", np.float64),  # of an obstacle or added barrier in sight, at any knot
        ("nearest", np.int64),  # its owner
        ("clearance", np.float64),
        ("energy_barrier", np.float64),
        ("violated", np.int64),  # a barrier that is inside its margin now
        ("endangered", np.int64),  # one that the planned stop takes there, or deeper
    ],
    align=True,
)

_STEERING = 0.5  # the sine of the steepest angle at which a moving arm is led out of a margin
_FLEEING = 0.8  # the share of the arm's acceleration that one moving obstacle may ask for
_ELBOW_ROOM = 2e-6  # rad/s: opposed floors leave the solver this much more than a point
_IMMOVABLE = 1e-5  # a gradient below this is the rounding of a URDF's angles


class Rows(NamedTuple):
    """`normals @ command >= wanted`, with unit normals. `summary` holds one record.

    Attributes:
        floors: `wanted`, lowered to what hard braking achieves, so that they can be met.
        vectors: Working space.
    """

    summary: Records
    normals: Array
    wanted: Array
    floors: Array
    owners: IndexArray
    vectors: Array


class JointLimits(NamedTuple):
    """The position limits, and the distance kept from each."""

    lower: Array
    upper: Array
    margin: Array


def new_rows(size: int, samples: int, summary: Records) -> Rows:
    """Return room for the rows of so many samples, and of the joint limits."""
    room = samples + 2 * size * NODES
    return Rows(
        summary,
        np.zeros((room, size)),
        np.zeros(room),
        np.zeros(room),
        np.zeros(room, np.int64),
        np.zeros((2, size)),
    )


def limit_of(owner: int) -> tuple[int, bool]:
    """Return the joint that a negative owner stands for, and whether it is the upper limit."""
    joint, side = divmod(-1 - owner, 2)
    return joint, bool(side)


@kernel
def limit_owner(joint: int, side: int) -> int:
    return -1 - (2 * joint + side)


@pinned
@kernel
def build_rows(
    commands: Commands,
    paths: StoppingPaths,
    energy: Energy,
    limits: JointLimits,
    places: Records,
    search: Records,
    samples: Records,
    jacobians: Array,
    found: int,
    velocity: Array,
    rows: Rows,
) -> None:
    """Fill `rows` from the first `found` samples and the joint limits."""
    summary = rows.summary[0]
    summary.count, summary.cull = 0, search[0].cull
    lookahead, beyond = search[0].lookahead, search[0].beyond
    summary.clearance = summary.energy_barrier = summary.least_h = math.inf
    summary.violated = summary.endangered = NOBODY
    depth = 0.0
    for index in range(found):
        sample, jacobian = samples[index], jacobians[index]
        if index == 0 or not _same_pair(sample, samples[index - 1]):
            depth = _depth(samples, index, found)
        movable = inner(jacobian, jacobian) > _IMMOVABLE**2
        if sample.knot == 0:
            _report(summary, energy, sample, index, jacobian, velocity, movable)
        if movable and sample.h - sample.closing * lookahead < sample.sight + beyond:
            place = places[sample.knot]
            _sample_row(
                commands, paths, energy, place, lookahead, depth, sample, index, jacobian, rows
            )
    for joint in range(len(velocity)):
        for side in range(2):
            _limit_rows(commands, paths, limits, joint, side, rows)


@kernel
def _same_pair(sample: Any, other: Any) -> bool:
    return bool(
        sample.kind == other.kind and sample.link == other.link and sample.other == other.other
    )


@kernel
def _depth(samples: Records, first: int, found: int) -> float:
    """Return how far the pair whose samples begin at `first` is inside its margin now."""
    depth, index = 0.0, first
    while index < found and samples[index].knot == 0 and _same_pair(samples[index], samples[first]):
        depth = max(depth, -samples[index].h)
        index += 1
    return depth


@kernel
def _report(
    summary: Any,
    energy: Energy,
    sample: Any,
    owner: int,
    jacobian: Array,
    velocity: Array,
    movable: bool,
) -> None:
    """Take a sample of the present state into the figures that a step reports."""
    if sample.neighbours and sample.h >= NEIGHBOURS_REPORTED_BELOW:
        return
    h = sample.h + ALLOWANCE
    if not sample.neighbours:
        h -= measured_length(energy, jacobian, velocity)
    summary.energy_barrier = min(summary.energy_barrier, energy.state[0].alpha_e * h)
    summary.clearance = min(summary.clearance, sample.distance)
    if movable and sample.h < -ALLOWANCE:
        summary.violated = owner


@kernel
def _sample_row(
    commands: Commands,
    paths: StoppingPaths,
    energy: Energy,
    place: Any,
    lookahead: float,
    depth: float,
    sample: Any,
    owner: int,
    jacobian: Array,
    rows: Rows,
) -> None:
    summary, gradient, energy_gradient = rows.summary[0], rows.vectors[0], rows.vectors[1]
    node, fraction = place.node, place.fraction
    following = node + 1 if fraction > 0.0 else node
    at_end = node in (LAGGING_END, IDEAL_END)
    ahead = lookahead if at_end else min(paths.times[node], lookahead)
    # Only a pair's deepest point must go no deeper. Each held to its own, they could wedge it.
    waived = max(depth - ALLOWANCE, 0.0)
    barrier = sample.h + waived - sample.closing * ahead
    closing = sample.closing + max(-inner(jacobian, commands.drift), 0.0)
    advance = closing * commands.clock[0].elapsed if at_end else 0.0
    if sample.neighbours:
        for j in range(len(jacobian)):
            energy_gradient[j] = 0.0
    else:
        if sample.h < summary.least_h:
            summary.least_h, summary.nearest = sample.h, owner
        barrier -= commanded_length(energy, commands, jacobian, energy_gradient)

    if barrier - waived < -depth - ALLOWANCE and sample.closing == 0.0:
        summary.endangered = owner
    barrier -= _unequal_lags(paths, node, following, fraction, jacobian)

    allowed = summary.decay * barrier
    if barrier > 0.0:  # the share grows to all of it at the edge of sight
        allowed = barrier * min(summary.decay / max(1.0 - barrier / sample.sight, 1e-9), 1.0)
    # The energy was taken at the last command, so the planned stop already earns some of it back.
    credit = most_taken = 0.0
    for j in range(len(jacobian)):
        gradient[j] = -energy_gradient[j]
        credit += energy_gradient[j] * (commands.previous[j] - commands.braking[j])
        most_taken += abs(jacobian[j]) * paths.leeway[j]
        most_taken += abs(energy_gradient[j]) * commands.freedom[j]
    if summary.cull and allowed > advance + max(most_taken - credit, 0.0):
        return
    for i in range(len(jacobian)):
        if jacobian[i] != 0.0:
            for j in range(len(jacobian)):
                near, far = paths.sensitivities[node, i, j], paths.sensitivities[following, i, j]
                gradient[j] += jacobian[i] * (near + fraction * (far - near))
    if barrier < 0.0:
        allowed *= (1.0 - fraction) * _weight(paths, node) + fraction * _weight(paths, following)
    _add_row(commands, barrier, allowed, credit, advance, ALLOWANCE, owner, rows)


@kernel
def _unequal_lags(
    paths: StoppingPaths, node: int, following: int, fraction: float, jacobian: Array
) -> float:
    """Return how much nearer than on either path a link comes if only some joints lag.

    Sliding along a wall, some joints carry a link towards it and others away. In a stop, the worst
    case is that the former overrun and the latter do not.
    """
    towards = away = 0.0
    for i in range(len(jacobian)):
        near, far = paths.overruns[node, i], paths.overruns[following, i]
        gain = jacobian[i] * (near + fraction * (far - near))
        towards, away = towards + max(-gain, 0.0), away + max(gain, 0.0)
    return min(towards, away)


@kernel
def _limit_rows(
    commands: Commands, paths: StoppingPaths, limits: JointLimits, joint: int, side: int, rows: Rows
) -> None:
    summary, gradient, margin = rows.summary[0], rows.vectors[0], limits.margin[joint]
    sign, limit = (-1.0, limits.upper[joint]) if side else (1.0, limits.lower[joint])
    if math.isinf(limit):
        return
    owner = limit_owner(joint, side)
    inside = sign * (paths.positions[0, joint] - limit)
    if inside < 0.0:
        summary.violated = owner
    drift = max(-sign * commands.drift[joint], 0.0) * commands.clock[0].elapsed
    for node in range(1, NODES):
        barrier = sign * (paths.positions[node, joint] - limit) - margin
        if barrier < min(inside - margin, 0.0) - 0.5 * margin:
            summary.endangered = owner
        allowed = summary.decay * barrier
        advance = drift if node in (LAGGING_END, IDEAL_END) else 0.0
        if summary.cull and paths.leeway[joint] + advance < allowed:
            continue
        for j in range(len(gradient)):
            gradient[j] = sign * paths.sensitivities[node, joint, j]
        if barrier < 0.0:
            allowed *= _weight(paths, node)
        _add_row(commands, barrier, allowed, 0.0, advance, 0.5 * margin, owner, rows)


@kernel
def _weight(paths: StoppingPaths, node: int) -> float:
    """Return how much the next command moves a node, compared with the end of the path."""
    here = at_end = 0.0
    for i in range(len(paths.velocity)):
        here += paths.sensitivities[node, i, i]
        at_end += paths.sensitivities[IDEAL_END, i, i]
    return min(max(here / at_end, 0.0), 1.0)


@kernel
def _add_row(
    commands: Commands,
    barrier: float,
    allowed: float,
    credit: float,
    advance: float,
    tolerance: float,
    owner: int,
    rows: Rows,
) -> None:
    """Add `credit + gradient @ (command - braking) >= advance - allowed`, the gain in H.

    `advance` is what a moving obstacle or a sinking arm takes. A demand to gain is cut to what is
    sensible to ask: nothing else sets a resting arm in motion.
    """
    summary, gradient = rows.summary[0], rows.vectors[0]
    length = math.sqrt(inner(gradient, gradient))
    if length < 1e-12:
        return
    # The gains of some commands: the worst and best within the limits, the last, hard braking.
    worst = best = coasting = braking = credit
    at_braking = slowing = 0.0
    for j in range(len(gradient)):
        planned = commands.braking[j]
        low = gradient[j] * (commands.lower[j] - commands.sag[j] - planned)
        high = gradient[j] * (commands.upper[j] - commands.sag[j] - planned)
        worst += min(low, high)
        best += max(low, high)
        coasting += gradient[j] * (commands.previous[j] - planned)
        braking += gradient[j] * (commands.hard_braking[j] - planned)
        at_braking += gradient[j] * (planned + commands.sag[j])
        slowing += (commands.previous[j] - planned) ** 2

    demand = advance - allowed
    if demand > 0.0:
        steering = _STEERING * length * math.sqrt(slowing)
        fleeing = coasting + _FLEEING * (best - coasting) if advance > 0.0 else 0.0
        demand = max(min(demand, max(steering, fleeing)), min(-barrier - tolerance, braking))
    if summary.cull and worst > demand:
        return
    index = summary.count
    summary.count += 1
    for j in range(len(gradient)):
        rows.normals[index, j] = gradient[j] / length
    rows.wanted[index] = (demand - credit + at_braking) / length
    rows.floors[index] = (min(demand, braking) - credit + at_braking) / length - _ELBOW_ROOM
    rows.owners[index] = owner
