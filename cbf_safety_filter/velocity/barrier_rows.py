"""Turn the samples of a search into rows, and into the figures that a step reports.

At each knot of the stopping paths the barrier is H = h - energy / alpha_e, with no energy term
between neighbours. A row says that the next command may take only a small share of H away.
"""

import math
from typing import Any

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.barrier_set import ALLOWANCE
from cbf_safety_filter.barriers.findings import NEIGHBOURS_REPORTED_BELOW
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.velocity.commands import Commands
from cbf_safety_filter.velocity.energy import Energy, commanded_length, measured_length
from cbf_safety_filter.velocity.limit_rows import JointLimits, add_limit_rows
from cbf_safety_filter.velocity.rows import NOBODY, Rows, add_row, weight
from cbf_safety_filter.velocity.stopping import (
    IDEAL_END,
    LAGGING_END,
    StoppingPaths,
)

_IMMOVABLE = 1e-5  # a gradient below this is the rounding of a URDF's angles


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
            add_limit_rows(commands, paths, limits, joint, side, rows)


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
        allowed *= (1.0 - fraction) * weight(paths, node) + fraction * weight(paths, following)
    add_row(commands, barrier, allowed, credit, advance, ALLOWANCE, owner, rows)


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
