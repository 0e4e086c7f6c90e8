"""The commands already sent, and what the limits let the next one be."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.matrices import copy

PLANNED_BRAKING = 0.7
"""The share of the acceleration limit that a stop is planned with. The rest absorbs errors."""

LONGEST_GAP = 0.25
"""After this long without a step, s, or five periods if longer, past commands are forgotten."""

_NOISE = 0.05  # rad/s or m/s: with no past commands, a slower joint is taken to be at rest

CLOCK = np.dtype(
    [
        ("period", np.float64),
        ("last", np.float64),  # the time of the last step; NaN before the first
        ("elapsed", np.float64),  # since then: what the acceleration limit applies over
        ("hold", np.float64),  # how long the next command is expected to stand
        ("newest", np.int64),  # index into the ring of sent commands
        ("begun", np.bool_),  # a step has begun, and its command is not yet remembered
        ("stop_time", np.float64),  # of the planned stop from `braking`
    ],
    align=True,
)


class Commands(NamedTuple):
    """Past commands, and the choices for the next. `clock` holds one record.

    Attributes:
        sent, durations: A ring of past commands, and how long each stood.
        sag: The command that holds the arm still: zero unless the servo ignores gravity.
        lower, upper: The bounds that the speed and acceleration limits put on the next command.
        previous: The last command, less `sag`, as are the next two.
        braking: The next command of the planned stop.
        hard_braking: The next command of the quickest stop along the same line.
        drift: For a joint that sags, its velocity less `previous`: `sag` is only an estimate.
        freedom: How far the next command can be from `braking`.
        stop_gradient: Of `stop_time` with respect to the command.
    """

    clock: Records
    sent: Array
    durations: Array
    speed_limit: Array
    acceleration_limit: Array
    sag: Array
    lower: Array
    upper: Array
    previous: Array
    braking: Array
    hard_braking: Array
    drift: Array
    freedom: Array
    stop_gradient: Array


def new_commands(period: float, delay: float, speed: Array, acceleration: Array) -> Commands:
    """Return an empty history, long enough to cover `delay`."""
    size, length = len(speed), 2 * math.ceil(delay / period) + 64
    clock = np.zeros(1, CLOCK)
    clock["period"], clock["last"] = period, math.nan
    vectors = (np.zeros(size) for _ in range(9))
    return Commands(
        clock,
        np.zeros((length, size)),
        np.zeros(length),
        speed.copy(),
        acceleration.copy(),
        *vectors,
    )


@kernel
def begin_step(commands: Commands, velocity: Array, t: float) -> None:
    """Advance the clock to `t` and work out the bounds and the braking commands."""
    clock = commands.clock[0]
    elapsed = t - clock.last
    if not elapsed <= max(LONGEST_GAP, 5.0 * clock.period):
        # Nothing is known of what the arm was told, so take it to be following steadily.
        for i in range(len(velocity)):
            limit = commands.speed_limit[i]
            steady = commands.sag[i] + (velocity[i] if abs(velocity[i]) > _NOISE else 0.0)
            commands.sent[clock.newest, i] = min(max(steady, -limit), limit)
        commands.durations[clock.newest] = math.inf
        elapsed = clock.period
    else:
        # Time that stands still or runs backwards counts as a period, as does rounding error.
        if elapsed <= 0.0 or abs(elapsed - clock.period) < 0.001 * clock.period:
            elapsed = clock.period
        commands.durations[clock.newest] = elapsed
    clock.begun = True
    clock.last, clock.elapsed, clock.hold = t, elapsed, max(elapsed, clock.period)

    slowest = fourth_powers = 0.0
    for i in range(len(velocity)):
        last, change = commands.sent[clock.newest, i], commands.acceleration_limit[i] * elapsed
        commands.lower[i] = max(last - change, -commands.speed_limit[i])
        commands.upper[i] = min(last + change, commands.speed_limit[i])
        commands.previous[i] = last - commands.sag[i]
        commands.drift[i] = velocity[i] - commands.previous[i] if commands.sag[i] else 0.0
        time = abs(commands.previous[i]) / commands.acceleration_limit[i]
        slowest = max(slowest, time)
        fourth_powers += time**4
    # The 4-norm is a smooth upper bound on the slowest joint's time, so the rows do not chatter.
    smooth = math.sqrt(math.sqrt(fourth_powers))
    planned = smooth / PLANNED_BRAKING
    clock.stop_time = max(planned - elapsed, 0.0)
    for i in range(len(velocity)):
        previous, limit = commands.previous[i], commands.acceleration_limit[i]
        commands.braking[i] = _slowed(commands, i, planned)
        commands.hard_braking[i] = _slowed(commands, i, slowest)
        sent = commands.braking[i] + commands.sag[i]
        commands.freedom[i] = max(commands.upper[i] - sent, sent - commands.lower[i])
        share = previous / (limit * smooth) if clock.stop_time > 0.0 else 0.0
        commands.stop_gradient[i] = share**3 / (limit * PLANNED_BRAKING)


@kernel
def _slowed(commands: Commands, i: int, stop_time: float) -> float:
    elapsed, sag = commands.clock[0].elapsed, commands.sag[i]
    slowed = commands.previous[i] * (1.0 - elapsed / stop_time) if stop_time > elapsed else 0.0
    return float(min(max(slowed, commands.lower[i] - sag), commands.upper[i] - sag))


@kernel
def mean_sent(commands: Commands, youngest: float, oldest: float, mean: Array) -> None:
    """Average, less `sag`, the commands that stood between two ages."""
    length = len(commands.durations)
    index, age = commands.clock[0].newest, 0.0
    for i in range(len(mean)):
        mean[i] = -commands.sag[i]
    for step in range(length):
        end = age + commands.durations[index] if step < length - 1 else math.inf
        share = (min(end, oldest) - max(age, youngest)) / (oldest - youngest)
        if share > 0.0:
            for i in range(len(mean)):
                mean[i] += share * commands.sent[index, i]
        if end >= oldest:
            return
        index, age = (index + length - 1) % length, end


@kernel
def remember(clock: Records, sent: Array, command: Array) -> None:
    """Record the command that is about to be sent."""
    clock[0].begun = False
    clock[0].newest = (clock[0].newest + 1) % len(sent)
    copy(sent[clock[0].newest], command)
