"""The robot's state, put together from messages that each name some of its joints."""

import math
from collections.abc import Sequence

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.estimation import FASTEST, TIMING_SLACK, CheckedState, Estimator
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.result import Status
from cbf_safety_filter.supervision.faults import Fault, NodeStatus
from cbf_safety_filter.supervision.timing import state_timeout

JUMP_HOLD = 1.0
"""Seconds without another jump before the positions are believed again."""

_ABSURD = 1e9
_UNSETTLED = Fault(NodeStatus.WAITING_FOR_STATE, "Estimating velocities needs more positions.")


class _Joint:
    """One joint's latest reading. Plain floats, which beat NumPy at this size."""

    def __init__(self, name: str, wraps: bool, speed_limit: float, tolerance: float) -> None:
        self.name = name
        self.position = self.velocity = math.nan
        self.stamp = self.wrapped_away = 0.0
        self.seen = -math.inf
        self.fresh = self.invalid = False
        self._wraps, self._tolerance = wraps, tolerance
        self._speed_limit = min(speed_limit, FASTEST)

    def read(self, position: float, velocity: float, stamp: float, now: float) -> float:
        """Take a reading. Return the change of position if it is implausible, else zero."""
        self.invalid = not abs(position) < _ABSURD or abs(velocity) > _ABSURD
        if self.invalid:
            self.fresh = True
            return 0.0
        reported, change = position, position - self.position
        if self._wraps and abs(change) > math.pi:
            position -= math.tau * round(change / math.tau)
            change = position - self.position
        if stamp and stamp == self.stamp and change == 0.0:
            return 0.0  # the old measurement again, from a paused simulator or a relay
        jumped = abs(change) > self._tolerance and abs(change) > self._reach(velocity, stamp, now)
        if jumped:
            position = reported
        self.position, self.velocity, self.wrapped_away = position, velocity, position - reported
        self.stamp, self.seen, self.fresh = stamp, now, True
        return change if jumped else 0.0

    def _reach(self, velocity: float, stamp: float, now: float) -> float:
        elapsed = now - self.seen
        if 0.0 < stamp - self.stamp <= 1.0:  # a simulator may outrun the steady clock
            elapsed = max(elapsed, stamp - self.stamp)
        speed = max(self._speed_limit, abs(self.velocity), abs(velocity))  # max() skips later NaNs
        return self._tolerance + speed * (elapsed + TIMING_SLACK)


class JointStates:
    """The latest state in which every joint was read anew, and whether to trust it.

    Attributes:
        checked: That state, with angles unwrapped. NaN before the first.
        stamp: Its newest stamp.
    """

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        kinds = robot.description.joints
        self._joints = [
            _Joint(name, kinds[name].type != "prismatic", float(limit), parameters.state_jump)
            for name, limit in zip(robot.joint_names, robot.velocity_limit, strict=True)
        ]
        self.checked = CheckedState(*np.full((3, len(self._joints)), math.nan))
        self.stamp = 0.0
        self._estimator = Estimator(robot, parameters)
        self._is_settled = False
        self._by_name = {joint.name: joint for joint in self._joints}
        self._others = dict.fromkeys(robot.other_joint_names, 0.0)
        self._timeout = state_timeout(parameters)
        self._jump: Fault | None = None
        self._jump_ends = -math.inf

    def read(
        self,
        names: Sequence[str],
        positions: Sequence[float],
        velocities: Sequence[float],
        stamp: float,
        now: float,
    ) -> dict[str, float]:
        """Take a message, whose stamp may be zero. Return the other joints that it moves."""
        if len(positions) == 0:
            return {}
        if len(positions) != len(names):
            positions = [math.nan] * len(names)
        if len(velocities) != len(names):
            velocities = [math.nan] * len(names)
        moved = {}
        for name, position, velocity in zip(names, positions, velocities, strict=True):
            joint = self._by_name.get(name)
            if joint is None:
                if self._others.get(name, position) != position and abs(position) < _ABSURD:
                    self._others[name] = moved[name] = position
            elif jump := joint.read(position, velocity, stamp, now):
                self._jump = Fault(NodeStatus.STATE_JUMP, f"'{name}' jumped by {jump:.3g}.")
                self._jump_ends = now + JUMP_HOLD
        return moved

    def take_fresh(self) -> bool:
        """Renew `checked` and return True, once each time that every joint has been read anew."""
        joints, is_valid = self._joints, True
        for joint in joints:
            if not joint.fresh:
                return False
        for joint in joints:
            joint.fresh = False
            is_valid &= not joint.invalid
        if is_valid:
            self.stamp = max([joint.stamp for joint in joints])
            self.checked = self._estimator.update(
                [joint.position for joint in joints],
                [joint.velocity for joint in joints],
                self.stamp or joints[0].seen,
            )
            if wrapped := tuple(i for i, joint in enumerate(joints) if joint.wrapped_away):
                self.checked = self.checked._replace(wrapped=wrapped)
            self._is_settled |= self.checked.settled
        return True

    def fault(self, now: float) -> Fault | None:
        """Return why the state cannot be used, if it cannot."""
        for joint in self._joints:
            if joint.invalid or now - joint.seen > self._timeout:
                return self._describe(now)
        if now < self._jump_ends:
            return self._jump
        if self.checked.fault:
            return Fault(Status.INVALID_STATE, self.checked.fault)
        return None if self._is_settled else _UNSETTLED

    @property
    def wrapped_away(self) -> Array:
        """What has been added to each reported position to unwrap it."""
        return np.array([joint.wrapped_away for joint in self._joints])

    def finding(self) -> str:
        """Return which velocities are estimated and why, or nothing if none is."""
        missing = ", ".join(self.checked.missing)
        return self.checked.finding or (
            missing and f"Velocities are estimated from positions: {missing}."
        )

    def _describe(self, now: float) -> Fault:
        joints = self._joints
        if names := ", ".join(j.name for j in joints if j.invalid):
            return Fault(Status.INVALID_STATE, f"Non-finite or misaligned values for {names}.")
        if names := ", ".join(j.name for j in joints if j.seen == -math.inf):
            return Fault(NodeStatus.WAITING_FOR_STATE, f"No state yet for {names}.")
        names = ", ".join(j.name for j in joints if now - j.seen > self._timeout)
        return Fault(NodeStatus.STATE_STALE, f"No new state for {names} in {self._timeout:g} s.")
