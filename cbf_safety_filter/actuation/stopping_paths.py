"""Predict the stop of a velocity command: one path for each servo that the arm may have.

Path 0 is the fastest servo's, and path 1 the slowest's. A last path of one node is where the
slowest servo comes to rest if a watchdog's zeros follow the next command.
"""

from typing import NamedTuple

import numpy as np

from cbf_safety_filter.actuation import planned_stop as stop
from cbf_safety_filter.actuation.commands import Commands, Limits, command_bounds
from cbf_safety_filter.actuation.dynamics import Dynamics, inverse_dynamics, place, weigh
from cbf_safety_filter.actuation.history import History, begin_step, row_sent
from cbf_safety_filter.actuation.servo import (
    DELAY_STEPS,
    Integration,
    Servos,
    follow,
    longest_lag,
    take_model,
)
from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import by_reference, kernel, pinned
from cbf_safety_filter.geometry.matrices import copy, set_diagonal
from cbf_safety_filter.prediction import Choices, Paths, Prediction, measure_leeway

SETTINGS = np.dtype(
    [
        ("weighs", np.bool_),  # the robot's masses are known
        ("sags", np.bool_),  # the servo ignores gravity
        ("fixed_period", np.bool_),  # the robot differences commands over its period
        ("slowest", np.int64),  # index of that servo. A later one is declared by `lags` alone
    ],
    align=True,
)

_HEAD_START = 0.25  # s: how long before it must the arm starts to give way to what moves
# With no past commands, a slower joint is taken to be at rest, and so is an arm whose joints are
# all within five times this, since one state cannot tell that from noise.
_NOISE = 0.05  # rad/s or m/s


@by_reference
class Drive(NamedTuple):
    """All that stands between a velocity command and the arm. `settings` holds one record.

    Attributes:
        declared: The servo's K, or its lags, as the parameters give them.
    """

    settings: Records
    declared: Array
    limits: Limits
    history: History
    commands: Commands
    ramp: stop.Ramp
    servos: Servos
    dynamics: Dynamics
    work: Integration


@pinned
@kernel
def predict_stop(
    position: Array,
    measured: Array,
    error: Array,
    velocity: Array,
    t: float,
    drive: Drive,
    prediction: Prediction,
) -> None:
    """Write `prediction`. The servos set out at `velocity`, which need not be the measured one."""
    timing, choices = prediction.timing, prediction.choices
    paths, motion = prediction.paths, prediction.motion
    settings, commands, servos = drive.settings[0], drive.commands, drive.servos
    copy(paths.positions[0], position)
    if settings.weighs:
        _weigh_arm(position, velocity, drive)
    if not begin_step(t, drive.history):
        assume_steady(measured, drive.limits.speed, commands.sag, drive.history)
    clock, times = drive.history.clock[0], drive.ramp.times[0]
    commands.timing[0].elapsed = clock.period if settings.fixed_period else clock.elapsed
    times.hold = max(clock.elapsed, clock.period)
    sent = drive.history.sent
    last, before = sent[row_sent(drive.history, 0)], sent[row_sent(drive.history, 1)]
    command_bounds(drive.limits, last, before, commands, choices)

    slowest = settings.slowest
    delay = servos.settings[slowest].delay
    lag = longest_lag(servos.masses[slowest], servos.gains[slowest]) + commands.timing[0].smoothing
    for i in range(len(position)):
        copy(motion.inertia[i], drive.dynamics.inertia[i])
    _plan_stop(position, delay + lag, drive, choices)
    _lay_paths(velocity, delay + lag, drive, choices, paths)
    measure_leeway(choices, paths)

    # A servo faster than declared feeds the command back through the predicted lag, with a loop
    # gain of alpha * lag. The time to stop damps that loop; at a crawl alpha must be lowered.
    timing[0].fastest_decay = 0.5 * (1.0 + times.stop_time / (delay + 2.0 * times.hold)) / lag
    timing[0].elapsed, timing[0].reaction = commands.timing[0].elapsed, delay + lag
    timing[0].lookahead = delay + lag + _HEAD_START
    for i in range(len(position)):
        motion.measured[i], motion.error[i] = measured[i], error[i]
        motion.slowing[i] = choices.previous[i] - choices.braking[i]
        motion.sinking[i] = measured[i] - commands.last[i] if commands.sag[i] else 0.0
        for path in range(len(motion.expected)):
            motion.expected[path, i] = choices.previous[i]


@kernel
def assume_steady(velocity: Array, limit: Array, sag: Array, history: History) -> None:
    """With nothing known of what the arm was told, take it to be following steadily."""
    moves = False
    for speed in velocity:
        moves |= abs(speed) > 5.0 * _NOISE
    for i in range(len(velocity)):
        steady = sag[i] + (velocity[i] if moves and abs(velocity[i]) > _NOISE else 0.0)
        for back in range(2):
            history.sent[row_sent(history, back), i] = min(max(steady, -limit[i]), limit[i])


@kernel
def _weigh_arm(position: Array, velocity: Array, drive: Drive) -> None:
    """Evaluate the dynamics at present, for the sag and for the coupled servos."""
    settings, dynamics, servos = drive.settings[0], drive.dynamics, drive.servos
    place(position, dynamics)
    weigh(dynamics)
    for servo in range(len(servos.settings)):
        if servos.settings[servo].coupled:
            inverse_dynamics(velocity, dynamics)
            take_model(dynamics, velocity, servos.geared, servos.masses[servo], drive.work)
    for i in range(len(position)):
        if settings.sags:
            drive.commands.sag[i] = dynamics.gravity[i] / drive.declared[i]
        for servo in range(settings.slowest + 1, len(servos.settings)):
            servos.gains[servo, i] = dynamics.inertia[i, i] / drive.declared[i]


@kernel
def _plan_stop(position: Array, reaction: float, drive: Drive, choices: Choices) -> None:
    """Write the ramp, both braking rates and the load limits."""
    limits, ramp, dynamics = drive.limits, drive.ramp, drive.dynamics
    elapsed, rate = drive.commands.timing[0].elapsed, choices.previous
    stop.acceleration_times(limits, rate, ramp)
    whole = last = 0.0
    if drive.settings[0].weighs:
        inverse_dynamics(rate, dynamics)
        stop.effort_bounds(limits, dynamics, elapsed, choices)
        stop.effort_times(limits, dynamics, ramp)
        whole, last = stop.efforts_along_stop(limits, position, rate, reaction, dynamics, ramp)
    planned, quickest = stop.stop_time(ramp), 0.0
    for time in ramp.joint_times:
        quickest = max(quickest, time)
    stop.ramp_down(choices, elapsed, planned, choices.braking)
    stop.ramp_down(choices, elapsed, quickest, choices.hard_braking)
    # Weaker poses further on lengthen the ramp, which starts from x_b and not from the last rate.
    whole = max(whole, planned)
    further = (whole - planned) * planned / max(planned - elapsed, 0.5 * planned, 1e-12)
    ramp.times[0].stop_time = planned - elapsed + further if planned > elapsed else 0.0
    stop.stop_time_gradient(limits, dynamics.inertia, rate, max(2.0 * last - whole, whole), ramp)


@kernel
def _lay_paths(
    velocity: Array, reaction: float, drive: Drive, choices: Choices, paths: Paths
) -> None:
    slowest, servos, times = drive.settings[0].slowest, drive.servos, drive.ramp.times[0]
    commands, braking = drive.commands, choices.braking
    for servo in range(len(servos.settings)):
        start = velocity if servo >= slowest else commands.last
        follow(
            drive.history,
            commands,
            drive.ramp,
            braking,
            start,
            servos,
            servo,
            drive.dynamics,
            drive.work,
            paths,
        )
    set_diagonal(paths.sensitivities[0], times.hold)
    end = paths.starts[1] - 1
    if slowest == 0:
        _ideal_path(drive.ramp, braking, drive.work.mean, paths)
    copy(paths.overruns[end], paths.overruns[paths.starts[2] - 1])
    if not paths.nodes[-1].final:
        _rest_under_zeros(servos, slowest, times.hold + times.takeover, braking, paths)
        paths.nodes[-1].time = reaction

    # A takeover that has not happened is time gained. So the nodes are laid where the last rate
    # put them, and x_b is credited with the way back: else it would have to brake for ever.
    whole = _trace(paths.sensitivities[end])
    for node in range(len(paths.nodes)):
        weight = min(max(_trace(paths.sensitivities[node]) / whole, 0.0), 1.0)
        paths.nodes[node].weight = weight
        for i in range(len(braking) if node else 0):
            paths.drifts[node, i] = weight * times.takeover * (braking[i] - choices.previous[i])
            paths.positions[node, i] -= paths.drifts[node, i]


@kernel
def _ideal_path(ramp: stop.Ramp, braking: Array, mean: Array, paths: Paths) -> None:
    """Write node 1: a servo with no lag and no delay stops along a straight line."""
    length, sensitivity = stop.ramp_length(ramp), paths.sensitivities[1]
    stop.mean_of_ramp(ramp, braking, 0.0, length, mean, sensitivity)
    paths.nodes[1].time = length
    for i in range(len(mean)):
        paths.positions[1, i] = paths.positions[0, i] + length * mean[i]
        for j in range(len(mean)):
            sensitivity[i, j] *= length


@kernel
def _rest_under_zeros(servos: Servos, servo: int, held: float, rate: Array, paths: Paths) -> None:
    """Write the last node: q + M v / K, once the commands in flight and the next one have acted."""
    acting = servos.settings[servo].first + DELAY_STEPS
    set_diagonal(paths.sensitivities[-1], held)
    for i in range(len(rate)):
        coasting = servos.momenta[servo, i] / servos.gains[servo, i]
        paths.positions[-1, i] = paths.positions[acting, i] + held * rate[i] + coasting
        paths.overruns[-1, i] = paths.overruns[acting, i] + coasting


@kernel
def _trace(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i]
    return total
