"""Choose a simulated robot's plant and starting position from parameters."""

from xml.etree import ElementTree

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError, ParameterError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.companions import SimRobotParameters
from cbf_safety_filter.parameters.fields import per_joint
from cbf_safety_filter.sim.plants import EffortPlant, LagPlant, Plant, PositionPlant, ServoPlant

_TIME_CONSTANT = 0.05  # s, when nothing describes the servo
_NEAR_LIMIT = 0.05  # of a joint's range


def make_plant(robot: Robot, own: SimRobotParameters, shared: Parameters) -> Plant:
    """Return the plant that `own` asks for, or else the one that the filter expects."""
    names = robot.joint_names
    position = (
        per_joint("initial_position", own.initial_position, names)
        if own.initial_position
        else default_position(robot, shared)
    )
    if own.command_interface == "effort":
        _require_inertia(robot)
        return EffortPlant(robot, position, delay=own.delay)
    if names != robot.command_names:
        raise ParameterError("'passive_joints' need 'command_interface: effort'.")
    servo = own if own.gain or own.time_constant else shared.servo
    is_position = own.command_interface == "position"
    if is_position and own.gain:
        raise ParameterError("A position servo has a 'time_constant', not a 'gain'.")
    if is_position or not servo.gain:
        lag = per_joint("time_constant", servo.time_constant or (_TIME_CONSTANT,), names)
        return (PositionPlant if is_position else LagPlant)(
            robot, position, delay=own.delay, time_constant=lag
        )
    _require_inertia(robot)
    return ServoPlant(
        robot,
        position,
        delay=own.delay,
        gain=per_joint("gain", servo.gain, names),
        gravity_compensated=shared.servo.gravity_compensated,
    )


def default_position(robot: Robot, parameters: Parameters) -> Array:
    """Return where the robot starts unless it is told: as mock hardware would, if possible."""
    given = {band.joint: band.center for band in parameters.bands.values()}
    for joint in ElementTree.fromstring(robot.description.xml).iterfind("ros2_control/joint"):
        text = joint.findtext("state_interface[@name='position']/param[@name='initial_value']")
        if text is not None:
            name = joint.get("name", "")
            try:
                given[name] = float(text)
            except ValueError:
                raise ModelError(f"The initial_value of '{name}' is not a number.") from None
    ranges = zip(robot.joint_names, robot.lower, robot.upper, strict=True)
    return np.array([given.get(name, _neutral(lower, upper)) for name, lower, upper in ranges])


def _neutral(lower: float, upper: float) -> float:
    span = upper - lower
    if np.isfinite(span) and min(-lower, upper) < _NEAR_LIMIT * span:
        return (lower + upper) / 2
    return min(max(0.0, lower), upper)


def _require_inertia(robot: Robot) -> None:
    if not robot.has_inertia:
        raise ModelError(
            "The URDF lacks the inertias to simulate dynamics. Add them, or simulate velocity "
            "commands with a 'time_constant'."
        )
