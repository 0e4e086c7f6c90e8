"""Where the robot will be when the next command acts, and what that command will do there."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot

_LONGEST_STEP = 0.01  # s, of the integration
_LONGEST_GAP = 0.5  # s; after a longer pause the past says nothing of the present
_DIVERGED = 1e3  # rad/s or m/s, gained in one step of the integration
_LEARNING_RATE = 4.0  # 1/s, of the unmodelled effort

# The most unmodelled effort that is believed: a share of the effort limit, and where there is none
# what gives the joint this acceleration. A blocked arm would otherwise wind the estimate up.
_LARGEST_SHARE = 0.25
_LARGEST_ACCELERATION = 10.0


class Forecast(NamedTuple):
    """The state at which a command u starts to act, and the ddq = drift + gain @ u that follows."""

    position: Array
    velocity: Array
    inertia: Array
    mobility: Array
    """D^-1."""
    drift: Array
    gain: Array
    disturbance: Array
    """The unmodelled effort that `drift` includes."""

    def acceleration(self, effort: Array) -> Array:
        """Return ddq under `effort`."""
        return self.drift + self.gain @ effort


def midway(forecasts: list[Forecast]) -> Forecast:
    """Return the mean of the first and the last forecast."""
    return Forecast(*((a + b) / 2 for a, b in zip(forecasts[0], forecasts[-1], strict=True)))


class CommandLog:
    """The recent commands, each in force until the next. The first also stands for all before."""

    def __init__(self, first: Array, t: float, memory: float) -> None:
        self._memory = memory
        self._times = [t]
        self._efforts = [first]
        self._impulses = [np.zeros_like(first)]

    def add(self, effort: Array, t: float) -> None:
        """Record a command sent at `t`, which is no earlier than the last."""
        self._impulses.append(self._impulse(t))
        self._times.append(t)
        self._efforts.append(effort)
        while self._times[1] < t - self._memory:
            del self._times[0], self._efforts[0], self._impulses[0]

    def mean(self, start: float, duration: float) -> Array:
        """Return the mean command over an interval of sending times."""
        return (self._impulse(start + duration) - self._impulse(start)) / duration

    def _impulse(self, t: float) -> Array:
        index = max(bisect.bisect_right(self._times, t) - 1, 0)
        return self._impulses[index] + (t - self._times[index]) * self._efforts[index]


class Predictor:
    """Follows the robot on the assumption that commands act exactly `delay` late.

    It also learns the effort that the model misses (a payload, friction, a push) from how the
    velocity really changes. Without that, a constant error would press the robot through a barrier
    and make a held arm sag.
    """

    def __init__(
        self, robot: Robot, delay: float, period: float, position: Array, velocity: Array, t: float
    ) -> None:
        self._robot = robot
        self._delay = delay
        self._period = period
        self.position, self._velocity, self._time = position, velocity, t
        self._disturbance = np.zeros(len(position))
        limit = np.full(len(position), math.inf)
        limit[: len(robot.effort_limit)] = robot.effort_limit
        unlimited = _LARGEST_ACCELERATION * np.diag(robot.inertia(position))
        self._largest = np.where(np.isfinite(limit), _LARGEST_SHARE * limit, unlimited)

    def observe(
        self, position: Array, velocity: Array, t: float, log: CommandLog, learn: bool
    ) -> None:
        """Take a measured state, and `learn` from its difference to the predicted one."""
        elapsed = t - self._time
        if learn and elapsed > 1e-3 * self._period:
            expected = self._advance(self._time - self._delay, elapsed, log)[1]
            error = self._robot.inertia(position) @ (velocity - expected) / elapsed
            learnt = self._disturbance - math.expm1(-_LEARNING_RATE * elapsed) * error
            self._disturbance = np.clip(learnt, -self._largest, self._largest)
        self.position, self._velocity, self._time = position, velocity, t

    def coast(self, t: float, log: CommandLog) -> None:
        """Move on to `t` by the model alone, for want of a measurement."""
        self.position, self._velocity = self._advance(self._time - self._delay, t - self._time, log)
        self._time = t

    def forecast(self, log: CommandLog) -> Forecast:
        """Look ahead to a command sent now. The dynamics are those in the middle of its period."""
        position, velocity = self._advance(self._time - self._delay, self._delay, log)
        middle = position + 0.5 * self._period * velocity
        inertia = self._robot.inertia(middle)
        mobility = np.asarray(np.linalg.inv(inertia))
        drift = mobility @ self._free_effort(middle, velocity)
        gain = mobility @ self._robot.actuation
        return Forecast(position, velocity, inertia, mobility, drift, gain, self._disturbance)

    def _advance(self, sent_from: float, duration: float, log: CommandLog) -> tuple[Array, Array]:
        """Integrate by the midpoint rule, under the commands sent from `sent_from` on.

        At speeds no robot has, the rule diverges. Then the velocity is taken to stay as it is.
        """
        position, velocity = self.position, self._velocity
        steps = math.ceil(duration / _LONGEST_STEP - 1e-6)
        for index in range(steps):
            step = duration / steps
            applied = self._robot.actuation @ log.mean(sent_from + index * step, step)
            middle = position + 0.5 * step * velocity
            response = step * np.linalg.inv(self._robot.inertia(middle))
            change = response @ (applied + self._free_effort(middle, velocity))
            change = response @ (applied + self._free_effort(middle, velocity + 0.5 * change))
            if not change @ change < _DIVERGED**2:
                return self.position + duration * self._velocity, self._velocity
            position, velocity = middle + 0.5 * step * (velocity + change), velocity + change
        return position, velocity

    def _free_effort(self, position: Array, velocity: Array) -> Array:
        robot = self._robot
        return self._disturbance - robot.coriolis(position, velocity) - robot.gravity(position)


class Outlook:
    """Predicts for both ends of the range of delays, since the true one is unknown and varies."""

    def __init__(self, robot: Robot, delay: float, period: float) -> None:
        self._robot = robot
        self._delay = delay
        self._period = period
        self.reset()

    def reset(self) -> None:
        """Forget every state and command."""
        self._predictors: list[Predictor] = []
        self._log = CommandLog(np.zeros(len(self._robot.command_names)), 0.0, 0.0)
        self._time = -math.inf
        self._coasted = False

    def observe(self, position: Array, velocity: Array, t: float) -> list[Forecast]:
        """Take a measured state; return the forecasts for no delay and for the longest."""
        if not self._follows_on(t):
            self._start(position, velocity, t)
        for predictor in self._predictors:
            predictor.observe(position, velocity, t, self._log, learn=not self._coasted)
        self._time, self._coasted = t, False
        return [predictor.forecast(self._log) for predictor in self._predictors]

    def coast(self, t: float) -> list[Forecast]:
        """Return one forecast by the model alone, or none if no state was ever seen."""
        if not self._predictors:
            return []
        if not self._follows_on(t):
            position = self._predictors[-1].position
            self._start(position, np.zeros_like(position), t)
        self._predictors[-1].coast(t, self._log)
        self._time, self._coasted = t, True
        return [self._predictors[-1].forecast(self._log)]

    def send(self, effort: Array) -> None:
        """Record the command that answers the last `observe` or `coast`."""
        self._log.add(effort, self._time)

    def _follows_on(self, t: float) -> bool:
        return 0 <= t - self._time <= _LONGEST_GAP + self._period

    def _start(self, position: Array, velocity: Array, t: float) -> None:
        """Start afresh, taking it that the actuators have carried the robot's weight so far."""
        robot = self._robot
        weight = robot.gravity(position) @ robot.actuation
        weight = np.clip(weight, -robot.effort_limit, robot.effort_limit)
        self._log = CommandLog(weight, t, memory=self._delay + self._period)
        self._predictors = [
            Predictor(robot, delay, self._period, position, velocity, t)
            for delay in sorted({0.0, self._delay})
        ]
