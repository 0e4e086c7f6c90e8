"""Executes joint trajectories as nominal velocities for the filter."""

import sys
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.node import Node
from trajectory_msgs.msg import JointTrajectory

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.nodes import runtime
from cbf_safety_filter.nodes.common.commander import Commander
from cbf_safety_filter.nodes.common.companion import declare_beside_filter, load_robot
from cbf_safety_filter.nodes.common.diagnostics import diagnostic
from cbf_safety_filter.parameters.companions import FollowerParameters
from cbf_safety_filter.result import Status
from cbf_safety_filter.supervision.timing import seconds
from cbf_safety_filter.trajectories.follower import Follower, Outcome, Tolerances
from cbf_safety_filter.trajectories.intake import Arm, Intake
from cbf_safety_filter.trajectories.trajectory import Points, TrajectoryError, joint_indices

_REPORT_PERIOD = 0.05  # s
_LONGEST_STEP = 5  # periods; a clock that jumps further must not skip part of the path
_SLOWED_BELOW = 0.9  # of full pace
_AT_A_BARRIER = (Status.FILTERED, Status.BLOCKED, Status.RECOVERING)
_UNREMARKABLE = ("idle", "following", Outcome.SUCCEEDED, Outcome.CANCELED, Outcome.PREEMPTED)


class TrajectoryFollower(Node):
    """Runs one trajectory at a time; a new one replaces the last. It is silent while idle.

    Attributes:
        settings: The node's parameters.
        names: The joints, in the order of every array.
    """

    def __init__(self) -> None:
        super().__init__("trajectory_follower")
        self.settings, shared = declare_beside_filter(self, FollowerParameters)
        if not self.settings.joints and shared.nominal_type == "Float64MultiArray":
            raise ParameterError("'joints' is needed: an array of velocities has no names.")
        if shared.command_interface == "effort":
            raise ParameterError("Trajectories need 'command_interface: velocity' or 'position'.")
        robot = load_robot(self, self.settings, shared)
        self.names = robot.joint_names
        self._intake = Intake(robot, self.settings, shared)
        self._commander = Commander(self, robot, shared)
        self._follower: Follower | None = None
        self._barrier = ""
        self._on_end: Callable[[], None] | None = None
        self._status = ("idle", "")
        self._last_tick = self._now()
        self._wait = self._blind_for = 0.0

        self._status_publisher = self.create_publisher(DiagnosticStatus, "~/status", 10)
        self.create_subscription(JointTrajectory, "~/joint_trajectory", self._on_trajectory, 10)
        self.create_subscription(DiagnosticStatus, "safety_filter/status", self._on_filter, 1)
        self.create_timer(1.0 / self.settings.rate, self._tick)
        self.create_timer(_REPORT_PERIOD, self._report)
        self._action = None
        if find_spec("control_msgs"):
            from cbf_safety_filter.nodes.common.trajectory_action import TrajectoryAction

            self._action = TrajectoryAction(self, self.names, self.settings, self.follow)
        else:
            self.get_logger().info("Without control_msgs there is no FollowJointTrajectory action.")

    def follow(
        self,
        message: JointTrajectory,
        tolerances: Tolerances,
        on_end: Callable[[], None] | None = None,
    ) -> Follower:
        """Start a trajectory, or raise TrajectoryError and leave the running one alone."""
        columns = joint_indices(message.joint_names, self.names)
        self._commander.take_fresh()
        if fault := self._commander.state_fault():
            raise TrajectoryError(fault)
        points = Points.checked(
            [seconds(point.time_from_start) for point in message.points],
            [point.positions for point in message.points],
            [point.velocities for point in message.points],
            len(columns),
        )
        stamp, now = seconds(message.header.stamp), self._now()
        arm = Arm(*self._commander.state(), self._commander.wrapped_away)
        age = now - stamp if stamp else 0.0
        follower, wait = self._intake.accept(points, columns, age, now, arm, tolerances)
        self._end(Outcome.PREEMPTED, "A new trajectory replaced this one.", brake=wait > 0)
        self._follower, self._on_end, self._wait = follower, on_end, wait
        self._set_status("following")
        return follower

    def on_exit(self) -> None:
        """End a running trajectory with a zero command, and tell its client."""
        self._end(Outcome.SHUT_DOWN, "The follower is shutting down.")
        if self._action:
            self._action.flush()

    def _on_trajectory(self, message: JointTrajectory) -> None:
        if not message.points:  # as joint_trajectory_controller takes it
            self._end(Outcome.CANCELED, "An empty trajectory asked for a stop.")
            return
        try:
            self.follow(message, Tolerances.default(self.settings, len(self.names)))
        except TrajectoryError as error:
            self._set_status(Outcome.REJECTED.value, str(error))

    def _on_filter(self, status: DiagnosticStatus) -> None:
        values = {pair.key: pair.value for pair in status.values}
        self._barrier = values.get("limiting", "") if status.message in _AT_A_BARRIER else ""

    def _tick(self) -> None:
        last, self._last_tick = self._last_tick, self._now()
        self._commander.take_fresh()
        follower = self._follower
        if follower is None:
            return
        elapsed = min(max(self._last_tick - last, 0.0), _LONGEST_STEP / self.settings.rate)
        fault = self._commander.state_fault()
        self._blind_for = self._blind_for + elapsed if fault else 0.0
        self._wait -= elapsed
        if self._blind_for > self.settings.state_lost_after:
            follower.end(Outcome.STATE_LOST, fault)
        if follower.outcome is None and self._wait <= 0:
            rest = np.zeros(len(self.names))
            self._commander.send(
                rest if fault else follower.step(*self._commander.state(), elapsed)
            )
        is_held = follower.outcome is None and follower.blocked and self._barrier
        if is_held and self._intake.is_within_a_margin(follower):
            follower.end(Outcome.SUCCEEDED, f"As near as {self._barrier} allows.")
        if follower.outcome is not None:
            self._end(follower.outcome, follower.detail)
        elif follower.blocked:
            self._set_status("blocked", follower.progress)
        else:
            self._set_status("slowed" if follower.pace < _SLOWED_BELOW else "following")

    def _end(self, outcome: Outcome, detail: str, brake: bool = True) -> None:
        if self._follower is None:
            return
        self._follower.end(outcome, detail)
        if brake:
            self._commander.send(np.zeros(len(self.names)))
        self._set_status(outcome.value, detail)
        self._follower = None
        if self._on_end:
            self._on_end()

    def _set_status(self, word: str, detail: str = "") -> None:
        if (word, detail) == self._status and word != Outcome.REJECTED:
            return
        self._status = (word, detail)
        if word not in (*_UNREMARKABLE, "slowed"):
            self.get_logger().warning(f"Trajectory {word}: {detail}")
        self._report()

    def _report(self) -> None:
        word, detail = self._status
        values = {"detail": detail}
        if self._follower is not None:
            values["time"] = f"{self._follower.clock:.3f}"
            values["duration"] = f"{self._follower.trajectory.duration:.3f}"
            values["pace"] = f"{self._follower.pace:.2f}"
        level = DiagnosticStatus.OK if word in _UNREMARKABLE else DiagnosticStatus.WARN
        name = self.get_fully_qualified_name()
        self._status_publisher.publish(diagnostic(name, level, word, values))

    def _now(self) -> float:
        return float(self.get_clock().now().nanoseconds * 1e-9)


def main() -> int:
    """Run the node."""
    return runtime.run(TrajectoryFollower)


if __name__ == "__main__":
    sys.exit(main())
