"""Barriers of your own: any h(q) with its gradient."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot


class Barrier(Protocol):
    """A smooth function of the joint positions that the filter keeps non-negative.

    It is called several times a step, also at predicted positions, so it must keep no state.
    `margin` does not apply to it: build your own into h.
    """

    @property
    def name(self) -> str:
        """What `FilterResult.limiting` calls it."""

    def evaluate(self, position: Array) -> tuple[float, Array]:
        """Return h and dh/dq, in `SafetyFilter.joint_names` order."""


class EndEffectorSphere:
    """The paper's Example 1: h = |x - center|^2 - radius^2 in m^2, x being a link's origin."""

    def __init__(self, robot: Robot, link: str, center: Sequence[float], radius: float) -> None:
        robot.frame_id(link)  # refuses an unknown link now, and not in a step
        self.name = f"{link} / sphere"
        self._robot = robot
        self._link = link
        self._center = np.array(center, dtype=np.float64)
        self._radius = radius

    def evaluate(self, position: Array) -> tuple[float, Array]:
        """Return h and dh/dq."""
        offset = self._robot.frame_position(position, self._link) - self._center
        gradient = 2.0 * offset @ self._robot.frame_jacobian(position, self._link)
        return float(offset @ offset) - self._radius**2, gradient
