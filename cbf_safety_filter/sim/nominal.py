"""A nominal controller that tracks a Cartesian path and knows nothing of obstacles."""

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot

_DAMPED_BELOW = 0.05
"""Singular value of the Jacobian, m/rad, under which the pseudoinverse is damped."""


class CartesianPath:
    """Straight lines through `waypoints` (k, 3), coming smoothly to rest at each.

    `speed` is the peak speed on every line, m/s. Time runs from zero; after `duration` the path
    stays at `goal`.
    """

    def __init__(self, waypoints: ArrayLike, speed: float) -> None:
        self.waypoints: Array = np.array(waypoints, dtype=np.float64).reshape(-1, 3)
        self.goal: Array = self.waypoints[-1]
        lengths = np.linalg.norm(np.diff(self.waypoints, axis=0), axis=1)
        # The cubic blend in `sample` peaks at 1.5 times its mean speed.
        self._times = np.concatenate(([0.0], np.cumsum(1.5 * lengths / speed)))
        self.duration = float(self._times[-1])

    def sample(self, t: float) -> tuple[Array, Array]:
        """Return the point and its velocity at time `t`."""
        t = max(t, 0.0)
        if t >= self.duration:
            return self.goal, np.zeros(3)
        line = int(np.searchsorted(self._times, t, side="right")) - 1
        span = self._times[line + 1] - self._times[line]
        phase = (t - self._times[line]) / span
        step = self.waypoints[line + 1] - self.waypoints[line]
        point = self.waypoints[line] + step * phase**2 * (3 - 2 * phase)
        return point, step * 6 * phase * (1 - phase) / span


class PathTracker:
    """The paper's tracking law for the origin of `link`: dq = J^+ (dx_d - gain (x - x_d)).

    `gain` is the paper's lambda, 1/s. The command is scaled down as a whole to the robot's speed
    limits, which keeps its direction.
    """

    def __init__(self, robot: Robot, link: str, path: CartesianPath, gain: float = 3.0) -> None:
        self._robot = robot
        self._link = link
        self._gain = gain
        self.path = path

    def command(self, position: Array, t: float) -> Array:
        """Return the joint velocities at `position`, `t` seconds into the path."""
        point, velocity = self.path.sample(t)
        error = self._robot.frame_position(position, self._link) - point
        inverse = damped_pseudoinverse(self._robot.frame_jacobian(position, self._link))
        command = inverse @ (velocity - self._gain * error)
        return command / max(1.0, float(np.max(np.abs(command) / self._robot.velocity_limit)))

    def distance_to_goal(self, position: Array) -> float:
        """Return how far the link is from the end of the path, m."""
        point = self._robot.frame_position(position, self._link)
        return float(np.linalg.norm(point - self.path.goal))


def damped_pseudoinverse(jacobian: Array) -> Array:
    """Return J^+, exact away from singularities and bounded near them.

    Only a direction that is being lost is damped, and its gain falls continuously to zero.
    """
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    return right.T * (singular / np.maximum(singular, _DAMPED_BELOW) ** 2) @ left.T
