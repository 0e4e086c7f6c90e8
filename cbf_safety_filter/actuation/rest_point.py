"""Predict the stop of an effort command.

Braking as ddq = -dq / tau follows the straight line from q to the rest point r = q + tau dq, and
leaves r where it is. Under any other acceleration r moves at dq + tau ddq. The commanded joints'
part of that velocity is the rate, so a barrier on r has relative degree one, also at rest.
"""

from typing import NamedTuple

import numpy as np

from cbf_safety_filter.actuation.forecast import Forecasts
from cbf_safety_filter.actuation.interface import State
from cbf_safety_filter.actuation.tuning import Tuning
from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import by_reference, kernel, pinned
from cbf_safety_filter.geometry.matrices import copy, inner, invert
from cbf_safety_filter.prediction import Choices, Paths, Prediction, measure_leeway

_SPEED_SHARE = 0.95  # of a speed limit; the rest is for what the prediction misses
_RECOVERY_SPEED = 0.2  # rad/s or m/s, at which a broken barrier is restored
_FASTEST_RATE = 1e3  # stands in for a missing limit
_LEAST_WEIGHT = 1e-6  # on braking the commanded joints, beside halting the passive ones
_SWEEPS = 40
_DETOUR = 0.5  # of a speed limit: how far a rate may lie beyond the wish, the last rate and braking


@by_reference
class Midway(NamedTuple):
    """The mean of the forecasts, which ties a rate x to the effort u = loads @ x + offset.

    Attributes:
        rest, slopes: The rest point's velocity is rest + slopes @ x, for all n joints.
        slowest, fastest: The bounds that the speed limits put on that velocity.
        halted: (n,), 1 for a passive joint that the planned stop halts, else 0.
        effort, normal: Working space.
    """

    position: Array
    velocity: Array
    drift: Array
    mobility: Array
    offset: Array
    rest: Array
    slopes: Array
    slowest: Array
    fastest: Array
    speed_limit: Array
    halted: Array
    effort: Array
    normal: Array


def new_midway(m: int, speed_limit: Array) -> Midway:
    """Return room for the joints of `speed_limit`, of which `m` are commanded."""
    n = len(speed_limit)
    return Midway(
        *(*np.zeros((3, n)), np.zeros((n, n)), np.zeros(m), np.zeros(n), np.zeros((n, m))),
        *(*np.zeros((2, n)), speed_limit, np.zeros(n), np.zeros(m), np.zeros((m, m))),
    )


@pinned
@kernel
def predict_rest(
    state: State,
    tuning: Tuning,
    clock: Records,
    inertia: Array,
    forecasts: Forecasts,
    midway: Midway,
    prediction: Prediction,
) -> None:
    """Write `midway` and `prediction`: one straight path for each forecast."""
    timing, choices = prediction.timing, prediction.choices
    paths, motion = prediction.paths, prediction.motion
    elapsed, m = clock[0].elapsed, len(choices.braking)
    _tie_effort_to_rate(tuning, forecasts, midway, choices)
    _planned_stop(midway, choices.braking)
    _hard_braking(forecasts.limit, midway, choices)
    _bounds(tuning, forecasts, midway, choices)
    for k in range(len(forecasts.delays)):
        _lay_path(k, tuning, max(elapsed, clock[0].period), forecasts, midway, choices, paths)
        copy(motion.expected[k], forecasts.velocities[k])

    timing[0].elapsed, timing[0].fastest_decay = elapsed, tuning.bandwidth
    timing[0].reaction, timing[0].retreat = tuning.braking_time, _RECOVERY_SPEED
    timing[0].lookahead = forecasts.delays[-1] + tuning.braking_time
    share = elapsed / tuning.response_time
    for i in range(len(state.position)):
        copy(motion.inertia[i], inertia[i])
        motion.measured[i], motion.error[i] = state.velocity[i], state.velocity_error[i]
        braking = midway.rest[i] + inner(midway.slopes[i], choices.braking)
        motion.slowing[i] = share * (midway.velocity[i] - braking)
        for j in range(m):
            motion.response[i, j] = share * midway.slopes[i, j]


@pinned
@kernel
def rate_for(effort: Array, response_time: float, midway: Midway, rate: Array) -> None:
    """Write the rate of an effort. An absurd one is shortened, so that the solver can take it."""
    longest = _FASTEST_RATE
    for i in range(len(rate)):
        acceleration = midway.drift[i] + inner(effort, midway.mobility[i])
        rate[i] = midway.velocity[i] + response_time * acceleration
        longest = max(longest, abs(rate[i]) / 10.0)
    for i in range(len(rate)):
        rate[i] *= _FASTEST_RATE / longest


@pinned
@kernel
def narrow_bounds(wish: Array, speed_limit: Array, choices: Choices, paths: Paths) -> None:
    """Keep the rate near those that matter: at full efforts, everything would be in sight."""
    for j in range(len(wish)):
        known = wish[j], choices.previous[j], choices.hard_braking[j]
        choices.lower[j] = max(choices.lower[j], min(known) - _DETOUR * speed_limit[j])
        choices.upper[j] = min(choices.upper[j], max(known) + _DETOUR * speed_limit[j])
    measure_leeway(choices, paths)


@kernel
def _tie_effort_to_rate(tuning: Tuning, at: Forecasts, midway: Midway, choices: Choices) -> None:
    n, m, time = len(midway.position), len(midway.offset), tuning.response_time
    for i in range(n):
        midway.position[i] = 0.5 * (at.positions[0, i] + at.positions[-1, i])
        midway.velocity[i] = 0.5 * (at.velocities[0, i] + at.velocities[-1, i])
        midway.drift[i] = 0.5 * (at.drifts[0, i] + at.drifts[-1, i])
        for j in range(n):
            midway.mobility[i, j] = 0.5 * (at.mobilities[0, i, j] + at.mobilities[-1, i, j])
    for i in range(m):
        copy(midway.normal[i], midway.mobility[i])
    invert(midway.normal)
    for i in range(m):
        choices.previous[i], midway.offset[i] = midway.velocity[i], 0.0
        for j in range(m):
            choices.loads[i, j] = midway.normal[i, j] / time
            midway.offset[i] -= choices.loads[i, j] * (midway.velocity[j] + time * midway.drift[j])
    for i in range(n):
        acceleration = midway.drift[i] + inner(midway.offset, midway.mobility[i])
        midway.rest[i] = midway.velocity[i] + time * acceleration
        for j in range(m):
            midway.slopes[i, j] = inner(midway.normal[j], midway.mobility[i])


@kernel
def _planned_stop(midway: Midway, rate: Array) -> None:
    """Write x_b: by least squares it halts the `halted` joints' rest point, or else the others'."""
    m, normal, pull = len(rate), midway.normal, midway.effort
    for j in range(m):
        pull[j] = 0.0
        for k in range(m):
            normal[j, k] = _LEAST_WEIGHT if j == k else 0.0
        for i in range(m, len(midway.rest)):
            pull[j] -= midway.halted[i] * midway.slopes[i, j] * midway.rest[i]
            for k in range(m):
                normal[j, k] += midway.halted[i] * midway.slopes[i, j] * midway.slopes[i, k]
    invert(normal)
    for j in range(m):
        rate[j] = inner(normal[j], pull)


@kernel
def _hard_braking(limit: Array, midway: Midway, choices: Choices) -> None:
    """Write the rate nearest to x_b within the effort limits, by projected Gauss-Seidel."""
    rate, effort, m = choices.hard_braking, midway.effort, len(limit)
    copy(rate, choices.braking)
    for j in range(m):
        effort[j] = inner(choices.loads[j], rate) + midway.offset[j]
    scale = inner(choices.loads[0], midway.mobility[0, :m])  # 1 / response time
    for _ in range(_SWEEPS):
        changed = False
        for j in range(m):
            free = effort[j] - scale * (rate[j] - choices.braking[j]) / midway.mobility[j, j]
            change = min(max(free, -limit[j]), limit[j]) - effort[j]
            changed |= change != 0.0
            effort[j] += change
            for i in range(m):
                rate[i] += midway.mobility[i, j] * change / scale
        if not changed:
            return


@kernel
def _bounds(tuning: Tuning, at: Forecasts, midway: Midway, choices: Choices) -> None:
    """Let each speed approach its limit no faster than the loop's bandwidth."""
    m, time = len(at.limit), tuning.response_time
    for i in range(len(midway.position)):
        speed, limit = midway.velocity[i], _SPEED_SHARE * midway.speed_limit[i]
        spread = 0.5 * abs(at.velocities[0, i] - at.velocities[-1, i])
        midway.slowest[i] = speed - time * tuning.bandwidth * (limit + speed - spread)
        midway.fastest[i] = speed + time * tuning.bandwidth * (limit - speed - spread)
        if i >= m:
            copy(choices.loads[i], midway.slopes[i])
            choices.least_load[i] = midway.slowest[i] - midway.rest[i]
            choices.most_load[i] = midway.fastest[i] - midway.rest[i]
            continue
        choices.least_load[i] = -at.limit[i] - midway.offset[i]
        choices.most_load[i] = at.limit[i] - midway.offset[i]
        coasting, reach = speed + time * midway.drift[i], 0.0
        for j in range(m):
            reach += time * abs(midway.mobility[i, j]) * min(at.limit[j], 1e20)
        reach, braking = min(reach, _FASTEST_RATE), choices.hard_braking[i]
        choices.lower[i] = min(max(midway.slowest[i], coasting - reach), braking)
        choices.upper[i] = max(min(midway.fastest[i], coasting + reach), braking)


@kernel
def _lay_path(
    k: int,
    tuning: Tuning,
    hold: float,
    at: Forecasts,
    midway: Midway,
    choices: Choices,
    paths: Paths,
) -> None:
    start, end, m, time = 2 * k, 2 * k + 1, len(at.limit), tuning.response_time
    paths.nodes[start].time, paths.nodes[end].weight = at.delays[k], 1.0
    paths.nodes[end].time = at.delays[k] + tuning.braking_time
    for j in range(m):
        midway.effort[j] = inner(choices.loads[j], choices.braking) + midway.offset[j]
    for i in range(len(midway.position)):
        position, velocity, mobility = at.positions[k, i], at.velocities[k, i], at.mobilities[k, i]
        paths.positions[start, i] = position
        paths.positions[end, i] = position + tuning.braking_time * velocity
        # No stop is sure to carry a passive joint along its path, so its start counts as moving.
        # That makes the row of a band at present Theorem 4's.
        paths.drifts[start, i] = hold * velocity if i >= m else 0.0
        acceleration = at.drifts[k, i] + inner(midway.effort, mobility)
        paths.drifts[end, i] = hold * (velocity + time * acceleration)
        for j in range(m):
            paths.sensitivities[end, i, j] = hold * time * inner(choices.loads[j], mobility)
