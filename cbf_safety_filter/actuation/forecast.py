"""Where a robot under effort commands will be when the next one acts, and what it will do there.

The true delay is unknown and varies, so there is one forecast for none and one for the longest.
Each learns the effort that the model misses (a payload, friction, a push) from how the velocity
really changes. Else a constant error would press the robot through a barrier, and a held arm sag.
"""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.actuation.dynamics import Dynamics, inverse_dynamics, place, weigh
from cbf_safety_filter.actuation.history import History, begin_step, mean_sent, row_sent
from cbf_safety_filter.actuation.interface import State
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import by_reference, kernel, pinned
from cbf_safety_filter.geometry.matrices import copy, inner, invert

_LONGEST_STEP = 0.01  # s, of the integration
_DIVERGED = 1e3  # rad/s or m/s, gained in one step of the integration
_LEARNING_RATE = 4.0  # 1/s, of the unmodelled effort

# The most unmodelled effort that is believed: a share of the effort limit, and where there is none
# what gives the joint this acceleration. A blocked arm would otherwise wind the estimate up.
_LARGEST_SHARE = 0.25
_LARGEST_ACCELERATION = 10.0


@by_reference
class Forecasts(NamedTuple):
    """For each delay, the state at which a command u starts to act. Then ddq = drift + gain u.

    Attributes:
        mobilities: D^-1, whose first m columns are the gain.
        disturbances: The unmodelled effort that `drifts` include.
        last_position, last_velocity: The last state.
        weight: G there.
        limit: (m,), of the efforts.
        applied, load, change: Working space.
    """

    delays: Array
    positions: Array
    velocities: Array
    drifts: Array
    mobilities: Array
    disturbances: Array
    last_position: Array
    last_velocity: Array
    weight: Array
    limit: Array
    applied: Array
    load: Array
    change: Array


def new_forecasts(size: int, limit: Array, delay: float) -> Forecasts:
    """Return room for `size` joints, of which the first have the effort limits `limit`."""
    delays = np.array(sorted({0.0, delay}))
    positions, velocities, drifts, disturbances = np.zeros((4, len(delays), size))
    position, velocity, weight, load, change = np.zeros((5, size))
    return Forecasts(
        *(delays, positions, velocities, drifts, np.zeros((len(delays), size, size)), disturbances),
        *(position, velocity, weight, limit, np.zeros(len(limit)), load, change),
    )


@pinned
@kernel
def forecast(
    state: State, learns: bool, history: History, dynamics: Dynamics, out: Forecasts
) -> None:
    """Take a state, learn from it if the last one was measured too, and write the forecasts."""
    clock = history.clock[0]
    learns &= not clock.begun
    follows_on = begin_step(state.t, history)
    place(state.position, dynamics)
    inverse_dynamics(state.velocity, dynamics)
    copy(out.weight, dynamics.gravity)
    if not follows_on:
        _start_afresh(history, out)
    for k in range(len(out.delays)):
        position, velocity, delay = out.positions[k], out.velocities[k], out.delays[k]
        for learning in (True, False):
            if learning and not (learns and follows_on):
                continue
            copy(position, out.last_position if learning else state.position)
            copy(velocity, out.last_velocity if learning else state.velocity)
            duration = clock.elapsed if learning else delay
            _advance(k, delay + clock.elapsed * learning, duration, history, dynamics, out)
            if learning:
                _learn(k, state.velocity, clock.elapsed, dynamics.inertia, out)
        # The dynamics are those in the middle of the command's period.
        for i in range(len(position)):
            out.change[i] = position[i] + 0.5 * clock.period * velocity[i]
        _evaluate(out.change, dynamics, out.mobilities[k])
        _accelerate(k, velocity, 0.0, dynamics, out, out.drifts[k])
    copy(out.last_position, state.position)
    copy(out.last_velocity, state.velocity)


@pinned
@kernel
def coast(t: float, history: History, dynamics: Dynamics, out: Forecasts) -> None:
    """Move the last state on to `t` by the model alone, for want of a measurement."""
    clock, k = history.clock[0], len(out.delays) - 1
    if clock.begun:
        return
    if not begin_step(t, history):
        _start_afresh(history, out)
        for i in range(len(out.last_velocity)):
            out.last_velocity[i] = 0.0
    copy(out.positions[k], out.last_position)
    copy(out.velocities[k], out.last_velocity)
    _advance(k, out.delays[k] + clock.elapsed, clock.elapsed, history, dynamics, out)
    copy(out.last_position, out.positions[k])
    copy(out.last_velocity, out.velocities[k])


@kernel
def _start_afresh(history: History, out: Forecasts) -> None:
    """Take it that the actuators have carried the robot's weight so far."""
    for j in range(len(out.limit)):
        history.sent[row_sent(history, 0), j] = min(max(out.weight[j], -out.limit[j]), out.limit[j])
    for k in range(len(out.delays)):
        for i in range(len(out.weight)):
            out.disturbances[k, i] = 0.0


@kernel
def _learn(k: int, measured: Array, elapsed: float, inertia: Array, out: Forecasts) -> None:
    for i in range(len(measured)):
        out.change[i] = (measured[i] - out.velocities[k, i]) / elapsed
    for i in range(len(measured)):
        limit = out.limit[i] if i < len(out.limit) else math.inf
        most = _LARGEST_SHARE * limit if limit < math.inf else _LARGEST_ACCELERATION * inertia[i, i]
        learnt = -math.expm1(-_LEARNING_RATE * elapsed) * inner(inertia[i], out.change)
        out.disturbances[k, i] = min(max(out.disturbances[k, i] + learnt, -most), most)


@kernel
def _advance(
    k: int, age: float, duration: float, history: History, dynamics: Dynamics, out: Forecasts
) -> None:
    """Integrate forecast k by the midpoint rule, under the commands from `age` ago onwards.

    At speeds no robot has, the rule diverges. Then the velocity is taken to stay as it is.
    """
    position, velocity, change = out.positions[k], out.velocities[k], out.change
    steps = math.ceil(duration / _LONGEST_STEP - 1e-6)
    for number in range(steps):
        step = duration / steps
        mean_sent(history, age - (number + 1) * step, age - number * step, out.applied)
        for i in range(len(position)):
            position[i] += 0.5 * step * velocity[i]
            change[i] = 0.0
        _evaluate(position, dynamics, out.mobilities[k])
        for _ in range(2):
            for i in range(len(position)):
                change[i] = velocity[i] + 0.5 * step * change[i]
            _accelerate(k, change, 1.0, dynamics, out, change)
        steady = step**2 * inner(change, change) < _DIVERGED**2
        for i in range(len(position)):
            velocity[i] += step * change[i] if steady else 0.0
            position[i] += 0.5 * step * velocity[i]


@kernel
def _evaluate(position: Array, dynamics: Dynamics, mobility: Array) -> None:
    place(position, dynamics)
    weigh(dynamics)
    for i in range(len(position)):
        copy(mobility[i], dynamics.inertia[i])
    invert(mobility)


@kernel
def _accelerate(
    k: int, velocity: Array, share: float, dynamics: Dynamics, out: Forecasts, result: Array
) -> None:
    """Write ddq under `share` of the applied effort. `result` may be `velocity`."""
    inverse_dynamics(velocity, dynamics)
    for i in range(len(result)):
        out.load[i] = out.disturbances[k, i] - dynamics.coriolis[i] - dynamics.gravity[i]
        if i < len(out.applied):
            out.load[i] += share * out.applied[i]
    for i in range(len(result)):
        result[i] = inner(out.mobilities[k, i], out.load)
