"""Follow a servo through the planned stop, and find how the next rate changes its path.

The servo is `M dv/dt + bias = K (u - v)`. For a torque servo M is the inertia matrix and the bias
is the Coriolis effort. A first-order lag has M = diag(lag), K = I and no bias.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbf_safety_filter.actuation.commands import Commands
from cbf_safety_filter.actuation.dynamics import Dynamics, inverse_dynamics, place, weigh
from cbf_safety_filter.actuation.history import History, mean_sent
from cbf_safety_filter.actuation.planned_stop import Ramp, mean_of_ramp, ramp_length
from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.matrices import copy, inner, set_diagonal, solve
from cbf_safety_filter.prediction import Paths

# A path's steps: the delay, the ramp to zero, the settling.
DELAY_STEPS = 2
# In shares of the ramp. They start short, to catch a joint that the others drag and then let go.
_RAMP = (0.04, 0.08, 0.13, 0.25, 0.25, 0.25)
_SETTLING = (0.5, 1.0, 2.0, 30.0)  # in lags
PATH_NODES = 1 + DELAY_STEPS + len(_RAMP) + len(_SETTLING)

_MODEL_VALID_WITHIN = 0.2  # rad or m: M and the bias are evaluated anew after this much motion

_SETTINGS = np.dtype(
    [
        ("first", np.int64),  # node of its path
        ("delay", np.float64),
        ("coupled", np.bool_),  # M and the bias are the robot's
        ("slack", np.float64),  # see `prediction.NODE`
    ],
    align=True,
)


@by_reference
class Servos(NamedTuple):
    """One servo for each path that is followed step by step.

    Attributes:
        masses, gains: M and K.
        geared: (n,), true for the joints that others do not drag, such as a gripper's.
        momenta: M v when the next command starts to act. Written by `follow`.
    """

    settings: Records
    masses: Array
    gains: Array
    geared: NDArray[np.bool_]
    momenta: Array


@by_reference
class Integration(NamedTuple):
    """Working space. Each `*_spread` is the derivative of its namesake by the next rate.

    Attributes:
        command: u, which lags the rate if jerk is limited.
        mean: Over a step: of the rate, then of the command, then of the velocity.
        bias: The Coriolis effort at `bias_velocity`, where the model was evaluated.
        system: The equations of a coupled step, for `solve`.
    """

    velocity: Array
    command: Array
    mean: Array
    theta: Array
    bias: Array
    bias_velocity: Array
    velocity_spread: Array
    command_spread: Array
    mean_spread: Array
    system: Array


class Servo(NamedTuple):
    """M and K, and the rest of `Servos.settings`."""

    mass: Array
    gain: Array
    delay: float = 0.0
    coupled: bool = False
    slack: float = 0.0


def new_servos(servos: list[Servo], first: int, geared: NDArray[np.bool_]) -> Servos:
    """Pack servos whose paths follow each other from node `first`."""
    masses, gains = np.array([s.mass for s in servos]), np.array([s.gain for s in servos])
    settings = [(first + k * PATH_NODES, *servo[2:]) for k, servo in enumerate(servos)]
    return Servos(np.array(settings, _SETTINGS), masses, gains, geared, np.zeros_like(gains))


def new_integration(size: int) -> Integration:
    """Return room for `size` joints."""
    system = np.zeros((size, 2 * size + 2))
    return Integration._make([*np.zeros((6, size)), *np.zeros((3, size, size)), system])


@kernel
def longest_lag(mass: Array, gain: Array) -> float:
    """Return about the largest eigenvalue of M / K, and never less, s."""
    total = 0.0
    for i in range(len(gain)):
        row = 0.0
        for j in range(len(gain)):
            row += abs(mass[i, j]) / math.sqrt(gain[i] * gain[j])
        total = max(total, row)
    return total


@kernel
def follow(
    history: History,
    commands: Commands,
    ramp: Ramp,
    braking: Array,
    velocity: Array,
    servos: Servos,
    servo: int,
    dynamics: Dynamics,
    work: Integration,
    paths: Paths,
) -> None:
    """Write a servo's path, from the present position and `velocity`.

    A coupled servo's M and `work.bias` must be those of the present state.
    """
    settings, mass, gain = servos.settings[servo], servos.masses[servo], servos.gains[servo]
    smoothing, first, evaluated = commands.timing[0].smoothing, settings.first, settings.first
    lag, whole = longest_lag(mass, gain) + smoothing, ramp_length(ramp)
    copy(paths.positions[first], paths.positions[0])
    copy(work.velocity, velocity)
    copy(work.command, commands.last)
    set_diagonal(work.velocity_spread, 0.0)
    set_diagonal(work.command_spread, 0.0)
    for number in range(PATH_NODES - 1):
        node, here = first + number, paths.positions[first + number]
        if settings.coupled and _apart(here, paths.positions[evaluated]) > _MODEL_VALID_WITHIN:
            evaluated = node
            place(here, dynamics)
            weigh(dynamics)
            inverse_dynamics(work.velocity, dynamics)
            take_model(dynamics, work.velocity, servos.geared, mass, work)
        if number == DELAY_STEPS:
            for i in range(len(gain)):
                servos.momenta[servo, i] = inner(mass[i], work.velocity)

        if number < DELAY_STEPS:
            step = settings.delay / DELAY_STEPS
        elif number < DELAY_STEPS + len(_RAMP):
            step = whole * _RAMP[number - DELAY_STEPS]
        else:
            step = lag * _SETTLING[number - DELAY_STEPS - len(_RAMP)]
        begin = paths.nodes[node].time - settings.delay
        paths.nodes[node + 1].time = paths.nodes[node].time + step
        paths.nodes[node + 1].slack = settings.slack
        if step == 0.0:
            copy(paths.positions[node + 1], here)
            continue
        if number < DELAY_STEPS:
            mean_sent(history, -begin - step, -begin, work.mean)
            for i in range(len(gain)):
                work.mean[i] -= commands.sag[i]
            set_diagonal(work.mean_spread, 0.0)
        else:
            mean_of_ramp(ramp, braking, begin, begin + step, work.mean, work.mean_spread)
            for i in range(len(gain) if smoothing > 0.0 else 0):
                _lag(i, step / smoothing, work.command, work.command_spread, work)
        for i in range(len(gain)):
            paths.overruns[node + 1, i] = paths.overruns[node, i] - step * work.mean[i]
        if settings.coupled:
            _coupled_step(mass, gain, step, work)
        else:
            for i in range(len(gain)):
                _lag(i, step * gain[i] / mass[i, i], work.velocity, work.velocity_spread, work)
        before, after = paths.sensitivities[node], paths.sensitivities[node + 1]
        for i in range(len(gain)):
            paths.positions[node + 1, i] = here[i] + step * work.mean[i]
            paths.overruns[node + 1, i] += step * work.mean[i]
            for j in range(len(gain)):
                after[i, j] = before[i, j] + step * work.mean_spread[i, j]


@kernel
def take_model(
    dynamics: Dynamics, velocity: Array, geared: NDArray[np.bool_], mass: Array, work: Integration
) -> None:
    """Write a coupled servo's M and bias, from the dynamics at `velocity`."""
    for i in range(len(velocity)):
        work.bias[i] = 0.0 if geared[i] else dynamics.coriolis[i]
        for j in range(len(velocity)):
            mass[i, j] = 0.0 if i != j and (geared[i] or geared[j]) else dynamics.inertia[i, j]
    copy(work.bias_velocity, velocity)


@kernel
def _apart(a: Array, b: Array) -> float:
    most = 0.0
    for i in range(len(a)):
        most = max(most, abs(a[i] - b[i]))
    return most


@kernel
def _lag(i: int, lags: float, value: Array, spread: Array, work: Integration) -> None:
    """Let joint i's `value` follow `work.mean` for so many lags, and put its own mean there."""
    gone = -math.expm1(-lags)
    at_end, on_average = 1.0 - gone, gone / lags
    behind = value[i] - work.mean[i]
    value[i] = work.mean[i] + at_end * behind
    work.mean[i] += on_average * behind
    for j in range(len(value)):
        behind = spread[i, j] - work.mean_spread[i, j]
        spread[i, j] = work.mean_spread[i, j] + at_end * behind
        work.mean_spread[i, j] += on_average * behind


@kernel
def _coupled_step(mass: Array, gain: Array, step: float, work: Integration) -> None:
    """Like `_lag`, for the velocity of a coupled servo, by the theta method.

    Theta is chosen to be exact for a joint by itself. Whatever it is, the method keeps the rest
    point `q + M v / K` exact for a constant M.
    """
    size, velocity, spread = len(gain), work.velocity, work.velocity_spread
    theta, system = work.theta, work.system
    driven, biased = 2 * size, 2 * size + 1  # the last columns, after those for the spread
    for i in range(size):
        pull = step * gain[i]
        lags = pull / mass[i, i]
        theta[i] = 0.5 if lags < 1e-4 else -1.0 / math.expm1(-lags) - 1.0 / lags
        for j in range(size):
            system[i, j] = mass[i, j]
            system[i, size + j] = pull * (work.mean_spread[i, j] - spread[i, j])
        system[i, i] += theta[i] * pull
        system[i, driven], system[i, biased] = pull * (work.mean[i] - velocity[i]), work.bias[i]
    solve(system)

    projection = 0.0  # the bias is quadratic in the velocity, so scale it to this step's mean
    for i in range(size):
        projection += (velocity[i] + theta[i] * system[i, driven]) * work.bias_velocity[i]
    ratio = projection / (inner(work.bias_velocity, work.bias_velocity) + 1e-12)
    for i in range(size):
        change = system[i, driven] - step * min(ratio * ratio, 2.0) * system[i, biased]
        work.mean[i] = velocity[i] + theta[i] * change
        velocity[i] += change
        for j in range(size):
            work.mean_spread[i, j] = spread[i, j] + theta[i] * system[i, size + j]
            spread[i, j] += system[i, size + j]
