"""How well an arm can brake and hold itself, worked out at set-up for the user to read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.actuation.commands import smoothing_time
from cbf_safety_filter.actuation.planned_stop import LEAST_RESERVE, PLANNED_BRAKING
from cbf_safety_filter.actuation.velocity import declared_servo
from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters

_POSES = 64


class Braking(NamedTuple):
    """How hard each joint can brake alone, in the worst of a fixed set of poses.

    Attributes:
        deceleration: rad/s^2 or m/s^2.
        limited_by: The joint whose effort sets it, or -1 for the acceleration limit.
        load: The most of its effort limit that each joint needs to hold the arm still.
    """

    deceleration: Array
    limited_by: IndexArray
    load: Array


def braking_of(robot: Robot, poses: Array | None = None) -> Braking:
    """Return how a fully actuated robot brakes in the worst of `poses`, by default of many."""
    size, limit = len(robot.joint_names), robot.effort_limit
    if not robot.has_inertia or len(limit) < size:
        return Braking(robot.acceleration_limit, np.full(size, -1), np.zeros(size))
    if poses is None:
        middle = np.clip(0.0, robot.lower, robot.upper)
        lower, upper = (
            np.maximum(robot.lower, middle - np.pi),
            np.minimum(robot.upper, middle + np.pi),
        )
        poses = np.random.default_rng(0).uniform(lower, upper, (_POSES, size))
    weights = np.abs([robot.gravity(pose) for pose in poses])
    reserves = np.maximum(limit - weights, LEAST_RESERVE * limit)
    # Entry (i, j): the time that motor j needs to take a unit of speed from joint i.
    times = (np.abs([robot.inertia(pose) for pose in poses]) / reserves[:, None]).max(axis=0)
    by_effort = times.max(axis=1) * robot.acceleration_limit > 1.0
    deceleration = 1.0 / np.maximum(times.max(axis=1), 1.0 / robot.acceleration_limit)
    limited_by = np.where(by_effort, times.argmax(axis=1), -1)
    return Braking(deceleration, limited_by, weights.max(axis=0) / limit)


def load_warnings(robot: Robot) -> Iterator[str]:
    """Yield a warning for each joint that cannot hold the arm and its load in every pose."""
    for name, load in zip(robot.joint_names, braking_of(robot).load, strict=True):
        if load > 1.0:
            yield (
                f"'{name}' needs up to {load:.0%} of its effort limit to hold the arm and its "
                "load. Near such poses the arm may fall, and the filter lets it move only slowly. "
                "Check the masses and 'limits.effort'."
            )


def stopping_distance(robot: Robot, parameters: Parameters, position: Array) -> Array:
    """Return each joint's travel in a planned stop from full speed, the others being still."""
    servo, period = parameters.servo, 1.0 / parameters.rate
    mass, gain = declared_servo(robot, parameters)
    deceleration = braking_of(robot, position[None]).deceleration
    if servo.gain and robot.has_inertia:
        mass = robot.inertia(position)
    lag = servo.safety_factor * np.diag(mass) / gain + smoothing_time(robot, period)
    takeover = (servo.takeover or 0.0) * (parameters.command_interface == "velocity")
    waiting = servo.delay + period + takeover + lag
    braking = robot.velocity_limit / (PLANNED_BRAKING * deceleration)
    return np.asarray(robot.velocity_limit * (waiting + 0.5 * braking))
