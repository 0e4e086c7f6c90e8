"""The robot's state, put together from messages that each name some of its joints."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.result import Status
from cbf_safety_filter.supervision.faults import Fault, NodeStatus
from cbf_safety_filter.supervision.timing import state_timeout

JUMP_HOLD = 1.0
"""Seconds without another jump before the positions are believed again."""
ESTIMATE_SPAN = 0.015
"""Least time over which a velocity is estimated, s. Shorter spans magnify noise and jitter."""

_SPEED_WITHOUT_LIMIT = 20.0  # rad/s or m/s
_ABSURD = 1e9
_TIMING_SLACK = 0.02  # s, for messages that arrive in bunches


class _Joint:
    """One joint's latest reading. Plain floats, which beat NumPy at this size."""

    def __init__(self, name: str, wraps: bool, speed_limit: float, tolerance: float) -> None:
        self.name = name
        self.position = self.velocity = math.nan
        self.stamp = 0.0
        self.seen = -math.inf
        self.fresh = self.invalid = self.estimated = False
        self._wraps, self._tolerance = wraps, tolerance
        self._speed_limit = min(speed_limit, _SPEED_WITHOUT_LIMIT)
        self._history: deque[tuple[float, float, float]] = deque(maxlen=256)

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
        self.estimated = math.isnan(velocity)
        if jumped:
            position = reported
            self._history.clear()
        self._history.append((position, stamp, now))
        self.velocity = self._estimate(position, stamp, now) if self.estimated else velocity
        self.position, self.stamp, self.seen, self.fresh = position, stamp, now, True
        return change if jumped else 0.0

    def _reach(self, velocity: float, stamp: float, now: float) -> float:
        elapsed = now - self.seen
        if 0.0 < stamp - self.stamp <= 1.0:  # a simulator may outrun the steady clock
            elapsed = max(elapsed, stamp - self.stamp)
        speed = max(self._speed_limit, abs(self.velocity), abs(velocity))  # max() skips later NaNs
        return self._tolerance + speed * (elapsed + _TIMING_SLACK)

    def _estimate(self, position: float, stamp: float, now: float) -> float:
        """Return the slope from the latest reading that is old enough; NaN until there is one."""
        for old_position, old_stamp, old_now in reversed(self._history):
            span = stamp - old_stamp if stamp and old_stamp else now - old_now
            if not 0.0 <= span <= 1.0 + now - old_now:  # the stamps' clock has jumped
                return self.velocity
            if span >= ESTIMATE_SPAN:
                return (position - old_position) / span
        return math.nan


class JointStates:
    """The latest position and velocity of each joint of the state, and whether to trust them."""

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        kinds = robot.description.joints
        self._joints = [
            _Joint(name, kinds[name].type == "continuous", float(limit), parameters.state_jump)
            for name, limit in zip(robot.joint_names, robot.velocity_limit, strict=True)
        ]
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
        """Return True once each time that every joint has been read anew."""
        for joint in self._joints:
            if not joint.fresh:
                return False
        for joint in self._joints:
            joint.fresh = False
        return True

    def fault(self, now: float) -> Fault | None:
        """Return why the state cannot be used, if it cannot."""
        for joint in self._joints:
            if joint.invalid or now - joint.seen > self._timeout or math.isnan(joint.velocity):
                return self._describe(now)
        return self._jump if now < self._jump_ends else None

    def arrays(self) -> tuple[Array, Array]:
        """Return the positions and velocities. Continuous joints are unwrapped."""
        joints = self._joints
        return np.array([j.position for j in joints]), np.array([j.velocity for j in joints])

    @property
    def stamp(self) -> float:
        """The newest stamp."""
        return max(joint.stamp for joint in self._joints)

    @property
    def estimated(self) -> list[str]:
        """The joints whose velocity comes from their positions."""
        return [joint.name for joint in self._joints if joint.estimated]

    def _describe(self, now: float) -> Fault:
        joints = self._joints
        if names := ", ".join(j.name for j in joints if j.invalid):
            return Fault(Status.INVALID_STATE, f"Non-finite or misaligned values for {names}.")
        if names := ", ".join(j.name for j in joints if j.seen == -math.inf):
            return Fault(NodeStatus.WAITING_FOR_STATE, f"No state yet for {names}.")
        if names := ", ".join(j.name for j in joints if now - j.seen > self._timeout):
            return Fault(
                NodeStatus.STATE_STALE, f"No new state for {names} in {self._timeout:g} s."
            )
        if self._jump and now < self._jump_ends:
            return self._jump
        return Fault(NodeStatus.WAITING_FOR_STATE, "Estimating velocities needs more positions.")
