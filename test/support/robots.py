"""The real arms of example-robot-data that the tests use."""

from dataclasses import dataclass
from importlib.metadata import distribution
from math import pi
from pathlib import Path

import numpy as np

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters

SHARE = Path(distribution("example-robot-data").locate_file("cmeel.prefix/share"))
ROBOTS = SHARE / "example-robot-data" / "robots"


@dataclass(frozen=True, eq=False)
class Arm:
    """An unedited URDF, and what a user would tell the filter about it."""

    name: str
    urdf: str
    srdf: str
    joints: list[str]
    tip: str
    pose: tuple[float, ...]

    @property
    def package_dirs(self):
        return [str(SHARE)]

    @property
    def home(self):
        """An ordinary working pose, well clear of self-contact and joint limits."""
        return np.array(self.pose)

    def robot(self, **parameters):
        """Load the arm with these parameters."""
        parameters = load_parameters({"joints": self.joints, **parameters})
        return Robot.load(self.urdf, parameters, self.package_dirs)


UR5 = Arm(
    name="ur5",
    urdf=str(ROBOTS / "ur_description/urdf/ur5_robot.urdf"),
    srdf=str(ROBOTS / "ur_description/srdf/ur5.srdf"),
    joints=[
        f"{name}_joint"
        for name in ("shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3")
    ],
    tip="tool0",
    pose=(0.0, -pi / 2, pi / 2, -pi / 2, -pi / 2, 0.0),
)
PANDA = Arm(
    name="panda",
    urdf=str(ROBOTS / "panda_description/urdf/panda.urdf"),
    srdf=str(ROBOTS / "panda_description/srdf/panda.srdf"),
    joints=[f"panda_joint{number}" for number in range(1, 8)],
    tip="panda_hand_tcp",
    pose=(0.0, -pi / 4, 0.0, -3 * pi / 4, 0.0, pi / 2, pi / 4),
)
