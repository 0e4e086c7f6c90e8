"""The rigid-body dynamics of Pinocchio's model, for kernels.

A step needs them at up to twenty poses, and a kernel cannot call Pinocchio. A test holds them to
its `crba` and `rnea`. Vectors are along the root frame's axes.
"""

from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.matrices import set_diagonal
from cbf_safety_filter.geometry.tree import POSE, joint_records, place_joints, place_point
from cbf_safety_filter.geometry.vectors import (
    Vector,
    add,
    along,
    cross,
    dot,
    load,
    rotate,
    rotate_back,
    scale,
    store,
    subtract,
)
from cbf_safety_filter.model.robot import Robot

_GRAVITY = 9.81  # m/s^2, along -z, as Pinocchio has it
_LEAST_ROTOR = 1e-12  # kg m^2: keeps D invertible where point masses lie on a joint's axis

# What a joint carries, in its frame. The inertia is about the centre of mass.
_BODY = np.dtype(
    [
        ("mass", np.float64),
        ("centre", np.float64, 3),
        ("inertia", np.float64, (3, 3)),
        ("rotor", np.float64),
    ],
    align=True,
)
# Of a joint's frame, while no joint accelerates.
_TWIST = np.dtype(
    [(name, np.float64, 3) for name in ("spin", "spin_rate", "velocity", "acceleration")],
    align=True,
)


class Dynamics(NamedTuple):
    """A robot, and the results at the pose last placed. `offset` is `Robot.offset`, not a copy.

    Attributes:
        inertia: D, written by `weigh`.
        momentum, coriolis, gravity: D v, C v and G, written by `inverse_dynamics`.
    """

    joints: Records
    offset: Array
    bodies: Records
    poses: Records
    twists: Records
    inertia: Array
    momentum: Array
    coriolis: Array
    gravity: Array


def new_dynamics(robot: Robot) -> Dynamics:
    """Return the dynamics of a robot. `read_masses` completes them."""
    count, n = robot.model.njoints, len(robot.joint_names)
    bodies, poses, twists = (np.zeros(count, kind) for kind in (_BODY, POSE, _TWIST))
    return Dynamics(
        joint_records(robot), robot.offset, bodies, poses, twists, np.eye(n), *np.zeros((3, n))
    )


def read_masses(robot: Robot, dynamics: Dynamics) -> None:
    """Copy the robot's masses, which a payload may have changed."""
    rotors = [0.0, *np.maximum(robot.model.armature, _LEAST_ROTOR)]
    for index, body in enumerate(robot.model.inertias):
        dynamics.bodies[index] = body.mass, body.lever, body.inertia, rotors[index]


@kernel
def place(position: Array, dynamics: Dynamics) -> None:
    """Set the pose at which the other functions work."""
    place_joints(dynamics.joints, dynamics.offset, position, dynamics.poses)


@kernel
def weigh(dynamics: Dynamics) -> None:
    """Write D. Column j is the momentum at a unit speed of joint j."""
    set_diagonal(dynamics.inertia, 0.0)
    for index in range(1, len(dynamics.joints)):
        body, pose = dynamics.bodies[index], dynamics.poses[index]
        centre, mover = place_point(pose, load(body.centre)), index
        while mover:
            joint, at = dynamics.joints[mover], dynamics.poses[mover]
            if joint.source >= 0:
                velocity, spin = scale(load(at.axis), joint.multiplier), (0.0, 0.0, 0.0)
                if not joint.prismatic:
                    velocity, spin = cross(velocity, subtract(centre, load(at.origin))), velocity
                linear, angular = scale(velocity, body.mass), _inertia_times(body, pose, spin)
                _add_efforts(
                    dynamics, index, centre, linear, angular, dynamics.inertia[joint.source]
                )
                if mover == index:
                    dynamics.inertia[joint.source, joint.source] += body.rotor * joint.multiplier**2
            mover = joint.parent


@kernel
def inverse_dynamics(velocity: Array, dynamics: Dynamics) -> None:
    """Write D v, C v and G, by Newton and Euler's equations."""
    for i in range(len(velocity)):
        dynamics.momentum[i] = dynamics.coriolis[i] = dynamics.gravity[i] = 0.0
    for index in range(1, len(dynamics.joints)):
        joint, body, pose = dynamics.joints[index], dynamics.bodies[index], dynamics.poses[index]
        parent, twist = dynamics.twists[joint.parent], dynamics.twists[index]
        speed = joint.multiplier * velocity[joint.source] if joint.source >= 0 else 0.0
        own, spin, spin_rate = (
            scale(load(pose.axis), speed),
            load(parent.spin),
            load(parent.spin_rate),
        )
        arm = subtract(load(pose.origin), load(dynamics.poses[joint.parent].origin))
        linear, acceleration = _carried(parent, arm)
        if joint.prismatic:
            linear, acceleration = add(linear, own), along(acceleration, cross(spin, own), 2.0)
        else:
            spin, spin_rate = add(spin, own), add(spin_rate, cross(spin, own))
        store(twist.spin, spin)
        store(twist.spin_rate, spin_rate)
        store(twist.velocity, linear)
        store(twist.acceleration, acceleration)

        arm = rotate(pose.rotation, load(body.centre))
        centre, angular = add(load(pose.origin), arm), _inertia_times(body, pose, spin)
        linear, acceleration = _carried(twist, arm)
        torque = add(_inertia_times(body, pose, spin_rate), cross(spin, angular))
        force, weight = scale(acceleration, body.mass), (0.0, 0.0, body.mass * _GRAVITY)
        _add_efforts(dynamics, index, centre, scale(linear, body.mass), angular, dynamics.momentum)
        _add_efforts(dynamics, index, centre, force, torque, dynamics.coriolis)
        _add_efforts(dynamics, index, centre, weight, (0.0, 0.0, 0.0), dynamics.gravity)
        if joint.source >= 0:
            dynamics.momentum[joint.source] += body.rotor * joint.multiplier * speed


@kernel
def _carried(twist: Any, arm: Vector) -> tuple[Vector, Vector]:
    """Return the velocity and the acceleration of a point at `arm` from a frame's origin."""
    turning = cross(load(twist.spin), arm)
    acceleration = add(cross(load(twist.spin_rate), arm), cross(load(twist.spin), turning))
    return add(load(twist.velocity), turning), add(load(twist.acceleration), acceleration)


@kernel
def _inertia_times(body: Any, pose: Any, spin: Vector) -> Vector:
    return rotate(pose.rotation, rotate(body.inertia, rotate_back(pose.rotation, spin)))


@kernel
def _add_efforts(
    dynamics: Dynamics, index: int, point: Vector, force: Vector, torque: Vector, efforts: Array
) -> None:
    """Add the joint efforts that exert a force at `point` of a body, and a torque."""
    while index:
        joint, pose = dynamics.joints[index], dynamics.poses[index]
        if joint.source >= 0:
            moment = add(torque, cross(subtract(point, load(pose.origin)), force))
            along_axis = dot(load(pose.axis), force if joint.prismatic else moment)
            efforts[joint.source] += joint.multiplier * along_axis
        index = joint.parent
