"""The frames that a planning scene names: the URDF's links, its own, and those outside."""

from collections.abc import Callable

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.description import Description
from cbf_safety_filter.scenes.updates import IDENTITY, SceneError, SceneUpdate

FrameFinder = Callable[[str], Array]
"""Returns a frame's pose in the URDF's root frame, or raises LookupError with the reason."""

_STILL = 1e-4  # m or rad: a frame that moves less has not moved


class SceneFrames:
    """Ties each frame to an anchor: the root link, or a frame outside the URDF.

    An outside frame may move, or be unknown for a while, so it is looked up again and again.

    Attributes:
        planning_frame: Its name, if the scene has given it.
        shoulder: The origin of the first movable joint, which no command takes elsewhere.
    """

    def __init__(self, description: Description, find_frame: FrameFinder) -> None:
        self.root, self.planning_frame = description.root_link, ""
        self._find_frame = find_frame
        self._joint_of = {joint.child: joint for joint in description.joints.values()}
        self._fixed: dict[str, Array] = {}
        self._joint_positions: dict[str, float] = {}
        self._base: Array | None = None
        self._anchor_poses: dict[str, Array] = {}
        first = next(joint for joint in description.joints_from_root() if joint.type != "fixed")
        self.shoulder = (self.link_pose(first.parent) @ first.origin)[:3, 3]

    def apply(self, update: SceneUpdate) -> None:
        """Take the frames and joint positions of a scene or a diff."""
        self.planning_frame = update.planning_frame or self.planning_frame
        if update.fixed_frames or not update.is_diff:
            self._fixed = update.fixed_frames
        if update.base is not None or not update.is_diff:
            self._base = update.base
        self._joint_positions |= update.joint_positions

    def anchor(self, frame: str) -> tuple[str, Array]:
        """Return a frame's anchor, and its present pose in that. No name is the planning frame."""
        frame = frame or self.planning_frame
        if frame == self.root or frame in self._joint_of:
            return self.root, self.link_pose(frame)
        if frame != self.planning_frame and frame in self._fixed:
            anchor, pose = self.anchor("")
            return anchor, pose @ self._fixed[frame]
        return frame, IDENTITY

    def anchor_pose(self, anchor: str) -> Array:
        """Return its pose in the root frame: the same array for as long as it stays."""
        pose, known = self._look_up(anchor), self._anchor_poses.get(anchor)
        if known is None or np.abs(known - pose).max() > _STILL:
            known = self._anchor_poses[anchor] = pose
        return known

    def link_pose(self, link: str) -> Array:
        """Return its pose in the root frame, at the scene's own joint positions."""
        pose = IDENTITY
        while joint := self._joint_of.get(link):
            motion = np.zeros(6)
            if joint.type != "fixed":
                if joint.name not in self._joint_positions:
                    raise SceneError(f"the scene's joint state lacks '{joint.name}' to place it.")
                start = 0 if joint.type == "prismatic" else 3
                motion[start : start + 3] = joint.axis * self._joint_positions[joint.name]
            pose, link = joint.origin @ pin.exp6(motion).homogeneous @ pose, joint.parent
        return pose

    def _look_up(self, anchor: str) -> Array:
        if anchor == self.root:
            return IDENTITY
        if anchor:
            try:
                return self._find_frame(anchor)
            except LookupError as cause:
                if anchor != self.planning_frame or self._base is None:
                    reason = str(cause).strip().rstrip(".")
                    raise SceneError(
                        f"no transform from '{anchor:.80}' to '{self.root}': {reason:.300}."
                    ) from None
        return IDENTITY if self._base is None else np.linalg.inv(self._base).astype(np.float64)
