"""How well an arm can brake and hold itself, worked out at set-up for the user to read."""

import numpy as np

from cbf_safety_filter.actuation.commands import smoothing_time
from cbf_safety_filter.actuation.planned_stop import LEAST_RESERVE, PLANNED_BRAKING
from cbf_safety_filter.actuation.velocity import declared_servo
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters


def stopping_distance(robot: Robot, parameters: Parameters, position: Array) -> Array:
    """Return each joint's travel in a planned stop from full speed, the others being still."""
    servo, period = parameters.servo, 1.0 / parameters.rate
    mass, gain = declared_servo(robot, parameters)
    deceleration = robot.acceleration_limit
    if robot.has_inertia and not parameters.passive_joints:
        inertia, limit = robot.inertia(position), robot.effort_limit
        reserve = np.maximum(limit - np.abs(robot.gravity(position)), LEAST_RESERVE * limit)
        deceleration = np.minimum(deceleration, 1.0 / (np.abs(inertia) / reserve).max(axis=1))
        mass = inertia if servo.gain else mass
    lag = servo.safety_factor * np.diag(mass) / gain + smoothing_time(robot, period)
    waiting = servo.delay + period + (servo.takeover or 0.0) + lag
    braking = robot.velocity_limit / (PLANNED_BRAKING * deceleration)
    return np.asarray(robot.velocity_limit * (waiting + 0.5 * braking))
