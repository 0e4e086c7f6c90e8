"""Where a frame was at a message's stamp, in the URDF's root frame.

Links of the URDF are placed by the joint states. Any other frame comes from a transform tree,
which is followed only as far as the first link. So a camera on the wrist needs no more of the tree
than its own static transform.
"""

import math
from bisect import bisect_left
from typing import Any, Protocol

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError, SafetyFilterError
from cbf_safety_filter.model.robot import Robot

HISTORY = 10.0
"""Seconds of joint states that are kept, as tf2 keeps of transforms."""

_ROUNDING = 1e-6  # s; a stamp is a float
_DEEPEST_TREE = 1000  # publishers can make a loop
_MOST_STATES = 50_000


class MissingTransform(SafetyFilterError):
    """A frame cannot be placed at that stamp, or not yet. The message names both frames."""


class TransformTree(Protocol):
    """The frames that the URDF lacks."""

    def parent(self, frame: str) -> str | None:
        """Return the frame in which `frame` is published, if it is."""

    def lookup(self, target: str, source: str, stamp: float) -> tuple[Any, float]:
        """Return the pose (`pin.SE3`) of `source` in `target`, and its stamp: zero if static.

        Stamp zero asks for the latest. Raise LookupError with the reason if there is none.
        """


class Frames:
    """Places frames at a stamp. Stamps are seconds on the clock of the joint states' stamps.

    Attributes:
        root: The name of the URDF's root link.
        tree: Set it to know frames outside the URDF.
        timeout: How long a message may wait for its transform, s.
    """

    def __init__(self, robot: Robot, timeout: float = 0.5) -> None:
        self.root = robot.description.root_link
        self.tree: TransformTree | None = None
        self.timeout = timeout
        self._robot = robot
        self._stamps: list[float] = []
        self._states: list[tuple[Array, Array]] = []

    def record(self, stamp: float, position: Array) -> None:
        """Note a complete joint state, whose stamp may be zero. `position` is kept, not copied."""
        stamps, states = self._stamps, self._states
        if stamps and stamp <= stamps[-1]:  # no stamps, a coarse clock, or one that was set back
            first = bisect_left(stamps, stamp)
            del stamps[first:], states[first:]
        stamps.append(stamp)
        states.append((position, self._robot.offset.copy()))
        if stamp - stamps[0] > HISTORY + 0.1 or len(stamps) > _MOST_STATES:
            del stamps[0], states[0]

    def pose(self, frame: str, stamp: float = 0.0, slack: float = 0.0) -> Any:
        """Return the pose (`pin.SE3`) of `frame` in the root frame, or raise MissingTransform.

        Args:
            stamp: Zero means now.
            slack: The newest transform will do for a stamp up to this many seconds after it. Give
                some for a message that cannot wait, such as a command.
        """
        frame = frame.lstrip("/")
        if not stamp and self._stamps:
            stamp, slack = self._stamps[-1], self.timeout
        try:
            link, relative = self._link_under(frame, stamp, slack)
            joint, placement = self._robot.link_placement(link)
            if joint == 0:
                return pin.SE3(placement) * relative
            model, data = self._robot.model, self._robot.data
            pin.forwardKinematics(model, data, self._configuration(stamp, slack))
            return data.oMi[joint] * pin.SE3(placement) * relative
        except LookupError as cause:
            reason = str(cause).strip().rstrip(".")
            raise MissingTransform(
                f"no transform from '{frame:.80}' to '{self.root}': {reason:.300}."
            ) from None

    def configuration(self, stamp: float) -> Array:
        """Return Pinocchio's q at a stamp, or raise MissingTransform."""
        try:
            return self._configuration(stamp, 0.0)
        except LookupError as cause:
            raise MissingTransform(f"the arm's pose is unknown: {cause}.") from None

    def is_fixed(self, frame: str) -> bool:
        """Tell whether a frame is a link that no joint moves."""
        frame = frame.lstrip("/")
        return frame in self._robot.link_names and self._robot.link_placement(frame)[0] == 0

    def carries_root(self, frame: str) -> bool:
        """Tell whether a frame is the root, or one above it such as `world`. It is no sensor's."""
        frame, above = frame.lstrip("/"), self.root
        if frame in self._robot.link_names or self.tree is None:
            return self.is_fixed(frame) and not self.pose(frame).translation.any()
        for _ in range(_DEEPEST_TREE):
            above = self.tree.parent(above) or ""
            if above in ("", frame):
                break
        return above == frame

    def age(self, stamp: float) -> float:
        """Return how long before the last joint state a stamp is, s; zero if either has none."""
        return max(self._stamps[-1] - stamp, 0.0) if stamp and self._stamps else 0.0

    def may_come(self, frame: str) -> bool:
        """Tell whether a missing transform of this frame is worth waiting for."""
        frame = frame.lstrip("/")
        return frame in self._robot.link_names or bool(frame and self.tree)

    def _link_under(self, frame: str, stamp: float, slack: float) -> tuple[str, Any]:
        """Return the link that carries a frame, or else the root, and the frame's pose on it."""
        links = self._robot.link_names
        if frame in links:
            return frame, pin.SE3.Identity()
        if not frame:
            raise LookupError("the message names no frame")
        if self.tree is None:
            raise LookupError("it is no link of the URDF, and other frames need tf2")
        above: str | None = frame
        for _ in range(_DEEPEST_TREE):
            if above is None or above in links:
                break
            above = self.tree.parent(above)
        link = above if above is not None and above in links else self.root
        try:
            return link, self.tree.lookup(link, frame, stamp)[0]
        except LookupError:
            latest, its_stamp = self.tree.lookup(link, frame, 0.0)
            if not -slack - _ROUNDING <= stamp - its_stamp <= slack + _ROUNDING:
                raise
            return link, latest

    def _configuration(self, stamp: float, slack: float) -> Array:
        stamps = self._stamps
        if not stamps:
            raise LookupError("there is no joint state yet")
        if not (stamp and stamps[-1]):
            return self._recorded(-1)
        if stamp > stamps[-1] + slack + _ROUNDING:
            raise LookupError(f"the stamp is {stamp - stamps[-1]:.3f} s after the last joint state")
        if stamp < stamps[0] - _ROUNDING:
            raise LookupError(f"the stamp is {stamps[0] - stamp:.3f} s before the oldest state")
        after = bisect_left(stamps, stamp)
        if after in (0, len(stamps)):
            return self._recorded(min(after, len(stamps) - 1))
        share = (stamp - stamps[after - 1]) / (stamps[after] - stamps[after - 1])
        return (1.0 - share) * self._recorded(after - 1) + share * self._recorded(after)

    def _recorded(self, index: int) -> Array:
        position, offset = self._states[index]
        return offset + self._robot.coupling @ position


def rigid_pose(point: Any, turn: Any) -> Any:
    """Return a message's position and quaternion as a `pin.SE3`, or raise ParameterError."""
    position, quaternion = (point.x, point.y, point.z), (turn.x, turn.y, turn.z, turn.w)
    norm = math.hypot(*quaternion)
    if not math.isfinite(norm + math.hypot(*position)):
        raise ParameterError("its pose is not finite.")
    unit = [part / norm for part in quaternion] if norm else [0.0, 0.0, 0.0, 1.0]  # as RViz does
    return pin.XYZQUATToSE3(np.array([*position, *unit]))
