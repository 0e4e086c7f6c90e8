"""A nominal controller's two topics: joint states in, commands out to the filter."""

import math
import time
from typing import Any

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.nodes.common.topics import (
    INPUT_QOS,
    OUTPUT_QOS,
    joint_jog_type,
    nominal_topic,
)
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.schema import CAUTIOUS_TIME_CONSTANT
from cbf_safety_filter.supervision.joint_states import JointStates
from cbf_safety_filter.supervision.timing import seconds

_SAG = 0.02  # rad or m by which a position servo at rest may miss its target


class Commander:
    """Reads states as the filter does, and publishes in the filter's `nominal_type`.

    For a filter that takes positions, it adds up the velocities that it is given.
    """

    def __init__(self, node: Node, robot: Robot, parameters: Parameters) -> None:
        topic, servo = nominal_topic(parameters.command_interface), parameters.servo
        self._is_position = parameters.command_interface == "position"
        self._period, self._timeout = 1.0 / parameters.rate, parameters.nominal_timeout
        lag = max(servo.time_constant or (CAUTIOUS_TIME_CONSTANT,))
        self._lead = servo.safety_factor * lag + servo.delay + 2.0 * self._period
        self._target, self._sent = np.zeros(len(robot.command_names)), -math.inf
        self._states = JointStates(robot, parameters)
        self._message, self._field = _blank_message(parameters, robot.command_names)
        self._clock = node.get_clock()
        self._publisher = node.create_publisher(type(self._message), topic, OUTPUT_QOS)
        node.create_subscription(JointState, "joint_states", self._on_state, INPUT_QOS)

    @property
    def listeners(self) -> int:
        """How many subscriptions the commands have."""
        return int(self._publisher.get_subscription_count())

    @property
    def stamp(self) -> float:
        """When the latest state was measured, s; the present if it has no stamp."""
        return self._states.stamp or float(self._clock.now().nanoseconds * 1e-9)

    def take_fresh(self) -> bool:
        """Return True once each time that every joint has been read anew."""
        return self._states.take_fresh()

    def state_fault(self) -> str:
        """Return why the state cannot be used, or nothing if it can."""
        fault = self._states.fault(time.monotonic())
        return fault.detail if fault else ""

    def state(self) -> tuple[Array, Array]:
        """Return the latest positions and velocities."""
        return self._states.checked.position, self._states.checked.velocity

    @property
    def wrapped_away(self) -> Array:
        """How far each position is from the one that the driver reports: whole turns."""
        return self._states.wrapped_away

    def send(self, command: Array) -> None:
        """Publish one value for each commanded joint."""
        if self._is_position:
            if self.state_fault():
                return
            command = self._advance_target(command)
        setattr(self._message, self._field, command.tolist())
        if hasattr(self._message, "header"):
            self._message.header.stamp = self._clock.now().to_msg()
        self._publisher.publish(self._message)

    def _advance_target(self, velocity: Array) -> Array:
        """A target that the filter holds back leads the arm by no more than a free one would."""
        position, now = self._states.checked.position, time.monotonic()
        start = self._target if now - self._sent <= self._timeout else position
        leash = _SAG + self._lead * np.abs(velocity)
        self._target = np.clip(start + self._period * velocity, position - leash, position + leash)
        self._sent = now
        return self._target

    def _on_state(self, message: JointState) -> None:
        stamp = seconds(message.header.stamp)
        self._states.read(message.name, message.position, message.velocity, stamp, time.monotonic())


def _blank_message(parameters: Parameters, names: list[str]) -> tuple[Any, str]:
    """Return a message of the nominal's type, and the field that takes the command."""
    if parameters.nominal_type == "Float64MultiArray":
        return Float64MultiArray(), "data"
    if parameters.nominal_type == "JointState":
        return JointState(name=names), parameters.command_interface
    if parameters.nominal_type == "TwistStamped":
        raise ParameterError("This node commands joints, but 'nominal_type' is TwistStamped.")
    return joint_jog_type()(joint_names=names), "velocities"
