"""Levers: the furthest that a unit of each joint's motion can move a part, in any pose."""

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.model.robot import Robot

_SHORTEST_LEVER = 0.05  # m
_LONGEST_STROKE = 10.0  # m: a rail may have no ends


def point_levers(
    robot: Robot, joints: Records, carrier: int, points: Array, ancestor: int = 0
) -> Array:
    """Return the levers (k, n) on points (k, 3) of joint `carrier`, as seen from `ancestor`.

    Going up the tree, a ball round each point grows to hold wherever the joints can take it.
    """
    model = robot.model
    stroke = np.maximum(np.abs(model.lowerPositionLimit), np.abs(model.upperPositionLimit))
    levers, radii = np.zeros((len(points), len(robot.joint_names))), np.zeros(len(points))
    while carrier != ancestor:
        joint = joints[carrier]
        if joint["prismatic"]:
            radii = radii + min(stroke[carrier - 1], _LONGEST_STROKE)
        else:
            on_axis = np.outer(points @ joint["axis"], joint["axis"])
            radii, points = radii + np.linalg.norm(points - on_axis, axis=1), on_axis
        if joint["source"] >= 0:
            lever = 1.0 if joint["prismatic"] else radii
            levers[:, joint["source"]] += abs(joint["multiplier"]) * lever
        points = points @ (joint["constant"] + joint["cosine"]).T + joint["translation"]
        carrier = joint["parent"]
    return levers


def arm_levers(robot: Robot, joints: Records, capsule_levers: Array) -> Array:
    """Return each joint's longest lever on any capsule's axis or any frame of the URDF."""
    rows = [capsule_levers, np.full((1, len(robot.joint_names)), _SHORTEST_LEVER)]
    for frame in robot.model.frames:
        point = frame.placement.translation[None]
        rows.append(point_levers(robot, joints, frame.parentJoint, point))
    return np.vstack(rows).max(axis=0)
