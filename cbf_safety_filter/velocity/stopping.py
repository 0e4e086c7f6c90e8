"""Predict where the arm goes if it brakes from now on, and how the next command changes that.

The servo is `M dv/dt + bias = K (command - v)`. For the paper's servo M is the inertia matrix and
the bias is the Coriolis effort. A first-order lag has M = diag(lag), K = I and no bias.
"""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.matrices import copy, inner, invert, set_diagonal
from cbf_safety_filter.velocity.commands import Commands, mean_sent

# The declared servo's path has nodes 0 to LAGGING_END: the delay, the ramp to zero, the settling.
_DELAY_STEPS = 2
# In shares of the ramp. They start short, to catch a joint that the others drag and then let go.
_RAMP = (0.04, 0.08, 0.13, 0.25, 0.25, 0.25)
_RAMP_STEPS = len(_RAMP)
_SETTLING = (0.5, 1.0, 2.0, 30.0)  # in lags
LAGGING_END = _DELAY_STEPS + _RAMP_STEPS + len(_SETTLING)
# An ideal servo's path is a straight line.
IDEAL_START, IDEAL_END = LAGGING_END + 1, LAGGING_END + 2
# Where the declared servo comes to rest if every command after the next one is zero.
ZERO_REST = LAGGING_END + 3
NODES = LAGGING_END + 4

_MODEL_VALID_WITHIN = 0.2  # rad or m: M and the bias are evaluated anew after this much motion


class ServoModel(NamedTuple):
    """M, K and the bias, which holds at `bias_velocity`."""

    mass: Array
    gain: Array
    bias: Array
    bias_velocity: Array


class StoppingPaths(NamedTuple):
    """The nodes of the paths, under the planned stop.

    Attributes:
        times: From now, s.
        overruns: For each node, how far the servo's lag has carried each joint past its commands.
        sensitivities: For each node, the derivative of its position by the next command.
        leeway: For each joint, the most that the next command can move it at any node.
        velocity, velocity_sensitivity: At the node last integrated.
        vectors, matrices: Working space.
    """

    times: Array
    positions: Array
    overruns: Array
    sensitivities: Array
    leeway: Array
    velocity: Array
    velocity_sensitivity: Array
    vectors: Array
    matrices: Array


def new_paths(size: int) -> StoppingPaths:
    """Return room for the paths of `size` joints."""
    square = (size, size)
    nodes = [(NODES,), (NODES, size), (NODES, size), (NODES, *square)]
    shapes = [*nodes, (size,), (size,), square, (4, size), (3, *square)]
    return StoppingPaths(*map(np.zeros, shapes))


@kernel
def longest_lag(servo: ServoModel) -> float:
    """Return about the largest eigenvalue of M / K, and never less, s."""
    total = 0.0
    for i in range(len(servo.gain)):
        row = 0.0
        for j in range(len(servo.gain)):
            row += abs(servo.mass[i, j]) / math.sqrt(servo.gain[i] * servo.gain[j])
        total = max(total, row)
    return total


@kernel
def start_paths(
    commands: Commands,
    servo: ServoModel,
    delay: float,
    position: Array,
    velocity: Array,
    paths: StoppingPaths,
) -> None:
    """Lay out the nodes in time, and fill in the present one and the ideal servo's."""
    clock, times = commands.clock[0], paths.times
    ramp, lag = _ramp_time(commands), longest_lag(servo)
    for node in range(1, LAGGING_END + 1):
        if node <= _DELAY_STEPS:
            step = delay / _DELAY_STEPS
        elif node <= _DELAY_STEPS + _RAMP_STEPS:
            step = ramp * _RAMP[node - _DELAY_STEPS - 1]
        else:
            step = lag * _SETTLING[node - _DELAY_STEPS - _RAMP_STEPS - 1]
        times[node] = times[node - 1] + step
    times[IDEAL_END], times[ZERO_REST] = ramp, delay + lag

    copy(paths.positions[0], position)
    copy(paths.velocity, velocity)
    set_diagonal(paths.velocity_sensitivity, 0.0)
    copy(paths.positions[IDEAL_START], position)
    set_diagonal(paths.sensitivities[IDEAL_START], clock.hold)
    set_diagonal(paths.sensitivities[ZERO_REST], clock.hold)
    mean, sensitivity = paths.vectors[0], paths.sensitivities[IDEAL_END]
    _mean_of_ramp(commands, 0.0, ramp, mean, sensitivity)
    for i in range(len(position)):
        paths.positions[IDEAL_END, i] = position[i] + ramp * mean[i]
        for j in range(len(position)):
            sensitivity[i, j] *= ramp


@kernel
def integrate(
    commands: Commands, servo: ServoModel, coupled: bool, first: int, paths: StoppingPaths
) -> int:
    """Follow the declared servo from node `first`, and return the node reached.

    A `coupled` servo stops short of LAGGING_END when it needs its model evaluated anew.
    """
    size, delay = len(paths.velocity), paths.times[_DELAY_STEPS]
    mean, mean_sensitivity = paths.vectors[0], paths.matrices[0]
    for node in range(first, LAGGING_END):
        here = paths.positions[node]
        if coupled:
            for i in range(size):
                if abs(here[i] - paths.positions[first, i]) > _MODEL_VALID_WITHIN:
                    return node
        if node == _DELAY_STEPS:
            for i in range(size):
                coasting = inner(servo.mass[i], paths.velocity) / servo.gain[i]
                held = commands.clock[0].hold * commands.braking[i]
                paths.positions[ZERO_REST, i] = here[i] + held + coasting
                paths.overruns[ZERO_REST, i] = paths.overruns[node, i] + coasting
        begin, end = paths.times[node] - delay, paths.times[node + 1] - delay
        if end <= begin:
            copy(paths.positions[node + 1], here)
            copy(paths.overruns[node + 1], paths.overruns[node])
            continue
        if node < _DELAY_STEPS:
            mean_sent(commands, -end, -begin, mean)
            set_diagonal(mean_sensitivity, 0.0)
        else:
            _mean_of_ramp(commands, begin, end, mean, mean_sensitivity)
        _step(servo, coupled, node, end - begin, paths)
    copy(paths.overruns[IDEAL_END], paths.overruns[LAGGING_END])
    return LAGGING_END


@kernel
def measure_leeway(commands: Commands, paths: StoppingPaths) -> None:
    """Fill in `leeway`, once the paths are complete."""
    for i in range(len(paths.leeway)):
        paths.leeway[i] = 0.0
        for node in range(_DELAY_STEPS + 1, NODES):
            most = 0.0
            for j in range(len(paths.leeway)):
                most += abs(paths.sensitivities[node, i, j]) * commands.freedom[j]
            paths.leeway[i] = max(paths.leeway[i], most)


@kernel
def _ramp_time(commands: Commands) -> float:
    """A command that is held and then stepped down travels as far as a ramp of this length."""
    clock = commands.clock[0]
    return float(max(clock.stop_time, clock.hold) + clock.hold)


@kernel
def _mean_of_ramp(
    commands: Commands, begin: float, end: float, mean: Array, sensitivity: Array
) -> None:
    """Average the planned stop's command over an interval, and differentiate that."""
    ramp, length = _ramp_time(commands), end - begin
    begin, end = min(begin, ramp), min(end, ramp)
    squares = (end * end - begin * begin) / (2.0 * ramp * length)
    share = (end - begin) / length - squares
    for i in range(len(mean)):
        mean[i] = share * commands.braking[i]
        for j in range(len(mean)):
            sensitivity[i, j] = squares / ramp * commands.braking[i] * commands.stop_gradient[j]
        sensitivity[i, i] += share


@kernel
def _step(servo: ServoModel, coupled: bool, node: int, step: float, paths: StoppingPaths) -> None:
    """One step of the theta method, with theta chosen to be exact for a first-order lag.

    Whatever theta is, the method keeps the rest point `q + M v / K` exact for a constant M.
    """
    size, velocity, spread = len(paths.velocity), paths.velocity, paths.velocity_sensitivity
    mean, theta, effort, change = (
        paths.vectors[0],
        paths.vectors[1],
        paths.vectors[2],
        paths.vectors[3],
    )
    mean_spread, inverse, spread_change = paths.matrices[0], paths.matrices[1], paths.matrices[2]
    for i in range(size):
        lags = step * servo.gain[i] / servo.mass[i, i]
        theta[i] = 0.5 if lags < 1e-4 else -1.0 / math.expm1(-lags) - 1.0 / lags
        effort[i] = step * servo.gain[i] * (mean[i] - velocity[i])
        copy(inverse[i], servo.mass[i])
        inverse[i, i] += theta[i] * step * servo.gain[i]
    invert(inverse)

    if coupled:  # the bias is quadratic in the velocity, so scale it to this step's mean
        projection = 0.0
        for i in range(size):
            projection += (
                velocity[i] + theta[i] * inner(inverse[i], effort)
            ) * servo.bias_velocity[i]
        ratio = projection / (inner(servo.bias_velocity, servo.bias_velocity) + 1e-12)
        for i in range(size):
            effort[i] -= step * servo.bias[i] * min(ratio * ratio, 2.0)

    for i in range(size):
        change[i] = inner(inverse[i], effort)
        for j in range(size):
            spread_change[i, j] = 0.0
        for k in range(size):
            weight = inverse[i, k] * step * servo.gain[k]
            if weight != 0.0:
                for j in range(size):
                    spread_change[i, j] += weight * (mean_spread[k, j] - spread[k, j])
    before, after = paths.sensitivities[node], paths.sensitivities[node + 1]
    for i in range(size):
        moved = step * (velocity[i] + theta[i] * change[i])
        paths.positions[node + 1, i] = paths.positions[node, i] + moved
        paths.overruns[node + 1, i] = paths.overruns[node, i] + moved - step * mean[i]
        velocity[i] += change[i]
        for j in range(size):
            after[i, j] = before[i, j] + step * (spread[i, j] + theta[i] * spread_change[i, j])
            spread[i, j] += spread_change[i, j]
