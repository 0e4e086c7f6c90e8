"""The follower's FollowJointTrajectory server. Imported only where control_msgs is installed."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from control_msgs.action import FollowJointTrajectory
from rclpy.action import ActionServer, CancelResponse
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.task import Future

from cbf_safety_filter.parameters.companions import FollowerParameters
from cbf_safety_filter.supervision.timing import seconds
from cbf_safety_filter.trajectories.follower import Follower, Outcome, Tolerance, Tolerances
from cbf_safety_filter.trajectories.trajectory import (
    ExpiredError,
    JointsError,
    TrajectoryError,
    joint_indices,
)

Result = FollowJointTrajectory.Result

_FEEDBACK_PERIOD = 0.05  # s
_FLUSH_TIME = 0.2  # s
_REFUSALS = {JointsError: Result.INVALID_JOINTS, ExpiredError: Result.OLD_HEADER_TIMESTAMP}
_CODES = {
    Outcome.SUCCEEDED: Result.SUCCESSFUL,
    Outcome.CANCELED: Result.SUCCESSFUL,
    Outcome.PREEMPTED: Result.INVALID_GOAL,
    Outcome.GOAL_TOLERANCE_VIOLATED: Result.GOAL_TOLERANCE_VIOLATED,
}


class TrajectoryAction:
    """Serves `~/follow_joint_trajectory`.

    Every goal is accepted and a bad one then aborted, because only a result can carry the reason.
    """

    def __init__(
        self,
        node: Node,
        names: Sequence[str],
        settings: FollowerParameters,
        follow: Callable[..., Follower],
    ) -> None:
        self._node, self._names, self._settings, self._follow = node, names, settings, follow
        self._running: list[tuple[Any, Follower]] = []
        ActionServer(
            node,
            FollowJointTrajectory,
            "~/follow_joint_trajectory",
            self._execute,
            cancel_callback=self._cancel,
        )
        node.create_timer(_FEEDBACK_PERIOD, self._send_feedback)

    def flush(self) -> None:
        """Spin for long enough to send the result of a goal that has just ended."""
        end = time.monotonic() + (_FLUSH_TIME if self._running else 0.0)
        while (executor := self._node.executor) and time.monotonic() < end:
            executor.spin_once(timeout_sec=0.01)

    async def _execute(self, goal: Any) -> Any:
        if goal.is_cancel_requested:
            goal.canceled()
            return Result()
        ended = Future(executor=self._node.executor)
        try:
            if goal.request.multi_dof_trajectory.points:
                raise TrajectoryError("Multi-DOF trajectories are not supported.")
            follower = self._follow(
                goal.request.trajectory,
                self._tolerances(goal.request),
                on_end=lambda: ended.set_result(True),
            )
        except TrajectoryError as error:
            self._node.get_logger().warning(f"Goal rejected: {error}")
            goal.abort()
            code = _REFUSALS.get(type(error), Result.INVALID_GOAL)
            return Result(error_code=code, error_string=str(error))

        self._running.append((goal, follower))
        await ended
        self._running.remove((goal, follower))
        outcome = follower.outcome or Outcome.SHUT_DOWN
        code = _CODES.get(outcome, Result.PATH_TOLERANCE_VIOLATED)
        if outcome is Outcome.SUCCEEDED:
            goal.succeed()
        elif goal.is_cancel_requested:
            goal.canceled()
        else:
            goal.abort()
        text = f"{outcome.value}: {follower.detail}" if follower.detail else outcome.value
        return Result(error_code=code, error_string=text)

    def _cancel(self, canceled: Any) -> CancelResponse:
        for goal, follower in self._running:
            if goal == canceled and follower.outcome is None:
                follower.end(Outcome.CANCELED, "The client asked for a stop.")
        return CancelResponse.ACCEPT

    def _tolerances(self, request: Any) -> Tolerances:
        tolerances = Tolerances.default(self._settings, len(self._names))
        self._override(tolerances.path, request.path_tolerance)
        self._override(tolerances.goal, request.goal_tolerance)
        goal_time = seconds(request.goal_time_tolerance)
        return tolerances._replace(goal_time=goal_time if goal_time > 0 else math.inf)

    def _override(self, tolerance: Tolerance, entries: Sequence[Any]) -> None:
        """Apply JointTolerance messages: zero keeps the default, and a negative bound erases it."""
        if not entries:
            return
        indices = joint_indices([entry.name for entry in entries], self._names)
        for index, entry in zip(indices, entries, strict=True):
            for bounds, bound in zip(tolerance, (entry.position, entry.velocity), strict=True):
                if math.isnan(bound):
                    raise TrajectoryError(f"A tolerance of '{entry.name}' is not a number.")
                if bound:
                    bounds[index] = bound if bound > 0 else math.inf

    def _send_feedback(self) -> None:
        for goal, follower in self._running:
            feedback = FollowJointTrajectory.Feedback(joint_names=follower.names)
            feedback.header.stamp = self._node.get_clock().now().to_msg()
            for point, position, velocity in (
                (feedback.desired, follower.desired_position, follower.desired_velocity),
                (feedback.actual, follower.position, follower.velocity),
                (feedback.error, follower.error, follower.desired_velocity - follower.velocity),
            ):
                point.positions, point.velocities = position.tolist(), velocity.tolist()
                point.time_from_start = Duration(seconds=follower.clock).to_msg()
            goal.publish_feedback(feedback)
