"""What the filter tells its watchdog: that it is alive, and how to stop the arm once it is not."""

import array
import math
import time
from collections.abc import Callable

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray, UInt32

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.nodes.common.topics import INPUT_QOS, OUTPUT_QOS, heartbeat_topic, ramp_topic
from cbf_safety_filter.supervision.takeover import LastRamp


class Heartbeat:
    """The filter's side."""

    def __init__(self, node: Node, commands: str) -> None:
        self._beats = node.create_publisher(UInt32, heartbeat_topic(commands), OUTPUT_QOS)
        self._ramps = node.create_publisher(Float64MultiArray, ramp_topic(commands), OUTPUT_QOS)
        self._beat, self._ramp = UInt32(), Float64MultiArray()

    def send(self, count: int, ramp: LastRamp | None) -> None:
        """Say that a stop is `count` zeros, and that `ramp` leads there."""
        self._beat.data = count
        self._beats.publish(self._beat)
        if ramp is not None:
            self._ramp.data = array.array("d", [ramp.duration, *ramp.command.tolist()])
            self._ramps.publish(self._ramp)


class HeartbeatListener:
    """The watchdog's side. `on_beat` gets the count of each heartbeat."""

    def __init__(
        self, node: Node, commands: str, timeout: float, on_beat: Callable[[int], None]
    ) -> None:
        self._timeout, self._ramp, self._begins = timeout, LastRamp(np.zeros(0), 0.0), -math.inf
        self._on_beat = on_beat
        node.create_subscription(UInt32, heartbeat_topic(commands), self._count, INPUT_QOS)
        node.create_subscription(Float64MultiArray, ramp_topic(commands), self._hear, INPUT_QOS)

    def velocities(self, count: int, now: float) -> Array:
        """Return the stop's command. A ramp runs from the timeout on, so an old one is over."""
        command = self._ramp.after(now - self._begins)
        return command if len(command) == count else np.zeros(count)

    def _count(self, beat: UInt32) -> None:
        self._on_beat(beat.data)

    def _hear(self, message: Float64MultiArray) -> None:
        values = np.array(message.data)
        if not len(values) or not np.isfinite(values).all():
            values = np.zeros(1)
        self._ramp, self._begins = LastRamp(values[1:], values[0]), time.monotonic() + self._timeout
