"""The rigid-body dynamics of Pinocchio's model, for kernels.

A step needs them at up to twenty poses, and a kernel cannot call Pinocchio. A test holds them to
its `crba` and `rnea`. Vectors are along the root frame's axes.
"""

from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.compiled import by_reference, kernel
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
# Sums over all that a joint carries, about the root's origin. Those of joint 0 mean nothing.
_SUBTREE = np.dtype(
    [
        ("mass", np.float64),
        ("moment", np.float64, 3),
        ("inertia", np.float64, (3, 3)),
        ("forces", np.float64, (3, 3)),  # behind D v, C v and G
        ("torques", np.float64, (3, 3)),
    ],
    align=True,
)


@by_reference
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
    subtrees: Records
    inertia: Array
    momentum: Array
    coriolis: Array
    gravity: Array


def new_dynamics(robot: Robot) -> Dynamics:
    """Return the dynamics of a robot. `read_masses` completes them."""
    count, n = robot.model.njoints, len(robot.joint_names)
    bodies, poses, twists, sums = (np.zeros(count, k) for k in (_BODY, POSE, _TWIST, _SUBTREE))
    joints, efforts = joint_records(robot), np.zeros((3, n))
    return Dynamics(joints, robot.offset, bodies, poses, twists, sums, np.eye(n), *efforts)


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
    """Write D, from the composite bodies. Column j is the momentum at a unit speed of joint j."""
    set_diagonal(dynamics.inertia, 0.0)
    for index in range(1, len(dynamics.joints)):
        body, pose, own = dynamics.bodies[index], dynamics.poses[index], dynamics.subtrees[index]
        centre = place_point(pose, load(body.centre))
        own.mass = body.mass
        store(own.moment, scale(centre, body.mass))
        for i in range(3):
            turned = rotate(pose.rotation, rotate(body.inertia, load(pose.rotation[i])))
            store(own.inertia[i], along(turned, centre, -body.mass * centre[i]))
            own.inertia[i, i] += body.mass * dot(centre, centre)
    for index in range(len(dynamics.joints) - 1, 0, -1):
        joint, own = dynamics.joints[index], dynamics.subtrees[index]
        if joint.source >= 0:
            rotor = dynamics.bodies[index].rotor * joint.multiplier**2
            dynamics.inertia[joint.source, joint.source] += rotor
            _add_column(index, dynamics)
        parent = dynamics.subtrees[joint.parent]
        parent.mass += own.mass
        _gather(parent.moment, load(own.moment))
        for i in range(3):
            _gather(parent.inertia[i], load(own.inertia[i]))


@kernel
def _add_column(index: int, dynamics: Dynamics) -> None:
    """Add to D what a joint's subtree, moved by that joint, asks of it and of its ancestors."""
    joint, pose, own = dynamics.joints[index], dynamics.poses[index], dynamics.subtrees[index]
    velocity, spin = scale(load(pose.axis), joint.multiplier), (0.0, 0.0, 0.0)
    if not joint.prismatic:
        velocity, spin = cross(load(pose.origin), velocity), velocity
    linear = add(scale(velocity, own.mass), cross(spin, load(own.moment)))
    angular, mover = add(rotate(own.inertia, spin), cross(load(own.moment), velocity)), index
    while mover:
        other = dynamics.joints[mover]
        if other.source >= 0:
            effort = _effort(other, dynamics.poses[mover], linear, angular)
            dynamics.inertia[joint.source, other.source] += effort
            if mover != index:
                dynamics.inertia[other.source, joint.source] += effort
        mover = other.parent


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
        forces = (
            scale(linear, body.mass),
            scale(acceleration, body.mass),
            (0.0, 0.0, body.mass * _GRAVITY),
        )
        torques, own_loads = (angular, torque, (0.0, 0.0, 0.0)), dynamics.subtrees[index]
        for k in range(3):
            store(own_loads.forces[k], forces[k])
            store(own_loads.torques[k], add(torques[k], cross(centre, forces[k])))
        if joint.source >= 0:
            dynamics.momentum[joint.source] += body.rotor * joint.multiplier * speed
    for index in range(len(dynamics.joints) - 1, 0, -1):
        _hand_down(index, dynamics)


@kernel
def _hand_down(index: int, dynamics: Dynamics) -> None:
    """Add the loads of a joint's subtree to that joint's efforts, and to its parent's subtree."""
    joint, own = dynamics.joints[index], dynamics.subtrees[index]
    parent = dynamics.subtrees[joint.parent]
    results = dynamics.momentum, dynamics.coriolis, dynamics.gravity
    for k in range(3):
        force, torque = load(own.forces[k]), load(own.torques[k])
        if joint.source >= 0:
            results[k][joint.source] += _effort(joint, dynamics.poses[index], force, torque)
        _gather(parent.forces[k], force)
        _gather(parent.torques[k], torque)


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
def _effort(joint: Any, pose: Any, force: Vector, torque: Vector) -> float:
    """Return a joint's share of a force, and of a torque about the root's origin."""
    moment = subtract(torque, cross(load(pose.origin), force))
    return float(joint.multiplier * dot(load(pose.axis), force if joint.prismatic else moment))


@kernel
def _gather(total: Array, part: Vector) -> None:
    store(total, add(load(total), part))
