"""Turns twists of the tool into joint commands, for a joystick or a space mouse."""

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.model.tool import tool_of
from cbf_safety_filter.parameters import Parameters

# Singular values of the Jacobian, whose linear rows are divided by half the arm's length.
_SLOW = 0.08  # no twist is amplified more than at this one
_STOP = 0.02  # the arm comes to rest at this one
_FLOOR = 0.01  # smaller ones count as this one, so that a lost direction cannot block the rest
_APPROACH = 3.0  # 1/s; how fast one may fall towards _STOP
_ALONGSIDE = 0.002  # 1/rad; one that falls more slowly than this is not being approached

_PROBE = 1e-5  # rad
_TURN_WEIGHT = 1e-3  # of rotation against translation, for an arm that cannot give both


class TwistJog:
    """Gives the nominal that moves `tool_frame` with a twist. Pass it on to the filter.

    The joint velocity is the least that gives the twist, scaled down as a whole. So the tool keeps
    its direction at a speed limit and near a singularity. Only motion towards a singularity comes
    to rest, at `d sigma / dt >= -_APPROACH (sigma - _STOP)` for each singular value sigma.

    An arm of fewer than six joints follows the translation, and as much of the rotation as it can.
    """

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        tool = tool_of(robot, parameters)
        if tool is None:
            raise ParameterError("A twist needs 'tool_frame', the link that it moves.")
        if parameters.command_interface == "effort":
            raise ParameterError("A twist needs 'command_interface' velocity or position.")
        self._tool, self._speed_limit = tool, robot.velocity_limit
        self._period = 1.0 / parameters.rate
        servo = parameters.servo
        self._lead = servo.delay + 0.5 * self._period + np.array(servo.time_constant or 0.0)
        self._scale = np.repeat([2.0 / tool.reach, 1.0], 3)
        poses = np.random.default_rng(0).uniform(-1.0, 1.0, (4, len(robot.joint_names)))
        self._rank = max(int(np.linalg.matrix_rank(self._jacobian(q), 1e-4)) for q in poses)

    def velocity(
        self,
        position: ArrayLike,
        velocity: ArrayLike | None,
        twist: ArrayLike,
        axes: ArrayLike | None = None,
    ) -> Array:
        """Return joint velocities. Input that is not finite gives NaNs, which the filter refuses.

        Args:
            position, velocity: The measured state. With a velocity, the answer is for where the
                arm will be when the servo has followed, so that the tool does not drift.
            twist: The velocity of the tool's origin, m/s, then its angular velocity, rad/s.
            axes: The rotation (3, 3) of the frame along whose axes it is. Default: the root's.
        """
        position, parts = np.asarray(position, float), np.asarray(twist, float).reshape(2, 3)
        if velocity is not None:
            position = position + self._lead * np.asarray(velocity, float)
        wish = self._scale * (parts if axes is None else parts @ np.transpose(axes)).ravel()
        if not np.isfinite([*position, *wish]).all():
            return np.full(len(position), np.nan)
        size = float(np.hypot.reduce(wish))
        if size == 0.0:
            return np.zeros(len(position))
        jacobian, direction = self._jacobian(position), wish / size
        if self._rank < 6:
            weights = np.repeat([1.0, _TURN_WEIGHT], 3)
            nearest = np.linalg.lstsq(weights[:, None] * jacobian, weights * direction, 1e-7)[0]
            direction = jacobian @ nearest
        left, sigma, right = np.linalg.svd(jacobian, full_matrices=False)
        sigma, rank = sigma[: self._rank], self._rank
        joints = (direction @ left[:, :rank] / np.maximum(sigma, _FLOOR)) @ right[:rank]
        gain = float(np.linalg.norm(joints))
        if gain < 1e-9:
            return np.zeros(len(position))
        way = joints / gain
        return way * min(size * min(gain, 1.0 / _SLOW), self._fastest(position, way, sigma))

    def target(self, command: ArrayLike, twist: ArrayLike, axes: ArrayLike | None = None) -> Array:
        """Return the position one period on from the filter's last position command."""
        return np.asarray(command, float) + self._period * self.velocity(command, None, twist, axes)

    def _fastest(self, position: Array, way: Array, sigma: Array) -> float:
        """Return the highest speed along a unit vector of joint space."""
        ahead = np.linalg.svd(self._jacobian(position + _PROBE * way), compute_uv=False)
        fall = (sigma - ahead[: self._rank]) / _PROBE - _ALONGSIDE
        allowed = _APPROACH * np.maximum(sigma - _STOP, 0.0)
        by_singularity = np.min(allowed[fall > 0.0] / fall[fall > 0.0], initial=np.inf)
        return float(min(by_singularity, 1.0 / max(np.abs(way / self._speed_limit).max(), 1e-9)))

    def _jacobian(self, position: Array) -> Array:
        return self._scale[:, None] * self._tool.at(position).jacobian
