"""Turn samples into the program's rows, and into the figures that a step reports.

Barriers are measured on the paths of the planned stop, which merely continue the last step's paths.
So the planned stop itself meets every row whose barrier H is non-negative.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, IndexArray, Records
from cbf_safety_filter.barriers.samples import Samples, is_present
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.matrices import copy, inner
from cbf_safety_filter.prediction import Choices, Motion, Paths, Prediction
from cbf_safety_filter.program.energy import Energy, contact_speed, expected_energy, measured_energy
from cbf_safety_filter.program.waivers import age_waivers, new_waivers, same_pair, waived_depth

NOBODY = -(2**62)
"""A row's owner is a sample's index, or -1 - i for the load limit i, or this."""

_SUMMARY = np.dtype(
    [
        ("count", np.int64),  # of rows
        ("least_h", np.float64),  # of a barrier in sight that has an energy term
        ("nearest", np.int64),  # its owner
        ("clearance", np.float64),
        ("energy_barrier", np.float64),
        ("broken", np.int64),  # the owner of a barrier that is inside its margin now
        ("endangered", np.int64),  # of one that the planned stop takes there, or deeper
    ],
    align=True,
)

_IMMOVABLE = 1e-5  # a gradient below this is the rounding of a URDF's angles
_SHORT_LEVER = 0.02  # m/rad: where joints move a pair less, a retreat is of little use
_STEERING = 0.5  # how much harder than planned the joints that move a pair brake to regain H
_FLEEING = 0.8  # the share of the arm's acceleration that one moving obstacle may ask for
_ELBOW_ROOM = 2e-6  # rad/s: opposed floors leave the solver this much more than a point


class Rows(NamedTuple):
    """`normals @ rate >= wanted`, with unit normals. `summary` holds one record.

    Attributes:
        floors: `wanted`, lowered to what hard braking achieves, so that they can be met.
        waivers: Kept from step to step.
        gradient: Of the barrier in hand by the rate. Working space.
    """

    summary: Records
    normals: Array
    wanted: Array
    floors: Array
    owners: IndexArray
    waivers: Records
    gradient: Array


def new_rows(size: int, room: int) -> Rows:
    """Return `room` for the rows on `size` rates."""
    summary, owners = np.zeros(1, _SUMMARY), np.zeros(room, np.int64)
    normals, (wanted, floors) = np.zeros((room, size)), np.zeros((2, room))
    return Rows(summary, normals, wanted, floors, owners, new_waivers(), np.zeros(size))


@pinned
@kernel
def build_rows(
    prediction: Prediction,
    energy: Energy,
    decay: float,
    search: Records,
    samples: Samples,
    rows: Rows,
) -> None:
    """Write the rows of the samples, then those of the load limits."""
    summary, records, found = rows.summary[0], samples.records, samples.tally[0].found
    summary.count, summary.broken, summary.endangered = 0, NOBODY, NOBODY
    summary.clearance = summary.energy_barrier = summary.least_h = math.inf
    age_waivers(rows.waivers)
    depth = waived = 0.0
    for index in range(found):
        sample, jacobian = records[index], samples.jacobians[index]
        if index == 0 or not same_pair(sample, records[index - 1]):
            depth = _depth(records, index, found)
            waived = waived_depth(sample, depth, rows.waivers)
        movable = inner(jacobian, jacobian) > _IMMOVABLE**2
        if is_present(sample):
            _report(energy, prediction.motion, sample, jacobian, summary)
            if movable and sample.broken:
                summary.broken = index
        in_sight = sample.h - sample.closing * search[0].lookahead < sample.sight + search[0].beyond
        if not (movable and in_sight):
            continue
        if 0.0 < sample.energy < math.inf:
            _contact_row(prediction, energy, decay, sample, index, jacobian, rows)
        else:
            _barrier_row(
                prediction, energy, decay, search[0], depth, waived, sample, index, jacobian, rows
            )
    _load_rows(prediction.choices, rows)


@kernel
def allowed_fall(barrier: float, decay: float, sight: float) -> float:
    """Return gamma H, what a step may take. Gamma grows from `decay` to 1 at the edge of sight."""
    if barrier <= 0.0:
        return decay * barrier
    return barrier * min(decay / max(1.0 - barrier / sight, 1e-9), 1.0)


@kernel
def unequal_lags(paths: Paths, sample: Any, jacobian: Array) -> float:
    """Return how much nearer than on any path a link comes if only some joints lag.

    Sliding along a wall, some joints carry a link towards it and others away. In a stop, the worst
    case is that the former overrun and the latter do not.
    """
    towards = away = 0.0
    for i in range(len(jacobian)):
        gain = jacobian[i] * _between(paths.overruns[:, i], sample)
        towards, away = towards + max(-gain, 0.0), away + max(gain, 0.0)
    return min(towards, away)


@kernel
def _barrier_row(
    prediction: Prediction,
    energy: Energy,
    decay: float,
    search: Any,
    depth: float,
    waived: float,
    sample: Any,
    owner: int,
    jacobian: Array,
    rows: Rows,
) -> None:
    """Add H(x) >= (1 - gamma) H for H = h - E / alpha_e. The pair is `depth` inside its margin."""
    timing, choices, paths, motion = prediction
    summary, node = rows.summary[0], paths.nodes[sample.node]
    following = paths.nodes[sample.node + 1] if sample.fraction > 0.0 else node
    ahead = search.lookahead if node.final else min(node.time, search.lookahead)
    barrier = sample.h + following.slack * max(sample.margin - waived, 0.0)
    barrier -= sample.closing * ahead
    slope = 0.0
    if sample.energy < math.inf:
        if sample.h < summary.least_h:
            summary.least_h, summary.nearest = sample.h, owner
        length, slope = expected_energy(energy, jacobian, motion.expected[node.path])
        barrier -= length
    noise = _noise(motion, jacobian) * timing[0].reaction
    if barrier < -depth - sample.tolerance - noise and sample.closing == 0.0:
        summary.endangered = owner
    # Only a pair's deepest point must go no deeper. Each held to its own, they could wedge it.
    barrier += waived - unequal_lags(paths, sample, jacobian)

    allowed = allowed_fall(barrier, decay, sample.sight)
    closing = sample.closing + max(-inner(jacobian, motion.sinking), 0.0)
    advance = closing * timing[0].elapsed if node.final else 0.0
    # The energy was taken before the next command, so the planned stop earns some of it back.
    credit, most_taken = slope * inner(jacobian, motion.slowing), 0.0
    for j in range(len(rows.gradient)):
        rows.gradient[j] = -slope * inner(jacobian, motion.response[:, j]) if slope else 0.0
        most_taken += abs(rows.gradient[j]) * choices.freedom[j]
    for i in range(len(jacobian)):
        most_taken += abs(jacobian[i]) * paths.leeway[i]
    if search.cull and allowed > advance + max(most_taken - credit, 0.0):
        return
    for i in range(len(jacobian)):
        if jacobian[i] != 0.0:
            credit += jacobian[i] * _between(paths.drifts[:, i], sample)
            for j in range(len(rows.gradient)):
                rows.gradient[j] += jacobian[i] * _between(paths.sensitivities[:, i, j], sample)
    weight = node.weight + sample.fraction * (following.weight - node.weight)
    demand = advance - (allowed * weight if barrier < 0.0 else allowed)
    if demand > 0.0:
        lever = inner(jacobian, jacobian)
        use = lever / (lever + _SHORT_LEVER**2)
        retreat = timing[0].retreat * timing[0].elapsed * weight * math.sqrt(lever) * use
        sensible = max(_sensible_gain(choices, rows.gradient, credit, advance > 0.0), retreat)
        braking = credit + _gain(choices, rows.gradient, choices.hard_braking)
        demand = max(min(demand, sensible), min(-barrier - sample.tolerance, braking))
    _add_row(choices, demand - credit, search.cull, owner, rows)


@kernel
def _contact_row(
    prediction: Prediction,
    energy: Energy,
    decay: float,
    sample: Any,
    owner: int,
    jacobian: Array,
    rows: Rows,
) -> None:
    """Bound the approach of a link that may touch, so that alpha_e h + E_allowed - E >= 0.

    That is solved for the speed, as a falling share of H would let the link only creep up. What
    exceeds the bound is braked as planned, which leaves h at the end of the path as it is.
    """
    timing, choices, paths, motion = prediction
    alpha = decay / timing[0].elapsed
    fastest = contact_speed(energy, jacobian, max(sample.h, 0.0), sample.energy, alpha)
    # A servo lags as it slows, so what the link exceeds the bound by is taken off the command.
    fastest = min(fastest, max(2.0 * fastest + inner(jacobian, motion.measured), 0.0))
    velocity = motion.expected[paths.nodes[sample.node].path]
    braking = inner(jacobian, velocity) - inner(jacobian, motion.slowing)
    for j in range(len(rows.gradient)):
        rows.gradient[j] = inner(jacobian, motion.response[:, j])
    _add_row(choices, min(-fastest - braking, 0.0), True, owner, rows)


@kernel
def _sensible_gain(choices: Choices, gradient: Array, credit: float, fleeing: bool) -> float:
    """Return the most that a barrier may ask to gain: only what moves sets a resting arm going."""
    best, steering = credit, 0.0
    for j in range(len(gradient)):
        bound = choices.upper[j] if gradient[j] > 0.0 else choices.lower[j]
        best += gradient[j] * (bound - choices.braking[j])
        steering += _STEERING * abs(gradient[j] * (choices.previous[j] - choices.braking[j]))
    if not fleeing:
        return steering
    coasting = credit + _gain(choices, gradient, choices.previous)
    return max(steering, coasting + _FLEEING * (best - coasting))


@kernel
def _load_rows(choices: Choices, rows: Rows) -> None:
    """Add the load limits, widened where need be to let hard braking through."""
    for i in range(len(choices.loads)):
        for sign, limit in ((1.0, choices.least_load[i]), (-1.0, choices.most_load[i])):
            if math.isfinite(limit):
                copy(rows.gradient, choices.loads[i])
                for j in range(len(rows.gradient)):
                    rows.gradient[j] *= sign
                least = min(sign * limit, inner(rows.gradient, choices.hard_braking))
                _add_row(choices, least - inner(rows.gradient, choices.braking), True, -1 - i, rows)


@kernel
def _add_row(choices: Choices, least: float, cull: bool, owner: int, rows: Rows) -> None:
    """Add `gradient @ (rate - braking) >= least`, unless every rate within the bounds meets it."""
    gradient, summary = rows.gradient, rows.summary[0]
    length, worst = math.sqrt(inner(gradient, gradient)), 0.0
    for j in range(len(gradient)):
        bound = choices.lower[j] if gradient[j] > 0.0 else choices.upper[j]
        worst += gradient[j] * (bound - choices.braking[j])
    if length < 1e-12 or (cull and worst > least):
        return
    index, at_braking = summary.count, inner(gradient, choices.braking)
    summary.count += 1
    for j in range(len(gradient)):
        rows.normals[index, j] = gradient[j] / length
    floor = min(least, _gain(choices, gradient, choices.hard_braking))
    rows.wanted[index] = (least + at_braking) / length
    rows.floors[index] = (floor + at_braking) / length - _ELBOW_ROOM
    rows.owners[index] = owner


@kernel
def _report(energy: Energy, motion: Motion, sample: Any, jacobian: Array, summary: Any) -> None:
    if sample.clearance < math.inf:
        barrier = sample.h + sample.tolerance
        if sample.energy < math.inf:
            barrier -= measured_energy(energy, jacobian, motion)
        summary.energy_barrier = min(summary.energy_barrier, energy.terms[0].alpha_e * barrier)
        summary.clearance = min(summary.clearance, sample.clearance)


@kernel
def _gain(choices: Choices, gradient: Array, rate: Array) -> float:
    total = 0.0
    for j in range(len(gradient)):
        total += gradient[j] * (rate[j] - choices.braking[j])
    return total


@kernel
def _noise(motion: Motion, jacobian: Array) -> float:
    total = 0.0
    for i in range(len(jacobian)):
        total += abs(jacobian[i]) * motion.error[i]
    return total


@kernel
def _between(at_nodes: Array, sample: Any) -> float:
    value: float = at_nodes[sample.node]
    if sample.fraction > 0.0:
        value += sample.fraction * (at_nodes[sample.node + 1] - value)
    return value


@kernel
def _depth(samples: Records, first: int, found: int) -> float:
    """Return how far the pair whose samples begin at `first` is inside its margin now."""
    depth, index = 0.0, first
    while (
        index < found and is_present(samples[index]) and same_pair(samples[index], samples[first])
    ):
        depth = max(depth, -samples[index].h)
        index += 1
    return depth
