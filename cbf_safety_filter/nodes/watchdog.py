"""The `watchdog` executable: stops the arm when the filter has died or frozen."""

import dataclasses
import math
import sys
import time
from typing import TYPE_CHECKING

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.nodes.common.controller import Controller
from cbf_safety_filter.nodes.common.description import find_urdf
from cbf_safety_filter.nodes.common.diagnostics import stamped
from cbf_safety_filter.nodes.common.heartbeat import HeartbeatListener
from cbf_safety_filter.nodes.common.message_pump import MessagePump
from cbf_safety_filter.nodes.common.ros_parameters import declare_as_filter
from cbf_safety_filter.nodes.runtime import run
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.result import Status
from cbf_safety_filter.supervision.faults import Fault
from cbf_safety_filter.supervision.takeover import TAKEOVER_PERIOD
from cbf_safety_filter.supervision.timing import watchdog_timeout

if TYPE_CHECKING:
    from cbf_safety_filter.supervision.supervisor import Supervisor

_DISCOVERY = 3.0  # s that a filter which is already running is given to be heard
_REPORT_PERIOD = 0.5


class Watchdog(Node):
    """Listens to the filter's heartbeat, and commands a stop for as long as there is none.

    A velocity stop is the filter's last ramp and then zeros, and needs no model. Zero effort would
    drop an arm, so for efforts the watchdog loads the robot, and brakes and holds as the filter's
    own stop does. Under position commands the arm stops at its last target, so it only reports.
    """

    def __init__(self) -> None:
        super().__init__("watchdog")
        parameters = declare_as_filter(self)
        self._controller = Controller(self, parameters)
        self._timeout = watchdog_timeout(parameters)
        self._joint_count = len(parameters.joints)
        self._is_position = parameters.command_interface == "position"
        # At once, since this is how the filter tells its watchdog from a second publisher.
        self._listener = HeartbeatListener(self, self._controller.topic, self._timeout, self._hear)
        self._holder = self._load(parameters) if parameters.command_interface == "effort" else None
        self._deadline = time.monotonic() + _DISCOVERY
        self._in_charge = self._heard = self._may_excuse = self._is_exiting = False
        self._woke = time.monotonic()
        self._next_command = self._reported = -math.inf
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._pump = MessagePump(self)
        self.get_logger().info(f"Ready: guarding {self._controller.topic}.")

    def spin_once(self) -> None:
        """Read the heartbeats that have come, and only then judge whether there is silence."""
        asked = time.monotonic()
        self._pump.deliver(self._next_wake())
        now = time.monotonic()
        self._excuse_own_pause(now)
        is_silent = asked > self._deadline
        changed, self._in_charge = is_silent != self._in_charge, is_silent
        if is_silent:
            if changed and self._holder is not None:
                self._holder.safety.reset()
            command = self._stop_command(now)
            if command is not None and (self._heard or self._controller.is_ready()):
                self._controller.send(command)
        if changed or now - self._reported >= _REPORT_PERIOD:
            self._report(changed, now)
        self._controller.ask()
        self._pump.serve(now)

    def on_exit(self) -> None:
        """Stay a moment: launch may be shutting down because the filter has just been killed."""
        self._is_exiting = True
        end = time.monotonic() + min(self._timeout, 1.0) + 0.1
        while time.monotonic() < end:
            self.spin_once()
        self._controller.flush()

    def _load(self, parameters: Parameters) -> "Supervisor":
        # Imported here, so that guarding velocities takes neither their time nor their memory.
        from cbf_safety_filter.filter import SafetyFilter
        from cbf_safety_filter.nodes.common.inputs import subscribe_to_states
        from cbf_safety_filter.supervision.supervisor import Supervisor

        urdf = find_urdf(self, parameters.urdf, parameters.robot_description)
        joints = parameters.joints or self._controller.wait_for_joints()
        bare = dataclasses.replace(parameters, joints=joints, obstacles={}, self_collision=False)
        holder = Supervisor(SafetyFilter.from_urdf(urdf, bare))
        holder.latch = Fault(Status.STOPPED, "The filter is silent.")
        subscribe_to_states(self, holder)
        return holder

    def _hear(self, count: int) -> None:
        self._joint_count = count
        self._is_position |= count == 0  # whatever this node's parameters say
        self._heard = self._may_excuse = True
        self._deadline = time.monotonic() + self._timeout

    def _excuse_own_pause(self, now: float) -> None:
        """When this process stands still, so do the threads that receive its heartbeats.

        Give them time to catch up, but only once, so that a starved watchdog still acts.
        """
        grace = self._timeout / 2
        if self._may_excuse and now - self._woke > grace and now + grace > self._deadline:
            self._deadline, self._may_excuse = now + grace, False
        self._woke = now

    def _next_wake(self) -> float:
        if not self._in_charge:
            return self._deadline
        if self._is_position:
            return math.inf
        return self._next_command if self._holder is None else self._holder.deadline

    def _stop_command(self, now: float) -> Array | None:
        if self._is_position:
            return None
        if self._holder is not None:
            command, joints = self._holder.poll(now), self._holder.safety.command_names
            return None if self._controller.disagreement(joints) else command
        if now < self._next_command:
            return None
        self._next_command = now + TAKEOVER_PERIOD
        # A command of the wrong length would deactivate the controller, with the arm moving.
        count = len(self._controller.joints) or self._joint_count
        return self._listener.velocities(count, now) if count else None

    def _report(self, changed: bool, now: float) -> None:
        self._reported = now
        if changed and not self._in_charge:
            self.get_logger().info("The filter is in charge.")
        elif changed and not self._heard:
            self.get_logger().info("No filter yet: holding the arm until there is one.")
        elif changed and not self._is_exiting:
            reaction = (
                "the arm stops at its last target" if self._is_position else "stopping the arm"
            )
            self.get_logger().error(f"The filter is silent: {reaction}.")
        if self._diagnostics.get_subscription_count():
            status = DiagnosticStatus(
                name=self.get_fully_qualified_name().lstrip("/"),
                level=DiagnosticStatus.ERROR if self._in_charge else DiagnosticStatus.OK,
                message="filter_silent" if self._in_charge else "ok",
            )
            self._diagnostics.publish(stamped(self, status))


def main() -> int:
    """Guard the filter's output until a signal comes."""
    return run(Watchdog)


if __name__ == "__main__":
    sys.exit(main())
