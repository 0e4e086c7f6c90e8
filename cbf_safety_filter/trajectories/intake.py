"""Fit a message's points to the arm: to its angles and limits, its clock, and the last message."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.joint_limits import limit_margins
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.companions import FollowerParameters
from cbf_safety_filter.trajectories.follower import Follower, Outcome, Tolerances
from cbf_safety_filter.trajectories.trajectory import (
    ExpiredError,
    Points,
    Trajectory,
    TrajectoryError,
)

STREAM_GAP = 0.25
"""Trajectories that come at most this many seconds apart are a stream."""

_HEAD_START = 0.5  # of `max_lag`: the most by which a slow trajectory starts ahead of the arm
_TOOL_LENGTH = 0.1  # m: what turns a link's rotation into a distance
_SLACK = 0.01  # m that the filter may keep beyond its margin


class Arm(NamedTuple):
    """The state, and the whole turns by which `position` exceeds what the driver reports."""

    position: Array
    velocity: Array
    wrapped_away: Array


class Intake:
    """Give it every trajectory, in order."""

    def __init__(self, robot: Robot, own: FollowerParameters, shared: Parameters) -> None:
        self._robot, self._own = robot, own
        self._near = 2.0 * shared.margin + _SLACK
        self._margins = limit_margins(robot, shared.limits.position_margin)
        joints = robot.description.joints
        self._endless = np.array([joints[name].type == "continuous" for name in robot.joint_names])
        self._last: Follower | None = None
        self._arrived = -math.inf

    def accept(
        self,
        points: Points,
        columns: Sequence[int],
        age: float,
        now: float,
        arm: Arm,
        tolerances: Tolerances,
    ) -> tuple[Follower, float]:
        """Return the trajectory's follower and how long to wait first, or raise TrajectoryError.

        Args:
            columns: The joint of each column of `points`.
            age: How long ago the trajectory was to start, by its stamp, s.
        """
        if age > points.times[-1] + self._own.state_lost_after:
            raise ExpiredError(f"By its stamp, it ended {age - points.times[-1]:.1f} s ago.")
        named, last, interval = list(columns), self._last, now - self._arrived
        if not (last and last.outcome in (None, Outcome.SUCCEEDED) and 0 <= interval <= STREAM_GAP):
            last = None
        wait = 0.0 if last else max(-age, 0.0)
        start = arm.position, np.zeros_like(arm.velocity) if wait else arm.velocity
        times = points.times - age - wait
        if last:
            # The arm's own state would feed its lag back into the stream, and make it oscillate.
            lead = last.desired_position - arm.position
            if times[0] > STREAM_GAP:
                lead /= max(1.0, np.abs(lead).max() / (_HEAD_START * self._own.max_lag))
            start = arm.position + lead, last.desired_velocity
        positions = self._unwrapped(points.positions, named, times, arm)
        positions[-1] = self._within_limits(positions[-1], named, arm.position[named])
        trajectory = Trajectory(Points(times, positions, points.velocities), start, named)
        unpaced = STREAM_GAP if last else 0.0
        self._last = Follower(self._robot.joint_names, trajectory, self._own, tolerances, unpaced)
        self._arrived = now
        return self._last, wait

    def is_within_a_margin(self, follower: Follower) -> bool:
        """Return whether all that is left of a trajectory is about as near as the margin."""
        times, positions, _ = follower.trajectory.points
        left = positions[min(int(np.searchsorted(times, follower.clock)), len(times) - 1) :]
        here = self._placements(follower.position)
        for position in left[:: -math.ceil(len(left) / 10)]:
            for near, far in zip(here, self._placements(position), strict=True):
                move = near.actInv(far)
                turn = _TOOL_LENGTH * np.linalg.norm(pin.log3(move.rotation))
                if max(np.linalg.norm(move.translation), turn) > self._near:
                    return False
        return True

    def _placements(self, position: Array) -> list[pin.SE3]:
        robot = self._robot
        pin.framesForwardKinematics(robot.model, robot.data, robot.configuration(position))
        return [placement.copy() for placement in robot.data.oMf]

    def _unwrapped(self, positions: Array, named: list[int], times: Array, arm: Arm) -> Array:
        """Angles count as the driver reports them. A point that is due at once is no turn away."""
        positions = positions + arm.wrapped_away[named]
        if times[0] <= STREAM_GAP:
            due = positions[min(int(np.searchsorted(times, 0.0)), len(times) - 1)]
            turns = np.round((due - arm.position[named]) / math.tau)
            positions -= math.tau * turns * (self._endless | (arm.wrapped_away != 0.0))[named]
        return positions

    def _within_limits(self, goal: Array, named: list[int], position: Array) -> Array:
        """Return the nearest goal that the filter allows, or refuse one beyond a limit."""
        lower, upper = self._robot.lower[named], self._robot.upper[named]
        beyond = np.maximum(np.minimum(lower, position) - goal, goal - np.maximum(upper, position))
        if beyond[i := int(np.argmax(beyond))] > self._own.goal_tolerance:
            raise TrajectoryError(
                f"The goal of '{self._robot.joint_names[named[i]]}', {goal[i]:.4g}, is outside its "
                f"limits of {lower[i]:.4g} to {upper[i]:.4g}."
            )
        margins = self._margins[named]
        lowest, highest = (
            np.minimum(lower + margins, position),
            np.maximum(upper - margins, position),
        )
        return np.asarray(np.clip(goal, lowest, highest))
