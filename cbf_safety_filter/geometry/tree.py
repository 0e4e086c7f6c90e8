"""Pinocchio's kinematic tree as flat records, so that a kernel can place it many times a step."""

import math
from typing import Any

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.vectors import (
    Vector,
    add,
    along,
    cross,
    dot,
    load,
    rotate,
    store,
    subtract,
)
from cbf_safety_filter.model.robot import Robot

JOINT = np.dtype(
    [
        ("parent", np.int64),
        ("source", np.int64),  # the state coordinate that drives it, or -1
        ("multiplier", np.float64),
        ("prismatic", np.bool_),
        ("moves", np.bool_),  # a state coordinate drives it or an ancestor
        ("axis", np.float64, 3),
        ("translation", np.float64, 3),
        # At angle a the rotation from the parent is constant + cos(a) cosine + sin(a) sine.
        ("constant", np.float64, (3, 3)),
        ("cosine", np.float64, (3, 3)),
        ("sine", np.float64, (3, 3)),
    ],
    align=True,
)

POSE = np.dtype(
    [("rotation", np.float64, (3, 3)), ("origin", np.float64, 3), ("axis", np.float64, 3)],
    align=True,
)


def joint_records(robot: Robot) -> Records:
    """Return one record for each Pinocchio joint. Joint 0 is the world."""
    model = robot.model
    data = model.createData()
    pin.computeJointJacobians(model, data, np.zeros(model.nq))
    joints = np.zeros(model.njoints, JOINT)
    joints["source"] = np.append(-1, robot.source)
    joints["multiplier"][1:] = robot.multiplier
    for index in range(1, model.njoints):
        joint = joints[index]
        twist = pin.getJointJacobian(model, data, index, pin.LOCAL).reshape(6, -1)[:, index - 1]
        prismatic = bool(np.linalg.norm(twist[3:]) < 0.5)
        axis = twist[:3] if prismatic else twist[3:]
        placement = model.jointPlacements[index]
        joint["parent"] = model.parents[index]
        joint["prismatic"] = prismatic
        joint["moves"] = joint["source"] >= 0 or joints[joint["parent"]]["moves"]
        joint["axis"] = axis
        joint["translation"] = placement.translation
        joint["constant"] = placement.rotation @ np.outer(axis, axis)
        joint["cosine"] = placement.rotation - joint["constant"]
        joint["sine"] = placement.rotation @ pin.skew(axis)
    return joints


@kernel
def place_joints(joints: Records, offset: Array, position: Array, poses: Records) -> None:
    """Forward kinematics. `offset` is `Robot.offset`."""
    for i in range(3):
        poses[0].origin[i] = 0.0
        for j in range(3):
            poses[0].rotation[i, j] = 1.0 if i == j else 0.0
    for index in range(1, len(joints)):
        joint, pose = joints[index], poses[index]
        parent = poses[joint.parent]
        value = offset[index - 1]
        if joint.source >= 0:
            value += joint.multiplier * position[joint.source]
        cosine, sine = (1.0, 0.0) if joint.prismatic else (math.cos(value), math.sin(value))
        for j in range(3):
            column = (
                joint.constant[0, j] + cosine * joint.cosine[0, j] + sine * joint.sine[0, j],
                joint.constant[1, j] + cosine * joint.cosine[1, j] + sine * joint.sine[1, j],
                joint.constant[2, j] + cosine * joint.cosine[2, j] + sine * joint.sine[2, j],
            )
            pose.rotation[0, j], pose.rotation[1, j], pose.rotation[2, j] = rotate(
                parent.rotation, column
            )
        axis = rotate(pose.rotation, load(joint.axis))
        origin = place_point(parent, load(joint.translation))
        store(pose.axis, axis)
        store(pose.origin, along(origin, axis, value) if joint.prismatic else origin)


@kernel
def place_point(pose: Any, point: Vector) -> Vector:
    """Take a point from a joint's frame to the root frame."""
    return add(load(pose.origin), rotate(pose.rotation, point))


@kernel
def add_jacobian(
    joints: Records,
    poses: Records,
    body: int,
    ancestor: int,
    point: Vector,
    direction: Vector,
    row: Array,
) -> None:
    """Add to `row` how fast each state coordinate moves `point` of `body` along `direction`.

    Only the joints after `ancestor` count.
    """
    while body != ancestor:
        joint, pose = joints[body], poses[body]
        if joint.source >= 0:
            motion = load(pose.axis)
            if not joint.prismatic:
                motion = cross(motion, subtract(point, load(pose.origin)))
            row[joint.source] += joint.multiplier * dot(motion, direction)
        body = joint.parent


@kernel
def carried_velocity(
    joints: Records, rates: Array, poses: Records, body: int, point: Vector
) -> Vector:
    """Return the velocity of `point` of `body` while Pinocchio's q changes at `rates`."""
    velocity = (0.0, 0.0, 0.0)
    while body:
        motion = load(poses[body].axis)
        if not joints[body].prismatic:
            motion = cross(motion, subtract(point, load(poses[body].origin)))
        velocity, body = along(velocity, motion, rates[body - 1]), joints[body].parent
    return velocity
