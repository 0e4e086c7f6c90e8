"""The pose and motion of one frame of the robot."""

from typing import NamedTuple

import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot


class ToolState(NamedTuple):
    """A frame at one position of the joints, along the root's axes.

    Attributes:
        origin: (3,) m.
        rotation: (3, 3), whose columns are its axes.
        jacobian: (6, n), from joint velocities to the origin's velocity and the angular velocity.
    """

    origin: Array
    rotation: Array
    jacobian: Array


class Tool:
    """A link or attachment whose motion matters."""

    def __init__(self, robot: Robot, link: str) -> None:
        self._robot, self._frame = robot, robot.frame_id(link)
        self._data = robot.model.createData()

    def at(self, position: Array) -> ToolState:
        """Return the frame's state."""
        model, q = self._robot.model, self._robot.configuration(position)
        full = pin.computeFrameJacobian(model, self._data, q, self._frame, pin.LOCAL_WORLD_ALIGNED)
        pose = pin.updateFramePlacement(model, self._data, self._frame).homogeneous
        return ToolState(pose[:3, 3], pose[:3, :3], full.reshape(6, -1).dot(self._robot.coupling))
