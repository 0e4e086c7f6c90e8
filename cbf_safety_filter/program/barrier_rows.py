"""Turn samples into the program's rows, and into the figures that a step reports.

Barriers are measured on the paths of the planned stop, which merely continue the last step's paths.
So the planned stop itself meets every row whose barrier H is non-negative.
"""

import math
from typing import Any

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.samples import Samples, is_present
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.prediction import Choices, Motion, Paths, Prediction
from cbf_safety_filter.program.energy import Energy, contact_speed, expected_energy, measured_energy
from cbf_safety_filter.program.rows import NOBODY, Rows, add_load_rows, add_row, gain_over_braking
from cbf_safety_filter.program.waivers import age_waivers, same_pair, waived_depth

_IMMOVABLE = 1e-5  # a gradient below this is the rounding of a URDF's angles
_NEARBY = 0.005  # m: how far along a path a sample's gradient is trusted
_EARLY_WEIGHT = 0.05  # of the node that stands for the start of a stop
_SHORT_LEVER = 0.02  # m/rad: where joints move a pair less, a retreat is of little use
_STEERING = 0.5  # how much harder than planned the joints that move a pair brake to regain H
_FLEEING = 0.8  # the share of the arm's acceleration that one moving obstacle may ask for


@pinned
@kernel
def build_rows(
    prediction: Prediction,
    energy: Energy,
    decay: float,
    search: Records,
    samples: Samples,
    rows: Rows,
) -> tuple[int, float, int, float, float, int, int]:
    """Write the rows of the samples, then those of the load limits. Return `rows.summary`."""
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
            continue
        # A pair near its margin gets a further row for each path, from its present gradient.
        h, node = sample.h, sample.node
        is_near = is_present(sample) and not sample.restored and h < _NEARBY
        for path in range(-1, len(prediction.paths.starts) - 1 if is_near else 0):
            if path >= 0:
                sample.node, change = _early_node(prediction.paths, path, jacobian)
                sample.h = h + change
            if path < 0 or sample.node:
                _barrier_row(
                    prediction,
                    energy,
                    decay,
                    search[0],
                    depth,
                    waived,
                    sample,
                    index,
                    jacobian,
                    rows,
                )
        sample.h, sample.node = h, node
    add_load_rows(prediction.choices, rows)
    return (
        *(summary.count, summary.least_h, summary.nearest, summary.clearance),
        *(summary.energy_barrier, summary.broken, summary.endangered),
    )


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
def _early_node(paths: Paths, path: int, jacobian: Array) -> tuple[int, float]:
    """Return a nearby node early in a path's stop, or 0, and how h changes on the way there.

    A path that leaves the margin has no knot near its start. Yet the next command can bend that
    start inwards, when a joint that speeds up drags those that carry the link.
    """
    for node in range(paths.starts[path], paths.starts[path + 1] - 1):
        if node and paths.nodes[node].weight >= _EARLY_WEIGHT:
            change = travel = 0.0
            for i in range(len(jacobian)):
                part = jacobian[i] * (paths.positions[node, i] - paths.positions[0, i])
                change, travel = change + part, travel + abs(part)
            return node if travel < _NEARBY else 0, change
    return 0, 0.0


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
    timing, choices = prediction.timing, prediction.choices
    paths, motion = prediction.paths, prediction.motion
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
    excess = -depth - sample.tolerance - barrier if sample.closing == 0.0 else 0.0
    if excess > 0.0 and excess > _noise(motion, jacobian) * timing[0].reaction:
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
    for side in range(2 if sample.fraction > 0.0 else 1):
        at, share = sample.node + side, sample.fraction if side else 1.0 - sample.fraction
        for i in range(len(jacobian)):
            part = share * jacobian[i]
            credit += part * paths.drifts[at, i]
            for j in range(len(rows.gradient)):
                rows.gradient[j] += part * paths.sensitivities[at, i, j]
    weight = node.weight + sample.fraction * (following.weight - node.weight)
    demand = advance - (allowed * weight if barrier < 0.0 else allowed)
    if demand > 0.0:
        lever = inner(jacobian, jacobian)
        use = lever / (lever + _SHORT_LEVER**2)
        retreat = timing[0].retreat * timing[0].elapsed * weight * math.sqrt(lever) * use
        sensible = max(_sensible_gain(choices, rows.gradient, credit, advance > 0.0), retreat)
        braking = credit + gain_over_braking(choices, rows.gradient, choices.hard_braking)
        demand = max(min(demand, sensible), min(-barrier - sample.tolerance, braking))
    add_row(choices, demand - credit, search.cull, owner, rows)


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
    timing, choices = prediction.timing, prediction.choices
    paths, motion = prediction.paths, prediction.motion
    alpha = decay / timing[0].elapsed
    fastest = contact_speed(energy, jacobian, max(sample.h, 0.0), sample.energy, alpha)
    # A servo lags as it slows, so what the link exceeds the bound by is taken off the command.
    fastest = min(fastest, max(2.0 * fastest + inner(jacobian, motion.measured), 0.0))
    velocity = motion.expected[paths.nodes[sample.node].path]
    braking = inner(jacobian, velocity) - inner(jacobian, motion.slowing)
    for j in range(len(rows.gradient)):
        rows.gradient[j] = inner(jacobian, motion.response[:, j])
    add_row(choices, min(-fastest - braking, 0.0), True, owner, rows)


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
    coasting = credit + gain_over_braking(choices, gradient, choices.previous)
    return max(steering, coasting + _FLEEING * (best - coasting))


@kernel
def _report(energy: Energy, motion: Motion, sample: Any, jacobian: Array, summary: Any) -> None:
    if sample.clearance < math.inf:
        barrier = sample.h + sample.tolerance
        if sample.energy < math.inf:
            barrier -= measured_energy(energy, jacobian, motion)
        summary.energy_barrier = min(summary.energy_barrier, energy.terms[0].alpha_e * barrier)
        summary.clearance = min(summary.clearance, sample.clearance)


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
