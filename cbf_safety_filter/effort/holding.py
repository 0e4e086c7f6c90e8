"""What the robot is asked to do when there is no nominal: come to rest and stay there."""

import math
from collections.abc import Sequence

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.band import JointBand, endless_joints
from cbf_safety_filter.effort.prediction import Forecast
from cbf_safety_filter.effort.tuning import Tuning
from cbf_safety_filter.model.robot import Robot

_LEASH = 0.2  # rad or m; a robot that is pushed further takes its goal with it


def braking_effort(forecast: Forecast, tuning: Tuning, rest_velocity: Array | float = 0.0) -> Array:
    """Return the effort under which the commanded joints' rest point moves at `rest_velocity`."""
    m = forecast.gain.shape[1]
    acceleration = (rest_velocity - forecast.velocity) / tuning.response_time
    return np.asarray(np.linalg.solve(forecast.gain[:m], (acceleration - forecast.drift)[:m]))


class Hold:
    """Brakes a fully actuated arm to its rest point, and keeps it there."""

    def __init__(self, robot: Robot) -> None:
        self._robot = robot
        self._endless = endless_joints(robot)
        self._goal: Array | None = None

    def release(self) -> None:
        """Forget the goal: the next hold starts from wherever the robot is then."""
        self._goal = None

    def effort(self, forecast: Forecast, tuning: Tuning) -> Array:
        """Return the effort that holds, whatever the limits."""
        rest = forecast.position + tuning.braking_time * forecast.velocity
        error = np.clip(self._error(rest), -_LEASH, _LEASH)
        self._goal = rest - error
        return braking_effort(forecast, tuning, -tuning.bandwidth * error)

    def _error(self, position: Array) -> Array:
        error = position - (position if self._goal is None else self._goal)
        return np.where(self._endless, (error + math.pi) % math.tau - math.pi, error)


class Balance(Hold):
    """Brings a robot with passive joints to rest at the equilibrium nearest its bands' centers.

    A barrier alone would keep a pole up only by accelerating its cart for ever.
    """

    def __init__(self, robot: Robot, bands: Sequence[JointBand]) -> None:
        # SciPy takes a third of a second to import, which arms need not pay.
        from cbf_safety_filter.effort import balance

        super().__init__(robot)
        self._balance = balance
        self._bands = [band for band in bands if band.joint >= len(robot.command_names)]
        self._designed_at = np.zeros(len(robot.joint_names))
        self._gain: Array | None = None

    def effort(self, forecast: Forecast, tuning: Tuning) -> Array:
        """Return the effort that balances, or that brakes the commanded joints if none does."""
        position, m = forecast.position, len(self._robot.command_names)
        error = self._error(position)
        error[:m] = np.clip(error[:m], -_LEASH, _LEASH)
        goal = position - error
        if self._goal is None or np.abs(goal - self._designed_at)[:m].max() > _LEASH:
            goal = self._design(goal)
        self._goal = goal
        if self._gain is None:
            return braking_effort(forecast, tuning)
        load = self._robot.gravity(goal) - forecast.disturbance
        return load[:m] - self._gain @ np.concatenate((self._error(position), forecast.velocity))

    def _design(self, guess: Array) -> Array:
        for band in self._bands:
            guess[band.joint] = band.center
        self._designed_at = self._balance.equilibrium(self._robot, guess)
        try:
            self._gain = self._balance.balancing_gain(self._robot, self._designed_at)
        except np.linalg.LinAlgError:
            self._gain = None
        return self._designed_at
