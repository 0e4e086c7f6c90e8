"""The cart-pole's barrier, h = half_width^2 - (position - center)^2, for any joint."""

import math
from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters


@dataclass(frozen=True)
class JointBand:
    """Keeps one joint within `half_width` of `center`. h is in rad^2 or m^2.

    On a joint that turns without limits the band repeats every turn, so it makes no difference
    whether an encoder reports the upright pole as pi, -pi or 3 pi.
    """

    name: str
    joint: int
    center: float
    half_width: float
    repeats: bool

    def offset(self, position: Array) -> float:
        """Return the joint's signed distance from the center."""
        offset = float(position[self.joint]) - self.center
        return math.remainder(offset, math.tau) if self.repeats else offset

    def evaluate(self, position: Array) -> tuple[float, Array]:
        """Return h and dh/dq."""
        offset = self.offset(position)
        gradient = np.zeros(len(position))
        gradient[self.joint] = -2.0 * offset
        return self.half_width**2 - offset**2, gradient


def bands_from(robot: Robot, parameters: Parameters) -> list[JointBand]:
    """Return a barrier for each entry of the `bands` parameter."""
    endless = endless_joints(robot)
    bands = []
    for name, band in parameters.bands.items():
        if band.joint not in robot.joint_names:
            raise ParameterError(
                f"'bands.{name}.joint' is '{band.joint}', which is neither commanded nor passive. "
                + suggest(band.joint, robot.joint_names)
            )
        joint = robot.joint_names.index(band.joint)
        lower, upper = robot.lower[joint], robot.upper[joint]
        if not lower - band.half_width < band.center < upper + band.half_width:
            raise ParameterError(
                f"'bands.{name}' lies outside the limits of '{band.joint}', {lower:g} to {upper:g}."
            )
        bands.append(JointBand(name, joint, band.center, band.half_width, bool(endless[joint])))
    return bands


def endless_joints(robot: Robot) -> Array:
    """Return, for each joint of the state, whether a full turn brings it back to the same place."""
    turns = [robot.description.joints[name].type != "prismatic" for name in robot.joint_names]
    return np.array(turns) & np.isinf(robot.lower) & np.isinf(robot.upper)
