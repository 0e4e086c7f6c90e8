"""The world and the script of `demo pick`: a part is moved from one bay of a shelf to the next."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.model.tool import Tool
from cbf_safety_filter.parameters import Attachment, Obstacle
from cbf_safety_filter.parameters.fields import parse
from cbf_safety_filter.sim.camera import looking_at
from cbf_safety_filter.sim.nominal import CartesianPath, damped_pseudoinverse

Fields = dict[str, Any]
Change = Mapping[str, Mapping[str, Fields | None]]
"""A message on `scene_changes`."""


def _box(position: list[float], size: list[float], **more: Any) -> Fields:
    return {"type": "box", "position": position, "size": size, **more}


SHELF = {
    name: parse(Obstacle, _box(position, size))
    for name, position, size in (
        ("board", [0.81, 0.0, 0.27], [0.26, 0.72, 0.02]),
        ("top", [0.81, 0.0, 0.63], [0.26, 0.72, 0.02]),
        ("divider", [0.81, 0.0, 0.45], [0.26, 0.02, 0.34]),
        ("left_side", [0.81, 0.37, 0.32], [0.26, 0.02, 0.64]),
        ("right_side", [0.81, -0.37, 0.32], [0.26, 0.02, 0.64]),
        ("back", [0.95, 0.0, 0.32], [0.02, 0.76, 0.64]),
    )
}
CAMERA_FRAME, CAMERA_TOPIC = "camera_optical", "camera/points"
CAMERA_POSE = looking_at([-0.05, 0.3, 1.0], [0.8, 0.0, 0.35])
TOOL = "tool0"
CUP = {"link": TOOL, "type": "cylinder", "radius": 0.012, "length": 0.1, "position": [0, 0, 0.05]}
START = np.array([0.0, -0.05, 0.7, 0.0, -0.65, 0.0])

_PART_SIZE = [0.05, 0.05, 0.1]
PICKED = _box([0.76, 0.18, 0.33], _PART_SIZE, allowed_links=["cup"])
PLACED = _box([0.76, -0.18, 0.33], _PART_SIZE, allowed_links=["cup"])
_HELD = _box([0.0, 0.0, 0.125], _PART_SIZE, rpy=[0.0, -np.pi / 2, 0.0], link=TOOL, mass=0.4)
_SPOT = _box([0.76, -0.18, 0.279], [0.12, 0.12, 0.002], allowed_links=["part"])
_ATTACH: Change = {"attachments": {"part": _HELD}, "obstacles": {"part": None, "spot": _SPOT}}
_DETACH: Change = {"attachments": {"part": None}, "obstacles": {"part": PLACED, "spot": None}}

# Where the tool goes, and what happens there. The fourth line cuts the divider's corner.
_STAGES: list[tuple[tuple[float, float, float], Change | None]] = [
    ((0.53, 0.18, 0.33), None),
    ((0.635, 0.18, 0.33), _ATTACH),
    ((0.635, 0.18, 0.39), None),
    ((0.47, -0.18, 0.39), None),
    ((0.635, -0.18, 0.39), None),
    ((0.635, -0.18, 0.33), _DETACH),
    ((0.5, -0.18, 0.33), None),
]
END = np.array(_STAGES[-1][0])
_SPEED, _GAIN = 0.3, 3.0  # m/s and 1/s
_ARRIVED, _ARRIVED_TO_GRIP = 0.01, 0.001  # m
_GRIP_TIME = 0.3  # s


class PickScript:
    """A nominal that keeps the tool level, knows nothing of the shelf, and `announce`s its grip."""

    def __init__(self, robot: Robot, position: Array, announce: Callable[[Change], None]) -> None:
        self._tool, self._announce = Tool(robot, TOOL), announce
        self._level = self._tool.at(np.zeros(len(position))).rotation
        self._stage, self._began = 0, 0.0
        self._path = CartesianPath(np.append(self._tool.at(position).origin, _STAGES[0][0]), _SPEED)

    def __call__(self, position: Array, _velocity: Array, t: float) -> Array:
        """Return the joint velocities."""
        tool, (goal, change) = self._tool.at(position), _STAGES[self._stage]
        is_there = np.linalg.norm(tool.origin - goal) < (_ARRIVED_TO_GRIP if change else _ARRIVED)
        if is_there and t - self._began > self._path.duration and self._stage + 1 < len(_STAGES):
            self._stage += 1
            self._began = t + (_GRIP_TIME if change else 0.0)
            self._path = CartesianPath([goal, _STAGES[self._stage][0]], _SPEED)
            if change:
                self._announce(change)
        point, _ = self._path.sample(t - self._began)  # fed forward, its velocity would overshoot
        error = np.concatenate([point - tool.origin, pin.log3(self._level @ tool.rotation.T)])
        return damped_pseudoinverse(tool.jacobian) @ (_GAIN * error)


class PickWorld:
    """What is really there, as the part is moved."""

    def __init__(self) -> None:
        self.obstacles = {**SHELF, "part": parse(Obstacle, PICKED)}
        self.attachments = {"cup": parse(Attachment, CUP)}

    def apply(self, change: Change) -> None:
        """Follow the part."""
        for key, schema in (("obstacles", Obstacle), ("attachments", Attachment)):
            things = getattr(self, key)
            things.pop("part", None)
            if fields := change[key]["part"]:
                things["part"] = parse(schema, fields)
