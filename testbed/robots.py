"""The real arms of example-robot-data that tests, campaigns and benchmarks use."""

from dataclasses import dataclass, replace
from importlib.metadata import distribution
from math import pi
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters

SHARE = Path(str(distribution("example-robot-data").locate_file("cmeel.prefix/share")))
ROBOTS = SHARE / "example-robot-data" / "robots"

_PARTS = ("link", "joint")


@dataclass(frozen=True, eq=False)
class Arm:
    """An unedited URDF, and what a user would tell the filter about it.

    Attributes:
        gain: A soft torque servo for it, N m s/rad: the heavy joints settle in about 0.1 s.
        payload: The most that it is taken to carry, kg.
        rotor: A plausible rotor inertia, kg m^2.
        size: Its reach, as a share of a UR5's, roughly.
        gripper: The joint that opens its gripper, if it has one.
        effort: Its motors' limit, N m, where the URDF's is only a placeholder.
    """

    name: str
    urdf: str
    srdf: str
    joints: list[str]
    tip: str
    pose: tuple[float, ...]
    gain: tuple[float, ...]
    payload: float = 3.0
    rotor: float = 0.1
    size: float = 1.0
    gripper: str = ""
    effort: float | None = None

    @property
    def package_dirs(self) -> list[str]:
        return [str(SHARE)]

    @property
    def home(self) -> Array:
        """An ordinary working pose, well clear of self-contact and joint limits."""
        return np.array(self.pose)

    def robot(self, **parameters: Any) -> Robot:
        """Load the arm with these parameters."""
        checked = load_parameters({"joints": self.joints, **parameters})
        return Robot.load(self.urdf, checked, self.package_dirs)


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
    gain=(30.0, 30.0, 15.0, 3.0, 3.0, 3.0),
    payload=5.0,
)
UR10 = Arm(
    name="ur10",
    urdf=str(ROBOTS / "ur_description/urdf/ur10_robot.urdf"),
    srdf="",
    joints=UR5.joints,
    tip=UR5.tip,
    pose=UR5.pose,
    gain=(90.0, 90.0, 40.0, 5.0, 5.0, 5.0),
    payload=10.0,
)
PANDA = Arm(
    name="panda",
    urdf=str(ROBOTS / "panda_description/urdf/panda.urdf"),
    srdf=str(ROBOTS / "panda_description/srdf/panda.srdf"),
    joints=[f"panda_joint{number}" for number in range(1, 8)],
    tip="panda_hand_tcp",
    pose=(0.0, -pi / 4, 0.0, -3 * pi / 4, 0.0, pi / 2, pi / 4),
    gain=(30.0, 30.0, 20.0, 15.0, 3.0, 3.0, 3.0),
    gripper="panda_finger_joint1",
)
XARM7 = Arm(
    name="xarm7",
    urdf=str(ROBOTS / "xarm_description/urdf/xarm7.urdf"),
    srdf=str(ROBOTS / "xarm_description/srdf/xarm7.srdf"),
    joints=[f"joint{number}" for number in range(1, 8)],
    tip="link_eef",
    pose=(0.0, -0.3, 0.0, 1.2, 0.0, 1.5, 0.0),
    gain=(20.0, 20.0, 12.0, 10.0, 2.0, 2.0, 2.0),
)
SO101 = Arm(
    name="so101",
    urdf=str(ROBOTS / "so_arm_description/urdf/so101.urdf"),
    srdf="",
    joints=["shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll"],
    tip="gripper_frame_link",
    pose=(0.0, -0.3, 0.3, 0.6, 0.0),
    gain=(0.3, 0.3, 0.2, 0.1, 0.1),
    payload=0.3,
    rotor=0.005,
    size=0.45,
    gripper="gripper",
    effort=2.9,
)


def side_by_side(arm: Arm, spacing: float) -> Arm:
    """Return one robot made of two such arms, `left_` and `right_`, `spacing` m apart along y."""
    both = ElementTree.fromstring('<robot name="two_arms"><link name="stand"/></robot>')
    base = arm.robot().description.root_link
    for prefix, y in (("left_", 0.5 * spacing), ("right_", -0.5 * spacing)):
        parts = [part for part in ElementTree.parse(arm.urdf).getroot() if part.tag in _PARTS]
        for part in parts:
            part.set("name", prefix + part.attrib["name"])
            for element in part:
                for key in set(_PARTS) & set(element.attrib):
                    element.set(key, prefix + element.attrib[key])
        mount = (
            f'<joint name="{prefix}mount" type="fixed"><origin xyz="0 {y} 0"/>'
            f'<parent link="stand"/><child link="{prefix}{base}"/></joint>'
        )
        both.extend([*parts, ElementTree.fromstring(mount)])
    return Arm(
        name=f"two_{arm.name}s",
        urdf=ElementTree.tostring(both, encoding="unicode"),
        srdf="",
        joints=[prefix + joint for prefix in ("left_", "right_") for joint in arm.joints],
        tip="left_" + arm.tip,
        pose=2 * arm.pose,
        gain=2 * arm.gain,
    )


def on_rail(arm: Arm) -> Arm:
    """Return the arm on a carriage of 20 kg, which the joint `rail` moves 2 m along x."""
    root = ElementTree.parse(arm.urdf).getroot()
    (base,) = {link.get("name") for link in root.findall("link")} - {
        child.get("link") for child in root.findall("joint/child")
    }
    parts = f"""<parts>
      <link name="track"><collision><origin xyz="0 0 -0.03"/>
        <geometry><box size="2.3 0.16 0.06"/></geometry></collision></link>
      <link name="carriage">
        <inertial><mass value="20"/>
          <inertia ixx="0.1" iyy="0.1" izz="0.2" ixy="0" ixz="0" iyz="0"/></inertial>
        <collision><origin xyz="0 0 0.05"/>
          <geometry><box size="0.2 0.2 0.1"/></geometry></collision></link>
      <joint name="rail" type="prismatic"><parent link="track"/><child link="carriage"/>
        <axis xyz="1 0 0"/><limit lower="-1" upper="1" velocity="1" effort="400"/></joint>
      <joint name="mount" type="fixed"><origin xyz="0 0 0.1"/>
        <parent link="carriage"/><child link="{base}"/></joint>
    </parts>"""
    root.extend(ElementTree.fromstring(parts))
    return replace(
        arm,
        name="rail",
        urdf=ElementTree.tostring(root, encoding="unicode"),
        joints=["rail", *arm.joints],
        pose=(0.0, *arm.pose),
        gain=(400.0, *arm.gain),
    )


RAIL = on_rail(UR5)
ARMS = {arm.name: arm for arm in (UR5, PANDA, SO101, RAIL, UR10, XARM7)}
