"""The subscriptions that feed a `Supervisor`."""

import time
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import TwistStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from visualization_msgs.msg import MarkerArray

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.nodes.common.marker_reader import read_markers
from cbf_safety_filter.nodes.common.topics import INPUT_QOS, joint_jog_type, nominal_topic
from cbf_safety_filter.supervision.supervisor import Supervisor
from cbf_safety_filter.supervision.timing import seconds
from cbf_safety_filter.supervision.twists import TwistNominal

_SLICE = 0.0002  # s


def subscribe_to_states(node: Node, supervisor: Supervisor) -> None:
    """Read `joint_states`."""
    simulated = supervisor.safety.parameters.use_sim_time

    def read(message: JointState) -> None:
        stamp = seconds(message.header.stamp)
        if simulated and not stamp:
            stamp = node.get_clock().now().nanoseconds * 1e-9
        now = time.monotonic()
        supervisor.read_state(message.name, message.position, message.velocity, stamp, now)

    node.create_subscription(JointState, "joint_states", read, INPUT_QOS)


def subscribe_to_nominal(node: Node, supervisor: Supervisor) -> Any:
    """Read the nominal command in the type that `nominal_type` names; return the subscription."""
    parameters, nominal = supervisor.safety.parameters, supervisor.nominal
    interface = parameters.command_interface

    def read_array(message: Float64MultiArray) -> None:
        nominal.read(message.data, time.monotonic())

    def read_state(message: JointState) -> None:
        nominal.read_named(message.name, getattr(message, interface), time.monotonic())

    def read_jog(message: Any) -> None:
        if any(message.displacements):
            nominal.refuse("has displacements; only velocities are read.", time.monotonic())
        else:
            nominal.read_named(message.joint_names, message.velocities, time.monotonic())

    def read_twist(message: TwistStamped) -> None:
        assert isinstance(nominal, TwistNominal)
        v, w = message.twist.linear, message.twist.angular
        twist = [v.x, v.y, v.z, w.x, w.y, w.z]
        nominal.read_twist(twist, message.header.frame_id, time.monotonic())

    def subscribe(message_type: type, read: Callable[[Any], None]) -> Any:
        return node.create_subscription(message_type, nominal_topic(interface), read, INPUT_QOS)

    if parameters.nominal_type == "Float64MultiArray":
        return subscribe(Float64MultiArray, read_array)
    if parameters.nominal_type == "JointState":
        return subscribe(JointState, read_state)
    if parameters.nominal_type == "TwistStamped":
        return subscribe(TwistStamped, read_twist)
    if interface != "velocity":
        raise ParameterError(f"'nominal_type' JointJog carries velocities, not {interface}s.")
    return subscribe(joint_jog_type(), read_jog)


class ObstacleInput:
    """Reads `obstacles` from publishers of any QoS.

    No one subscription will do: a reliable one ignores best-effort publishers, a best-effort one
    can lose a marker, and a volatile one misses a scene that was latched earlier. Hearing a
    message twice does no harm.
    """

    def __init__(self, node: Node, supervisor: Supervisor) -> None:
        self._node, self._supervisor = node, supervisor
        self._kinds: set[tuple[Any, Any]] = set()
        self._subscribe(ReliabilityPolicy.RELIABLE, DurabilityPolicy.VOLATILE)
        self._topic = node.resolve_topic_name("obstacles")
        self.match_publishers()

    def work(self, has_time: bool) -> bool:
        """Update the scene for a moment, and return whether more may be waiting."""
        end = time.monotonic() + _SLICE
        while self._supervisor.work(has_time):
            if time.monotonic() > end:
                return True
        return False

    def match_publishers(self) -> None:
        """Add a subscription for each kind of publisher that has appeared."""
        for publisher in self._node.get_publishers_info_by_topic(self._topic):
            self._subscribe(publisher.qos_profile.reliability, publisher.qos_profile.durability)

    def _subscribe(self, reliability: Any, durability: Any) -> None:
        if (reliability, durability) not in self._kinds:
            self._kinds.add((reliability, durability))
            qos = QoSProfile(depth=1000, reliability=reliability, durability=durability)
            self._node.create_subscription(MarkerArray, "obstacles", self._read, qos, raw=True)

    def _read(self, message: bytes) -> None:
        now = time.monotonic()
        self._supervisor.feed.queue(read_markers(message), self._supervisor.time(now), now)
