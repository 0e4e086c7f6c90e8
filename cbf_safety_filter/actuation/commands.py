"""Velocity commands u and their rates x, within the speed, acceleration and jerk limits.

The rate is x = u - sag + T_j du/dt. With a jerk limit the command thus follows the rate with the
lag T_j, and a rate that changes within the acceleration limit keeps the jerk limit too.
"""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import by_reference, kernel, pinned
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.prediction import Choices

_ROUNDING = 1e-9  # rad/s or m/s

_TIMING = np.dtype(
    [
        ("smoothing", np.float64),  # T_j
        ("elapsed", np.float64),  # the time over which the limits apply to the next command
    ],
    align=True,
)


@by_reference
class Limits(NamedTuple):
    """For each joint. The efforts are infinite if the robot's masses are unknown."""

    speed: Array
    acceleration: Array
    jerk: Array
    effort: Array


@by_reference
class Commands(NamedTuple):
    """The next command's surroundings. `timing` holds one record.

    Attributes:
        sag: The command that holds the arm still: zero unless the servo ignores gravity.
        last: The last command, less `sag`.
        lowest, highest: The bounds on the next command.
        wished, wish: The command that is wished for, and its rate.
    """

    timing: Records
    sag: Array
    last: Array
    lowest: Array
    highest: Array
    wished: Array
    wish: Array


def limits_of(robot: Robot) -> Limits:
    """Return a robot's limits."""
    effort = np.where(robot.has_inertia, robot.effort_limit, np.inf)
    return Limits(robot.velocity_limit, robot.acceleration_limit, robot.jerk_limit, effort)


def smoothing_time(robot: Robot, period: float) -> float:
    """Return the least T_j with which full acceleration can turn into hard braking at once."""
    return max(2.0 * float(np.max(robot.acceleration_limit / robot.jerk_limit)) - period, 0.0)


def new_commands(size: int, smoothing: float) -> Commands:
    """Return room for `size` joints."""
    return Commands(np.array([(smoothing, 0.0)], _TIMING), *np.zeros((6, size)))


@kernel
def command_bounds(
    limits: Limits, last: Array, before: Array, commands: Commands, choices: Choices
) -> None:
    """Write the bounds on the next command and on its rate, from the last two commands."""
    elapsed = commands.timing[0].elapsed
    lead = commands.timing[0].smoothing / elapsed
    for i in range(len(last)):
        speed, change, sag = limits.speed[i], limits.acceleration[i] * elapsed, commands.sag[i]
        trend, bend = last[i] - before[i], limits.jerk[i] * elapsed**2
        down = min(max(trend - bend, -change), change)
        up = max(min(trend + bend, change), -change)
        commands.lowest[i] = min(max(last[i] + down, -speed), speed)
        commands.highest[i] = max(min(last[i] + up, speed), -speed)
        commands.last[i] = last[i] - sag
        lower, upper = last[i] + (1.0 + lead) * down, last[i] + (1.0 + lead) * up
        choices.lower[i] = min(max(lower, -speed), upper) - sag
        choices.upper[i] = max(min(upper, speed), lower) - sag
        choices.previous[i] = commands.last[i] + lead * trend


@kernel
def approach(error: float, limit: float, step: float) -> float:
    """Return the speed that closes `error` soonest, if it may slow by at most `limit`."""
    gap = abs(error)
    if gap <= limit * step**2:
        return error / step
    return math.copysign(
        limit * (math.sqrt(0.25 * step**2 + 2.0 * gap / limit) - 0.5 * step), error
    )


@pinned
@kernel
def wish_for(command: Array, jerk: Array, commands: Commands) -> None:
    """Write `wished` and `wish`. What a jerk limit puts out of reach is approached."""
    timing = commands.timing[0]
    for i in range(len(command)):
        wished, sag = command[i], commands.sag[i]
        change = wished - sag - commands.last[i]
        if timing.smoothing > 0.0 and not commands.lowest[i] <= wished <= commands.highest[i]:
            change = timing.elapsed * approach(change, jerk[i], timing.elapsed)
            wished = commands.last[i] + sag + change
        commands.wished[i] = wished
        commands.wish[i] = wished - sag + timing.smoothing / timing.elapsed * change


@pinned
@kernel
def head_for(rate: Array, speed: Array, sag: Array, choices: Choices, result: Array) -> None:
    """Write the rate within the bounds that is furthest on the line from the last to `rate`.

    `rate` is first scaled as a whole to the speed limits. One within the bounds stays as it is.
    """
    scale = share = 1.0
    for i in range(len(rate)):
        if abs(rate[i] + sag[i]) > speed[i] > abs(sag[i]):
            scale = min(scale, (math.copysign(speed[i], rate[i]) - sag[i]) / rate[i])
    for i in range(len(rate)):
        aim, last = scale * rate[i], choices.previous[i]
        allowed = min(max(aim, choices.lower[i]), choices.upper[i])
        if abs(allowed - aim) > _ROUNDING and aim != last:
            share = min(share, max((allowed - last) / (aim - last), 0.0))
    for i in range(len(rate)):
        value = scale * rate[i] - (1.0 - share) * (scale * rate[i] - choices.previous[i])
        result[i] = min(max(value, choices.lower[i]), choices.upper[i])


@pinned
@kernel
def command_for(rate: Array, commands: Commands, command: Array) -> None:
    """Write the command for a rate. The wish gives what was wished for, with no rounding."""
    lead = commands.timing[0].smoothing / commands.timing[0].elapsed
    for i in range(len(rate)):
        value = (rate[i] + lead * commands.last[i]) / (1.0 + lead) + commands.sag[i]
        if rate[i] == commands.wish[i]:
            value = commands.wished[i]
        command[i] = min(max(value, commands.lowest[i]), commands.highest[i])
