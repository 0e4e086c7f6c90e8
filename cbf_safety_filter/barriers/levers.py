"""Levers: the furthest that a unit of each joint's motion can move a part, in any pose."""

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.geometry.vectors import Vector, add, dot, load, norm, rotate, scale, subtract
from cbf_safety_filter.model.robot import Robot

_SHORTEST_LEVER = 0.05  # m
_LONGEST_STROKE = 10.0  # m: a rail may have no ends


def point_levers(robot: Robot, joints: Records, carrier: int, points: Array) -> Array:
    """Return the longest lever (nv,) of each Pinocchio joint on points (k, 3) of joint `carrier`.

    Going up the tree, a ball round each point grows to hold wherever the joints can take it.
    """
    model = robot.model
    stroke = np.maximum(np.abs(model.lowerPositionLimit), np.abs(model.upperPositionLimit))
    levers, radii = np.zeros(model.nv), np.zeros(len(points))
    while carrier:
        joint = joints[carrier]
        if joint["prismatic"]:
            radii = radii + min(stroke[carrier - 1], _LONGEST_STROKE)
        else:
            on_axis = np.outer(points @ joint["axis"], joint["axis"])
            radii, points = radii + np.linalg.norm(points - on_axis, axis=1), on_axis
        levers[carrier - 1] = 1.0 if joint["prismatic"] else radii.max()
        points = points @ (joint["constant"] + joint["cosine"]).T + joint["translation"]
        carrier = joint["parent"]
    return levers


@pinned
@kernel
def weigh_pieces(joints: Records, carrier: int, pieces: Records, levers: Array) -> None:
    """Write the levers (pieces, n) on the ball round each piece, found as in `point_levers`.

    Those that carry a prismatic joint come out too long to be of use.
    """
    for index in range(len(pieces)):
        piece = pieces[index]
        for i in range(levers.shape[1]):
            levers[index, i] = 0.0
        _add_levers(joints, carrier, load(piece.centre), piece.reach - piece.radius, levers[index])


@kernel
def _add_levers(
    joints: Records, carrier: int, centre: Vector, radius: float, levers: Array
) -> None:
    while carrier:
        joint = joints[carrier]
        if joint.prismatic:
            radius += _LONGEST_STROKE
        else:
            on_axis = scale(load(joint.axis), dot(centre, load(joint.axis)))
            radius, centre = radius + norm(subtract(centre, on_axis)), on_axis
        if joint.source >= 0:
            levers[joint.source] += abs(joint.multiplier) * (1.0 if joint.prismatic else radius)
        centre = add(rotate(joint.constant, centre), rotate(joint.cosine, centre))
        centre, carrier = add(centre, load(joint.translation)), joint.parent


def frame_levers(robot: Robot, joints: Records) -> Array:
    """Return the longest lever (n,) of each joint of the state on any frame of the URDF."""
    rows = [
        point_levers(robot, joints, frame.parentJoint, frame.placement.translation[None])
        for frame in robot.model.frames
    ]
    return np.maximum((np.array(rows) @ np.abs(robot.coupling)).max(axis=0), _SHORTEST_LEVER)
