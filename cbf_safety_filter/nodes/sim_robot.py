"""A simulated robot on the topics of a ros2_control forward controller and state broadcaster."""

import math
import sys
import time

import numpy as np
from rclpy.node import Node
from rclpy.time import Time
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from cbf_safety_filter.nodes import runtime
from cbf_safety_filter.nodes.common.companion import declare_beside_filter, load_robot
from cbf_safety_filter.nodes.common.message_pump import MessagePump
from cbf_safety_filter.nodes.common.topics import INPUT_QOS, OUTPUT_QOS, command_topic
from cbf_safety_filter.parameters.companions import SimRobotParameters
from cbf_safety_filter.sim.plant_choice import make_plant

_LONGEST_GAP = 0.04
"""Seconds, or two periods if that is longer. If this process is held up for more, the robot waits.

Catching up would move the robot blindly on an old command: a fault of the host, not of the filter.
"""
_LONGEST_WAIT = 1.0  # s in lockstep, since a state or its answer can be lost


class SimRobot(Node):
    """Runs a plant, at most in real time. The last command persists, and no limit is enforced.

    The robot stands still until the first command, so a balancing one cannot fall while its
    controller starts.
    """

    def __init__(self) -> None:
        super().__init__("sim_robot")
        self._own, shared = declare_beside_filter(self, SimRobotParameters)
        self._robot = load_robot(self, self._own, shared)
        self._plant = make_plant(self._robot, self._own, shared)
        self._random = np.random.default_rng(0)
        self._last_time: float | None = None
        self._period = 1.0 / self._own.rate
        self._longest_gap = max(_LONGEST_GAP, 2.0 * self._period)
        self._state_count = 0
        self._answered = False

        names = list(self._robot.model.names)[1:]
        self._order = np.argsort(names)
        self._message = JointState(name=sorted(names), effort=[math.nan] * len(names))
        self._states = self.create_publisher(JointState, "joint_states", OUTPUT_QOS)
        commands = self.create_subscription(
            Float64MultiArray,
            command_topic(self._own.command_interface),
            self._on_command,
            INPUT_QOS,
        )
        self._pump = MessagePump(self)
        self._due = time.monotonic()
        self.get_logger().info(
            f"Simulating {', '.join(self._robot.joint_names)} as a {type(self._plant).__name__}, "
            f"commanded on {commands.topic_name}."
        )

    def spin_once(self) -> None:
        """Take every command that has come, and publish the state if it is due."""
        self._pump.deliver(self._next_state())
        now = time.monotonic()
        if now >= self._next_state():
            self._due = max(self._due + self._period, now + 0.5 * self._period)
            self._publish()
        self._pump.serve(now)

    def _next_state(self) -> float:
        is_waiting = self._own.lockstep and self._last_time is not None and not self._answered
        return self._due + _LONGEST_WAIT if is_waiting else self._due

    def _now(self) -> float:
        if self._own.lockstep:
            return self._state_count * self._period
        return float(self.get_clock().now().nanoseconds * 1e-9)

    def _on_command(self, message: Float64MultiArray) -> None:
        count = len(self._robot.command_names)
        if len(message.data) != count or not np.isfinite(message.data).all():
            self.get_logger().error(
                f"Dropped a command that is not {count} finite numbers. The last one persists.",
                throttle_duration_sec=1.0,
            )
            return
        self._advance(self._now())
        self._plant.send(message.data)
        self._answered = True

    def _advance(self, now: float) -> None:
        if self._last_time is not None:
            self._plant.advance(min(max(now - self._last_time, 0.0), self._longest_gap))
        self._last_time = now

    def _publish(self) -> None:
        self._state_count += 1
        self._answered = False
        now = self._now()
        if self._last_time is not None:
            self._advance(now)
        position = self._random.normal(self._plant.position, self._own.position_noise)
        velocity = self._random.normal(self._plant.velocity, self._own.velocity_noise)
        self._message.header.stamp = Time(nanoseconds=round(now * 1e9)).to_msg()
        self._message.position = self._robot.configuration(position)[self._order].tolist()
        self._message.velocity = (self._robot.coupling @ velocity)[self._order].tolist()
        self._states.publish(self._message)


def main() -> int:
    """Run the node."""
    return runtime.run(SimRobot)


if __name__ == "__main__":
    sys.exit(main())
