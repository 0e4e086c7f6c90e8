"""The pose and motion of one frame of the robot."""

from typing import NamedTuple

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters

_LEAST_REACH = 0.1  # m; for a gantry or a wrist, whose joints all sit in one place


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
    """A link or attachment whose motion matters.

    Attributes:
        reach: The length of the chain from the first revolute joint to the frame, m.
    """

    def __init__(self, robot: Robot, link: str) -> None:
        self._robot, self._frame = robot, robot.frame_id(link)
        self._data = robot.model.createData()
        joint, placement = robot.link_placement(link)
        chain = list(robot.model.supports[joint])[1:]
        first = next((i for i, j in enumerate(chain) if not robot.slides[j - 1]), len(chain))
        offsets = [robot.model.jointPlacements[j].translation for j in chain[first + 1 :]]
        length = np.linalg.norm([*offsets, placement[:3, 3]], axis=1).sum()
        self.reach = max(float(length), _LEAST_REACH)

    def at(self, position: Array) -> ToolState:
        """Return the frame's state."""
        model, q = self._robot.model, self._robot.configuration(position)
        full = pin.computeFrameJacobian(model, self._data, q, self._frame, pin.LOCAL_WORLD_ALIGNED)
        pose = pin.updateFramePlacement(model, self._data, self._frame).homogeneous
        return ToolState(pose[:3, 3], pose[:3, :3], full.reshape(6, -1).dot(self._robot.coupling))


def tool_of(robot: Robot, parameters: Parameters) -> Tool | None:
    """Return the frame that `tool_frame` names, if it is set, or raise ParameterError."""
    name = parameters.tool_frame
    if not name:
        return None
    if name not in robot.link_names:
        raise ParameterError(
            f"'tool_frame' is '{name}', which is neither a link nor an attachment. "
            + suggest(name, robot.link_names)
        )
    if not robot.moves(name):
        raise ParameterError(f"'tool_frame' is '{name}', which none of 'joints' moves.")
    return Tool(robot, name)
