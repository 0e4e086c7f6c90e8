"""The speeds of the joints outside the state, from the positions that the filter is told."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.body import Arm
from cbf_safety_filter.model.robot import Robot

_WINDOW = 0.05  # s over which positions are differenced, so that an encoder's steps even out
_LONGEST_PAUSE = 0.3  # s: a joint that has not changed for this long stands still
# Two counts of a 12-bit encoder, and as much on a finger. Less is jitter, and has no speed.
_PLAY_ANGLE, _PLAY_LENGTH = 0.003, 0.0003  # rad and m
_JUMP = 3.0  # times a joint's speed limit: it was put there, and is not moving


class OtherJoints:
    """Tells the barriers how fast a gripper or a second arm moves its links."""

    def __init__(self, robot: Robot, arm: Arm) -> None:
        self._robot, self._arm = robot, arm
        self._limit = np.array(robot.model.velocityLimit)
        self._play = np.where(arm.body.joints["prismatic"][1:], _PLAY_LENGTH, _PLAY_ANGLE)
        self._leaders = [leader.joint for leader in robot.leaders]
        self._told: set[str] = set()
        self._unknown = np.full(len(self._limit), np.nan)
        self._history: deque[tuple[float, Array]] = deque()
        self._latest, self._time, self._changed, self._until = b"", 0.0, 0.0, -np.inf
        self._before = self._unknown

    @property
    def are_moving(self) -> bool:
        """Whether any has changed of late."""
        return bool(self._history)

    def set(self, positions: Mapping[str, float]) -> None:
        """Place the joints. They count as being there at the next step."""
        self._robot.set_other_joints(positions)
        if not self._told.issuperset(positions):
            self._told.update(positions)
            self._unknown = np.where([name in self._told for name in self._leaders], 0.0, np.nan)
            self._latest = b""

    def advance(self, t: float) -> None:
        """Update the speeds for a step at `t`."""
        previous, self._time = self._time, t
        if t < previous:
            self._stand_still()
        elif (now := self._moved_to()) is not None:
            self._measure(now, t, previous)
        elif self._history and t > self._until:
            self._stand_still()

    def _moved_to(self) -> Array | None:
        """Return positions that trail the true ones by up to their play, if they have changed."""
        if (latest := self._robot.offset.tobytes()) == self._latest:
            return None
        self._latest, true = latest, self._robot.offset + self._unknown
        now = np.clip(self._before, true - self._play, true + self._play)
        now = np.where(np.isnan(now), true, now)
        return None if np.array_equal(now, self._before, equal_nan=True) else now

    def _measure(self, now: Array, t: float, previous: float) -> None:
        history = self._history
        if not history:  # after a rest, one report says little of the speed: take a window
            is_recent = t - self._changed < _LONGEST_PAUSE
            history.append(
                (self._changed if is_recent else min(previous, t - _WINDOW), self._before)
            )
        while len(history) > 1 and t - history[1][0] >= _WINDOW:
            history.popleft()
        interval = t - history[-1][0]
        self._before, self._changed = now, t
        self._until = t + min(max(2.5 * interval, _WINDOW), _LONGEST_PAUSE)
        if t > history[0][0]:
            rates = (now - history[0][1]) / (t - history[0][0])
            is_motion = np.abs(rates) <= _JUMP * self._limit
            self._arm.set_rates(np.where(is_motion, rates, 0.0).clip(-self._limit, self._limit))
        history.append((t, now))

    def _stand_still(self) -> None:
        self._history.clear()
        self._before = self._robot.offset + self._unknown
        self._arm.set_rates(np.zeros(len(self._limit)))
