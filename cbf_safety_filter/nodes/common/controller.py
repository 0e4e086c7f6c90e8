"""The forward controller: its command topic, and what it expects there."""

import array
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from rcl_interfaces.srv import GetParameters
from rclpy.duration import Duration
from rclpy.exceptions import InvalidServiceNameException
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.nodes.common.topics import (
    OUTPUT_QOS,
    command_topic,
    heartbeat_topic,
)
from cbf_safety_filter.nodes.common.waiting import wait_for
from cbf_safety_filter.parameters import Parameters

UNKNOWN_NODE = "_NODE_NAME_UNKNOWN_"
"""What ROS calls a node that it has not fully discovered."""

_ANSWER_WAIT = 5.0  # s
_RETRY = 0.25  # s, while there is no answer
_RECHECK = 2.0  # s, since a controller can be loaded again with other joints
_INTERFACES = ("velocity", "position", "effort")


class Controller:
    """Publishes commands, and keeps asking the controller for its `joints` and `interface_name`.

    Attributes:
        topic: The command topic, after remapping.
        heartbeat_topic: Where the filter tells its watchdog that it is alive.
        name: The controller's node.
        joints, interface: Its answers; empty until there are any.
    """

    def __init__(self, node: Node, parameters: Parameters) -> None:
        topic = command_topic(parameters.command_interface)
        self._publisher = node.create_publisher(Float64MultiArray, topic, OUTPUT_QOS)
        self._node = node
        self._message = Float64MultiArray()
        self.topic: str = self._publisher.topic_name
        self.heartbeat_topic = heartbeat_topic(self.topic)
        self.name = parameters.controller or self.topic.rpartition("/")[0]
        self.joints: tuple[str, ...] = ()
        self.interface = ""
        self._own_interface = parameters.command_interface
        self._questions = ["joints", "interface_name"]
        try:
            self._client = node.create_client(GetParameters, f"{self.name}/get_parameters")
        except InvalidServiceNameException:
            raise ParameterError(f"'controller' ('{self.name}') is not a node name.") from None
        self._request: Any = None
        self._asked = -math.inf
        self._first_heard = math.inf
        self._is_ready = False

    def send(self, command: Array, is_too_late: Callable[[], bool] = lambda: False) -> bool:
        """Publish a command, unless it is too late at the last moment. Return whether it went."""
        self._message.data = array.array("d", command.tolist())
        if self._takes_another_interface or is_too_late():
            return False
        self._publisher.publish(self._message)
        return True

    def flush(self) -> None:
        """Wait briefly until every reliable reader has the last command."""
        self._publisher.wait_for_all_acked(Duration(seconds=0.5))

    @property
    def listeners(self) -> int:
        """How many subscriptions the command topic has."""
        return int(self._publisher.get_subscription_count())

    @property
    def _takes_another_interface(self) -> bool:
        """Zero velocities would send a position controller's arm to its zero pose."""
        return self.interface != self._own_interface and self.interface in _INTERFACES

    def disagreement(self, joints: Sequence[str]) -> str:
        """Return in words what else the controller is known to expect, or nothing."""
        if self._takes_another_interface:
            return (
                f"'command_interface' is {self._own_interface}, but {self.name} takes "
                f"{self.interface} commands."
            )
        if self.joints not in ((), tuple(joints)):
            return (
                f"'joints' is [{', '.join(joints)}], but {self.name} has "
                f"[{', '.join(self.joints)}]. They must be the same, in the same order."
            )
        return ""

    def wait_for_joints(self) -> tuple[str, ...]:
        """Return `joints`, however long the controller takes to appear."""
        wait_for(self._node, self.ask, f"the joints of {self.name}, as `joints` is not set")
        return self.joints

    def is_ready(self) -> bool:
        """Return whether commands may go out. Once true, it stays so.

        A single command of the wrong length deactivates a controller, and discovery may connect
        the topic before the service. So wait for the answer, unless the subscribers are known to
        be other nodes, or have gone on for long without one.
        """
        self._is_ready |= bool(self.joints)
        if self._is_ready:
            return True
        now = time.monotonic()
        if not self.listeners:
            self._first_heard = math.inf
            return False
        self._first_heard = min(self._first_heard, now)
        subscribers = self._node.get_subscriptions_info_by_topic(self.topic)
        may_answer = self._client.service_is_ready() or any(
            each.node_name in (self.name.rpartition("/")[2], UNKNOWN_NODE) for each in subscribers
        )
        is_overdue = now - self._first_heard > _ANSWER_WAIT
        self._is_ready = is_overdue or (bool(subscribers) and not may_answer)
        return self._is_ready

    def ask(self) -> tuple[str, ...]:
        """Return `joints`, asking again if it is time. The answer comes while the node spins."""
        now = time.monotonic()
        if self._request is not None and self._request.done():
            values = self._request.result().values
            self._request = None
            if not values and len(self._questions) > 1:  # one unknown name empties the answer
                self._questions, self._asked = ["joints"], -math.inf
            else:
                self.joints = tuple(values[0].string_array_value) if values else ()
                self.interface = values[1].string_value if len(values) > 1 else ""
        is_due = now - self._asked > (_RECHECK if self.joints else _RETRY)
        if is_due and self._client.service_is_ready():
            if self._request is not None:
                self._client.remove_pending_request(self._request)
            self._request = self._client.call_async(GetParameters.Request(names=self._questions))
            self._asked = now
        return self.joints
