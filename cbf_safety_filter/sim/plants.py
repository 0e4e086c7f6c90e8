"""Simulated arms that follow delayed commands. None enforces a limit: that is the filter's job."""

import math
from abc import ABC, abstractmethod
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot

Waypoint = tuple[float, Array]

_SIMULTANEOUS = 1e-10  # s; closer events differ only by rounding
_INSTANT = 1e-12  # s; stands for a time constant of zero


class Plant(ABC):
    """An arm whose commands act `delay` seconds after they are sent, and persist until the next.

    Until the first command acts, the arm is told to keep its initial velocity.

    Attributes:
        position: Joint positions in `robot.joint_names` order. Replaced, never changed in place.
        velocity: Joint velocities, likewise.
        time: Seconds simulated so far.
    """

    max_step = 0.005
    """The longest integration step, s."""

    def __init__(
        self,
        robot: Robot,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        delay: float = 0.0,
    ) -> None:
        self.robot = robot
        self.position: Array = np.array(position, dtype=float)
        self.velocity: Array = np.zeros_like(self.position)
        if velocity is not None:
            self.velocity[:] = velocity
        self.time = 0.0
        self.delay = delay
        self._command = self._initial_command()
        self._in_flight: deque[tuple[float, Array]] = deque()

    def send(self, command: ArrayLike) -> None:
        """Queue a command, which takes effect after the delay."""
        self._in_flight.append((self.time + self.delay, np.array(command, dtype=float)))

    def advance(self, duration: float) -> list[Waypoint]:
        """Simulate `duration` seconds; return the time and position after each integration step.

        Steps end wherever a command takes effect, so the delay need be no multiple of anything.
        """
        end = self.time + duration
        path = []
        while end - self.time > _SIMULTANEOUS:
            while self._in_flight and self._in_flight[0][0] <= self.time + _SIMULTANEOUS:
                self._command = self._in_flight.popleft()[1]
            span = (min(end, self._in_flight[0][0]) if self._in_flight else end) - self.time
            step = span / max(1, math.ceil(span / self.max_step - 1e-6))
            self.position, self.velocity = self._integrate(step)
            self.time += step
            path.append((self.time, self.position))
        self.time = end
        return path

    def _initial_command(self) -> Array:
        return self.velocity.copy()

    @abstractmethod
    def _integrate(self, step: float) -> tuple[Array, Array]:
        """Return the position and velocity after `step` seconds under the acting command."""


class IdealPlant(Plant):
    """Moves at exactly the commanded velocity, as mock hardware does."""

    def _integrate(self, step: float) -> tuple[Array, Array]:
        return self.position + step * self._command, self._command.copy()


class LagPlant(Plant):
    """Follows the commanded velocity with a first-order lag, s: one number, or one a joint."""

    def __init__(
        self,
        robot: Robot,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        delay: float = 0.0,
        *,
        time_constant: ArrayLike,
    ) -> None:
        super().__init__(robot, position, velocity, delay)
        self._time_constant = np.maximum(np.asarray(time_constant, dtype=float), _INSTANT)

    def _integrate(self, step: float) -> tuple[Array, Array]:
        change = (self.velocity - self._command) * np.expm1(-step / self._time_constant)
        travel = step * self._command - self._time_constant * change
        return self.position + travel, self.velocity + change


class PositionPlant(LagPlant):
    """Follows a commanded position with a first-order lag, s: one number, or one a joint.

    Until the first command acts, the arm is told to stay where it is.
    """

    def _initial_command(self) -> Array:
        return self.position.copy()

    def _integrate(self, step: float) -> tuple[Array, Array]:
        change = (self.position - self._command) * np.expm1(-step / self._time_constant)
        # Under a held command the speed is a sawtooth. Like a driver, report its recent mean.
        return self.position + change, change / step


class ServoPlant(Plant):
    """Rigid-body dynamics under the paper's servo, u = -K (dq - command), plus G if compensated.

    A light wrist under a stiff gain settles in microseconds, which no explicit method survives.
    So each step holds D, C dq and G at their mid-step values and solves the remaining linear
    system exactly, in its modes. That is stable for any gain and of second order in the step.
    """

    def __init__(
        self,
        robot: Robot,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        delay: float = 0.0,
        *,
        gain: ArrayLike,
        gravity_compensated: bool = True,
    ) -> None:
        super().__init__(robot, position, velocity, delay)
        self._gain = np.broadcast_to(np.asarray(gain, dtype=float), self.position.shape)
        self._root_gain = np.sqrt(self._gain)
        self._scale = 1.0 / np.outer(self._root_gain, self._root_gain)
        self._gravity_compensated = gravity_compensated

    def _integrate(self, step: float) -> tuple[Array, Array]:
        middle = self.position + 0.5 * step * self.velocity
        lags, axes = np.linalg.eigh(self.robot.inertia(middle) * self._scale)
        lags = np.maximum(lags, _INSTANT)
        to_modes, from_modes = axes.T * self._root_gain, axes / self._root_gain[:, None]
        decay = np.expm1(-step / lags)
        mean_share = decay * lags / -step

        target = self._command
        if not self._gravity_compensated:
            target = target - self.robot.gravity(middle) / self._gain
        mean = self.velocity
        for _ in range(2):  # the second pass takes C dq at the mean velocity found by the first
            settled = target - self.robot.coriolis(middle, mean) / self._gain
            error = to_modes @ (self.velocity - settled)
            mean = settled + from_modes @ (mean_share * error)
        return self.position + step * mean, self.velocity + from_modes @ (decay * error)


class EffortPlant(Plant):
    """Rigid-body dynamics under commanded efforts, D ddq + C dq + G = B u, by Runge-Kutta 4.

    Until the first command acts, the actuators carry what they can of the robot's weight.
    """

    def _initial_command(self) -> Array:
        return np.linalg.pinv(self.robot.actuation) @ self.robot.gravity(self.position)

    def _integrate(self, step: float) -> tuple[Array, Array]:
        robot, effort = self.robot, self.robot.actuation @ self._command

        def slope(state: Array) -> Array:
            position, velocity = state
            force = effort - robot.coriolis(position, velocity) - robot.gravity(position)
            return np.array([velocity, np.linalg.solve(robot.inertia(position), force)])

        start = np.array([self.position, self.velocity])
        first = slope(start)
        second = slope(start + 0.5 * step * first)
        third = slope(start + 0.5 * step * second)
        fourth = slope(start + step * third)
        position, velocity = start + step / 6.0 * (first + 2.0 * (second + third) + fourth)
        return position, velocity
