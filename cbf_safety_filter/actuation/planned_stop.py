"""The planned stop of a velocity command: a ramp to zero that keeps its direction."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.actuation.commands import Limits
from cbf_safety_filter.actuation.dynamics import Dynamics, inverse_dynamics, place
from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.prediction import Choices

PLANNED_BRAKING = 0.7
"""The share of each limit that a stop is planned with. The rest absorbs errors."""

LEAST_RESERVE = 0.05
"""The share of an effort limit that is counted on, even where the arm's weight leaves none."""

_EFFORT_SPACING = 0.2  # rad or m, between the poses at which the efforts are checked
_LEAST_STRIDE = 0.01
_MOST_POSES = 16

_RAMP = np.dtype(
    [
        ("hold", np.float64),  # how long the next command is expected to stand
        ("stop_time", np.float64),  # T, from x_b
        ("takeover", np.float64),  # how long a last command may stand before the stop begins
        ("by_motors", np.float64),  # T if there were no acceleration limit
    ],
    align=True,
)


@by_reference
class Ramp(NamedTuple):
    """The planned stop. `times` holds one record.

    Attributes:
        joint_times: The time that each joint needs to stop at its full limit.
        slopes: Where effort sets that time, its derivative by the joint's momentum; else zero.
        gradient: Of T by the rate.
        pose: Working space.
    """

    times: Records
    joint_times: Array
    slopes: Array
    gradient: Array
    pose: Array


def new_ramp(size: int, takeover: float) -> Ramp:
    """Return room for the stop of `size` joints."""
    times = np.zeros(1, _RAMP)
    times["takeover"] = takeover
    return Ramp(times, *np.zeros((4, size)))


@kernel
def acceleration_times(limits: Limits, rate: Array, ramp: Ramp) -> None:
    """Write the time in which each joint stops at its acceleration limit."""
    ramp.times[0].by_motors = 0.0
    for i in range(len(rate)):
        ramp.joint_times[i], ramp.slopes[i] = abs(rate[i]) / limits.acceleration[i], 0.0


@kernel
def effort_times(limits: Limits, dynamics: Dynamics, ramp: Ramp) -> None:
    """Lengthen each joint's time to what its effort needs: its momentum over its reserve."""
    for i in range(len(limits.effort)):
        slope = _slope(limits, dynamics, i, 1.0)
        time = slope * dynamics.momentum[i]
        ramp.times[0].by_motors = max(ramp.times[0].by_motors, time / PLANNED_BRAKING)
        if time > ramp.joint_times[i]:
            ramp.joint_times[i], ramp.slopes[i] = time, slope


@kernel
def reserve(limit: float, load: float) -> float:
    """Return the effort that is left to push with in the direction of `load`."""
    return max(limit - load, LEAST_RESERVE * limit)


@kernel
def effort_bounds(limits: Limits, dynamics: Dynamics, elapsed: float, choices: Choices) -> None:
    """Write the limits |D (x - previous) / elapsed + C v + G| <= effort."""
    for i in range(len(limits.effort)):
        load = dynamics.gravity[i] + dynamics.coriolis[i]
        coasting = inner(dynamics.inertia[i], choices.previous) / elapsed
        for j in range(len(limits.effort)):
            choices.loads[i, j] = dynamics.inertia[i, j] / elapsed
        choices.least_load[i] = coasting - reserve(limits.effort[i], -load)
        choices.most_load[i] = coasting + reserve(limits.effort[i], load)


@kernel
def efforts_along_stop(
    limits: Limits, position: Array, rate: Array, lag: float, dynamics: Dynamics, ramp: Ramp
) -> tuple[float, float]:
    """Follow a stop that sets in after `lag`, and brakes in each pose as that pose allows.

    Return the T of a steady ramp that goes as far, and the T of the last pose. Distances are in
    seconds at `rate`, over which the square of the speed falls at 2 / T. To plan for the weakest
    pose instead would run away: a longer stop finds weaker poses.
    """
    fastest = 1e-12
    for i in range(len(rate)):
        fastest = max(fastest, abs(rate[i]))
    if lag * fastest > _LEAST_STRIDE:
        _move_on(position, rate, lag, dynamics, ramp)
        effort_times(limits, dynamics, ramp)
    time, travelled, left = stop_time(ramp), 0.0, 1.0
    for _ in range(_MOST_POSES):
        stride = min(_EFFORT_SPACING / fastest, 0.5 * left * time)
        if stride * fastest < _LEAST_STRIDE:
            break
        _move_on(position, rate, lag + travelled + stride, dynamics, ramp)
        before, time = time, _time_here(limits, dynamics, rate, left - 2.0 * stride / time)
        lost = stride * (1.0 / before + 1.0 / time)
        travelled, left = travelled + stride * min(left / lost, 1.0), max(left - lost, 0.0)
    return 2.0 * travelled + left * time, time


@kernel
def _move_on(position: Array, rate: Array, time: float, dynamics: Dynamics, ramp: Ramp) -> None:
    for i in range(len(rate)):
        ramp.pose[i] = position[i] + time * rate[i]
    place(ramp.pose, dynamics)
    inverse_dynamics(rate, dynamics)


@kernel
def _time_here(limits: Limits, dynamics: Dynamics, rate: Array, speed_squared: float) -> float:
    """Return `stop_time` for the pose of `dynamics` alone."""
    total = 0.0
    for i in range(len(rate)):
        by_effort = _slope(limits, dynamics, i, speed_squared) * dynamics.momentum[i]
        total += max(abs(rate[i]) / limits.acceleration[i], by_effort) ** 4
    return math.sqrt(math.sqrt(total)) / PLANNED_BRAKING


@kernel
def _slope(limits: Limits, dynamics: Dynamics, i: int, speed_squared: float) -> float:
    """Return joint i's time by its momentum, with `speed_squared` of the rate's square left."""
    sign = math.copysign(1.0, dynamics.momentum[i])
    load = dynamics.gravity[i] + speed_squared * dynamics.coriolis[i]
    return sign / reserve(limits.effort[i], -sign * load)


@kernel
def stop_time(ramp: Ramp) -> float:
    """Return T. The 4-norm bounds the slowest joint's time smoothly, so the rows do not chatter."""
    total = 0.0
    for time in ramp.joint_times:
        total += time**4
    return math.sqrt(math.sqrt(total)) / PLANNED_BRAKING


@kernel
def stop_time_gradient(
    limits: Limits, inertia: Array, rate: Array, growth: float, ramp: Ramp
) -> None:
    """Write dT/dx. D is the present one, so it is corrected to give x dT/dx = `growth`."""
    total = stop_time(ramp)
    for j in range(len(rate)):
        ramp.gradient[j] = 0.0
    if ramp.times[0].stop_time == 0.0:
        return
    for i in range(len(rate)):
        share = (ramp.joint_times[i] / (PLANNED_BRAKING * total)) ** 3 / PLANNED_BRAKING
        if ramp.slopes[i] == 0.0:
            ramp.gradient[i] += math.copysign(share, rate[i]) / limits.acceleration[i]
        else:
            for j in range(len(rate)):
                ramp.gradient[j] += share * ramp.slopes[i] * inertia[i, j]
    missing = (growth - inner(ramp.gradient, rate)) / inner(rate, rate)
    for j in range(len(rate)):
        ramp.gradient[j] += missing * rate[j]


@kernel
def ramp_down(choices: Choices, elapsed: float, time: float, rate: Array) -> None:
    """Write the next rate of a ramp that reaches zero in `time`."""
    share = 1.0 - elapsed / time if time > elapsed else 0.0
    for i in range(len(rate)):
        rate[i] = min(max(share * choices.previous[i], choices.lower[i]), choices.upper[i])


@kernel
def ramp_length(ramp: Ramp) -> float:
    """Rates that are held and then stepped down travel as far as a ramp of this length, s."""
    times = ramp.times[0]
    return float(max(times.stop_time, times.hold) + times.hold + 2.0 * times.takeover)


@kernel
def mean_of_ramp(
    ramp: Ramp, braking: Array, begin: float, end: float, mean: Array, sensitivity: Array
) -> None:
    """Write the planned stop's mean rate over an interval, and its derivative by the next rate."""
    whole, length = ramp_length(ramp), end - begin
    begin, end = min(begin, whole), min(end, whole)
    squares = (end * end - begin * begin) / (2.0 * whole * length)
    share = (end - begin) / length - squares
    for i in range(len(mean)):
        mean[i] = share * braking[i]
        for j in range(len(mean)):
            sensitivity[i, j] = squares / whole * braking[i] * ramp.gradient[j]
        sensitivity[i, i] += share
