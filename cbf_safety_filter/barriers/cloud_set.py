"""The point clouds, as they come and go."""

import contextlib
import copy
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pinocchio as pin
from numpy.typing import ArrayLike, NDArray

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.body import Arm, Body, place_capsule
from cbf_safety_filter.barriers.obstacle_set import ObstacleSet, solids_of
from cbf_safety_filter.clouds.cells import coordinates
from cbf_safety_filter.clouds.memory import CloudMemory
from cbf_safety_filter.clouds.tree import BallTree
from cbf_safety_filter.clouds.view import PLACED_LINK, View
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.geometry.hulls import Hulls
from cbf_safety_filter.geometry.tree import POSE, place_joints
from cbf_safety_filter.geometry.vectors import load, store
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Attachment, Obstacle
from cbf_safety_filter.parameters.clouds import MAX_SOURCES, PointCloud
from cbf_safety_filter.parameters.fields import parse

_BEYOND_REACH = 0.2  # m past the margin, in which points are kept all the same
_DIMENSIONS = ("type", "radius", "length", "size")
_PLACING = (*_DIMENSIONS, "link", "position", "rpy")


@dataclass
class Source:
    """One camera. Its `tree` is replaced whole, so a step sees the old one or the new."""

    name: str
    settings: PointCloud
    tree: BallTree | None = None
    memory: CloudMemory | None = None  # unless another process has it
    taken_up: deque[Records] = field(default_factory=deque)  # parts to drop from the memory
    busy: threading.Lock = field(default_factory=threading.Lock)
    mask: tuple[list[str], NDArray[np.bool_]] | None = None

    def guarded(self, links: list[str]) -> NDArray[np.bool_]:
        """Return which of these links may not touch the points."""
        if self.mask is None or self.mask[0] is not links:
            allowed = self.settings.allowed_links
            self.mask = links, np.array([link not in allowed for link in links], bool)
        return self.mask[1]


class CloudSet:
    """Named sources of points. `take` may run in a thread of its own.

    Attributes:
        sources: In the order in which they were first named.
        margin: The filter's, m.
        position: Where the arm was last said to be, by a step or with a cloud.
    """

    def __init__(
        self, robot: Robot, arm: Arm, obstacles: ObstacleSet, declared: Mapping[str, PointCloud]
    ) -> None:
        self.sources = {name: Source(name, settings) for name, settings in declared.items()}
        self._naming = threading.Lock()
        self.margin = 0.0
        self.position: Array | None = None
        self._robot, self._arm, self._obstacles = robot, arm, obstacles
        self._shape: tuple[Body, Hulls, float] | None = None

    def take(
        self, name: str, points: ArrayLike, position: Any, camera: Any, viewpoint: Any
    ) -> None:
        """Take in a cloud here and now. See `SafetyFilter.set_points`."""
        xyz, robot = coordinates(points), self._robot
        configuration = None
        if position is not None:
            self.position = position = _checked("position", position, len(robot.lower))
            configuration = robot.configuration(position)
        pose = None if camera is None else self._pose_of(camera, configuration)
        if viewpoint is not None:
            viewpoint = _checked("viewpoint", viewpoint, 3)
        elif pose is not None:
            viewpoint = pose[:3, 3]
        with self._naming:
            if name not in self.sources:
                if len(self.sources) >= MAX_SOURCES:
                    raise ParameterError(f"the limit is {MAX_SOURCES} sources.")
                self.sources = self.sources | {name: Source(name, PointCloud())}
        source = self.sources[name]
        with source.busy:
            source.memory = source.memory or CloudMemory(source.settings)
            source.tree = source.memory.take(xyz, self.view(name, configuration, pose, viewpoint))
        self._revise(source)

    def put(self, name: str, tree: BallTree) -> None:
        """Use a tree that another process has built."""
        self.sources[name].tree = tree

    def forget(self, name: str) -> None:
        """Drop all that a source has seen."""
        if source := self.sources.get(name):
            with source.busy:
                source.tree = source.memory = None

    def allow(self, name: str, links: Sequence[str]) -> None:
        """Replace a source's `allowed_links`, or raise ParameterError."""
        key, source = f"point_clouds.{name}", self.sources[name]
        allowed = parse(PointCloud, {"allowed_links": links}, key).allowed_links
        self._robot.unknown_links(f"{key}.allowed_links", allowed)
        source.settings, source.mask = replace(source.settings, allowed_links=allowed), None

    def take_up(self, part: Attachment, before: Attachment | None) -> None:
        """Drop the points on a part that the arm has just taken hold of, unless it held it so."""
        if not self.sources or self.position is None:
            return
        if before and all(getattr(before, key) == getattr(part, key) for key in _PLACING):
            return
        pose = self._pose_of(part.link, self._robot.configuration(self.position))
        local = pin.SE3(pin.rpy.rpyToMatrix(*part.rpy), np.array(part.position))
        placed = pin.SE3(pose) * local
        shape = {key: getattr(part, key) for key in _DIMENSIONS}
        where, rpy = tuple(placed.translation), tuple(pin.rpy.matrixToRpy(placed.rotation))
        solids = np.array(list(solids_of(Obstacle(position=where, rpy=rpy, **shape), None)))
        for source in self.sources.values():
            if source.tree is not None or source.settings.topic:
                source.taken_up.append(solids)
                self._revise(source)

    def is_outdated(self, name: str) -> bool:
        """Tell whether a source's memory needs a view, even one without a cloud."""
        return bool(self.sources[name].taken_up)

    def view(
        self,
        name: str,
        configuration: Array | None = None,
        pose: Array | None = None,
        viewpoint: Array | None = None,
    ) -> View:
        """Return the next view for a source's memory, which must be given it.

        Args:
            configuration: Pinocchio's q when the cloud was taken. None if the arm is not in it.
            pose, viewpoint: As in `View`.
        """
        arm, hulls, reach = self.arm_at(configuration)
        waiting = self.sources[name].taken_up
        known = self._obstacles.touchable()
        while waiting:
            known = np.append(known, waiting.popleft())
        return View(
            np.eye(4) if pose is None else np.array(pose, float, order="C"),
            None if viewpoint is None else np.array(viewpoint, float),
            arm,
            hulls,
            known,
            reach + self.margin + _BEYOND_REACH,
        )

    def arm_at(self, configuration: Array | None) -> tuple[Records, Hulls, float]:
        """Return `View.arm` and `View.hulls`, and how far from the root the arm can get."""
        body = self._arm.body
        if self._shape is None or self._shape[0] is not body:
            self._shape = body, copy.deepcopy(body.hulls), _reach(self._robot, body)
        body, hulls, reach = self._shape
        arm = np.zeros(0 if configuration is None else len(body.links), PLACED_LINK)
        if configuration is not None:
            poses, rest = np.zeros(len(body.joints), POSE), np.zeros(body.levers.shape[1])
            _place_arm(body, np.array(configuration, float), rest, poses, arm)
        return arm, hulls, reach

    def _pose_of(self, camera: Any, configuration: Array | None) -> Array:
        if not isinstance(camera, str):
            pose = _checked("camera", camera, 4, 4)
            rotation = pose[:3, :3]
            is_rigid = np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-3)
            if not (is_rigid and np.linalg.det(rotation) > 0.0 and not pose[3, :3].any()):
                raise ParameterError("its 'camera' is no rotation and translation.")
            return pose
        model = self._robot.model
        joint, placement = self._robot.link_placement(camera)
        if joint == 0:
            return placement
        if configuration is None:
            raise ParameterError(f"its camera '{camera}' moves with the arm: give 'position'.")
        data = model.createData()  # the robot's own belongs to the thread that steps
        pin.forwardKinematics(model, data, configuration)
        return np.array(data.oMi[joint].homogeneous @ placement)

    def _revise(self, source: Source) -> None:
        """Apply `take_up`. If a cloud is being taken in, its thread does so afterwards."""
        while source.taken_up and source.memory and source.busy.acquire(blocking=False):
            try:
                source.tree = source.memory.take(None, self.view(source.name))
            finally:
                source.busy.release()


def _checked(name: str, value: Any, *shape: int) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        array = np.array(value, float)
        if array.shape == shape and (np.abs(array) < 1e6).all():
            return array
    raise ParameterError(f"its '{name}' must be {' x '.join(map(str, shape))} finite numbers.")


def _reach(robot: Robot, body: Body) -> float:
    """Bound the distance from the root to any part of the arm, in any pose."""
    model, joints = robot.model, body.joints
    strokes = np.maximum(-model.lowerPositionLimit, model.upperPositionLimit)
    for k in np.flatnonzero(robot.source >= 0):  # the parameters may widen the URDF's limits
        furthest = max(-robot.lower[robot.source[k]], robot.upper[robot.source[k]])
        strokes[k] = abs(robot.offset[k]) + abs(robot.multiplier[k]) * furthest
    origins = np.linalg.norm(joints["translation"], axis=1)
    origins[1:] += np.where(robot.slides, np.minimum(strokes, 1e6), 0.0)
    for index in range(1, len(joints)):
        origins[index] += origins[joints["parent"][index]]
    links = body.links
    ends = np.linalg.norm([links["start"], links["start"] + links["span"]], axis=2).max(axis=0)
    return float(np.max(origins[links["joint"]] + ends + links["radius"], initial=0.0))


@pinned
@kernel
def _place_arm(body: Body, configuration: Array, rest: Array, poses: Records, arm: Records) -> None:
    place_joints(body.joints, configuration, rest, poses)
    for index in range(len(arm)):
        link, placed = body.links[index], arm[index]
        start, span = place_capsule(poses[link.joint], link)
        store(placed.start, start)
        store(placed.span, span)
        store(placed.origin, load(poses[link.joint].origin))
        for row in range(3):
            store(placed.rotation[row], load(poses[link.joint].rotation[row]))
        placed.radius, placed.root = link.radius, link.root
