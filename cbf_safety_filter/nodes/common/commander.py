"""A nominal controller's two topics: joint states in, commands out to the filter."""

import time
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.nodes.common.topics import INPUT_QOS, OUTPUT_QOS, joint_jog_type
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.supervision.joint_states import JointStates
from cbf_safety_filter.supervision.timing import seconds


class Commander:
    """Reads states as the filter does, and publishes in the filter's `nominal_type`."""

    def __init__(self, node: Node, robot: Robot, parameters: Parameters, topic: str) -> None:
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
        return self._states.arrays()

    def send(self, command: Array) -> None:
        """Publish one value for each commanded joint."""
        setattr(self._message, self._field, command.tolist())
        if hasattr(self._message, "header"):
            self._message.header.stamp = self._clock.now().to_msg()
        self._publisher.publish(self._message)

    def _on_state(self, message: JointState) -> None:
        stamp = seconds(message.header.stamp)
        self._states.read(message.name, message.position, message.velocity, stamp, time.monotonic())


def _blank_message(parameters: Parameters, names: list[str]) -> tuple[Any, str]:
    """Return a message of the nominal's type, and the field that takes the command."""
    if parameters.nominal_type == "Float64MultiArray":
        return Float64MultiArray(), "data"
    if parameters.nominal_type == "JointState":
        return JointState(name=names), parameters.command_interface
    return joint_jog_type()(joint_names=names), "velocities"
