"""The demo arm with nothing around it, for the tests of supervision and of the nodes."""

import numpy as np

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path

JOINTS = [f"joint_{number}" for number in range(1, 7)]
HOME = np.array([-0.75, 0.65, -0.1, 0.0, 1.0, 0.0])
ARM = {
    "urdf": str(share_path("urdf/arm.urdf")),
    "joints": JOINTS,
    "servo": {"time_constant": 0.05, "delay": 0.06},
}
BALL = {"type": "sphere", "position": [0.55, 0.0, 0.2], "radius": 0.15}
"""In the tool's way when the first joint turns forwards from HOME."""


def demo_robot(**parameters):
    return Robot.load(ARM["urdf"], load_parameters(ARM | parameters))
