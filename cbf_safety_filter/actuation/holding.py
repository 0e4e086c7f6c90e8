"""What the robot is asked to do when there is no nominal: come to rest and stay there."""

import math
from collections.abc import Sequence

import numpy as np

from cbf_safety_filter.actuation.rest_point import Midway, rate_for
from cbf_safety_filter.actuation.tuning import Tuning
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.band import JointBand, endless_joints
from cbf_safety_filter.model.robot import Robot

_LEASH = 0.2  # rad or m; a robot that is pushed further takes its goal with it


class Hold:
    """Brakes a fully actuated arm to its rest point, and keeps it there."""

    def __init__(self, robot: Robot) -> None:
        self._robot = robot
        self._endless = endless_joints(robot)
        self._goal: Array | None = None

    def release(self) -> None:
        """Forget the goal: the next hold starts from wherever the robot is then."""
        self._goal = None

    def rate(self, forecast: Midway, disturbance: Array, tuning: Tuning) -> Array:
        """Return the rate that holds, whatever the limits."""
        rest = forecast.position + tuning.braking_time * forecast.velocity
        error = np.clip(self._error(rest), -_LEASH, _LEASH)
        self._goal = rest - error
        return -tuning.bandwidth * error

    def _error(self, position: Array) -> Array:
        error = position - (position if self._goal is None else self._goal)
        return np.where(self._endless, (error + math.pi) % math.tau - math.pi, error)


class Balance(Hold):
    """Brings a robot with passive joints to rest at the equilibrium nearest its bands' centers.

    A barrier alone would keep a pole up only by accelerating its cart for ever.
    """

    def __init__(self, robot: Robot, bands: Sequence[JointBand]) -> None:
        # SciPy takes a third of a second to import, which arms need not pay.
        from cbf_safety_filter.actuation import balance

        super().__init__(robot)
        self._balance = balance
        self._bands = bands
        self._designed_at = np.zeros(len(robot.joint_names))
        self._gain: Array | None = None

    def rate(self, forecast: Midway, disturbance: Array, tuning: Tuning) -> Array:
        """Return the rate that balances, or that brakes the commanded joints if none does."""
        position, m = forecast.position, len(self._robot.command_names)
        error = self._error(position)
        error[:m] = np.clip(error[:m], -_LEASH, _LEASH)
        goal = position - error
        if self._goal is None or np.abs(goal - self._designed_at)[:m].max() > _LEASH:
            goal = self._design(goal)
        self._goal = goal
        if self._gain is None:
            return np.zeros(m)
        load = self._robot.gravity(goal) - disturbance
        effort = load[:m] - self._gain @ np.concatenate((self._error(position), forecast.velocity))
        rate = np.empty(m)
        rate_for(effort, tuning.response_time, forecast, rate)
        return rate

    def _design(self, guess: Array) -> Array:
        for band in self._bands:
            guess[band.joint] = band.center
        self._designed_at = self._balance.equilibrium(self._robot, guess)
        try:
            self._gain = self._balance.balancing_gain(self._robot, self._designed_at)
        except np.linalg.LinAlgError:
            self._gain = None
        return self._designed_at
