"""`~/markers` for RViz: the obstacles, the arm's shapes and the nearest pair."""

import time
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pinocchio as pin
from geometry_msgs.msg import Point
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.geometry.poses import pose_along
from cbf_safety_filter.model.elements import Collision, pose
from cbf_safety_filter.model.packages import Packages
from cbf_safety_filter.parameters import Obstacle

_BATCH = 6  # markers built in one go: each takes about as long as a filter step
_REPEAT_PAUSE = 2.0  # s between two repetitions of the scene
_PLANE_SIZE = (4.0, 4.0, 0.001)
_OBSTACLE, _KEEP_IN = (0.85, 0.3, 0.2, 0.6), (0.3, 0.8, 0.4, 0.1)
_SHAPE, _NEAREST = (0.2, 0.55, 0.9, 0.35), (1.0, 0.85, 0.1, 1.0)

Part = tuple[int | str, Any, Sequence[float]]
"""A marker's type or its mesh's address, its pose and scale."""


class Markers:
    """Sends each new subscriber the scene, a few markers at a time, and then what changes.

    The arm's shapes are locked to their links' frames, so RViz moves them. RViz forgets markers
    on a Reset without subscribing again, so the scene is also repeated, slowly.
    """

    def __init__(self, node: Node, safety: SafetyFilter) -> None:
        self._safety = safety
        self._root = safety.robot.description.root_link
        self._publisher = node.create_publisher(MarkerArray, "~/markers", 100)
        self._subscribers = 0
        self._pending: Iterator[Marker] = iter(())
        self._shown: dict[str, tuple[int, Obstacle]] = {}
        self._next_id = self._shape_count = 0
        self._packages = safety.robot.description.packages
        self._repeated: Iterator[Marker] = iter(())
        self._repeat_at = 0.0

    def update(self, position: Array | None) -> None:
        """Publish the next batch, if anyone subscribes."""
        before, self._subscribers = self._subscribers, self._publisher.get_subscription_count()
        if not self._subscribers:
            return
        if self._subscribers > before:
            self._pending = self._whole_scene()
        batch = list(islice(self._pending, _BATCH))
        if not batch:
            self._pending = self._obstacle_changes()
            batch = [*self._repeats(), *islice(self._pending, _BATCH)]
        self._publisher.publish(MarkerArray(markers=[*batch, self._nearest(position)]))

    def _whole_scene(self) -> Iterator[Marker]:
        self._shown.clear()
        self._repeated = iter(())
        yield Marker(action=Marker.DELETEALL)
        yield from self._obstacle_changes()
        yield from self._shapes()
        self._repeat_at = time.monotonic() + _REPEAT_PAUSE

    def _repeats(self) -> list[Marker]:
        batch = list(islice(self._repeated, _BATCH // 2))
        if batch:
            self._repeat_at = time.monotonic() + _REPEAT_PAUSE
        elif time.monotonic() > self._repeat_at:
            self._repeated = self._scene_as_shown()
        return batch

    def _scene_as_shown(self) -> Iterator[Marker]:
        yield from self._shapes()
        for name in list(self._shown):
            shown = self._shown.get(name)
            for marker in self._obstacle(*shown) if shown else ():
                if self._shown.get(name) is shown:  # it may change between two of its parts
                    yield marker

    def _shapes(self) -> Iterator[Marker]:
        """Draw the collision geometry, and delete what is left of parts that have gone."""
        attachments, count = self._safety.attachments, 0
        for link, shapes in list(self._safety.shapes.geometry.items()):
            carrier, place = link, np.eye(4)
            if held := attachments.get(link):  # TF does not know it
                carrier, place = held.link, pose(held.position, held.rpy)
            for shape in shapes:
                for part in _solid(shape, pin.SE3(place @ shape.origin)):
                    yield _marker(carrier, "shapes", count, part, _SHAPE)
                    count += 1
        for number in range(count, self._shape_count):
            yield Marker(ns="shapes", id=number, action=Marker.DELETE)
        self._shape_count = count

    def _obstacle_changes(self) -> Iterator[Marker]:
        obstacles = self._safety.obstacles
        for name in self._shown.keys() - obstacles.keys():
            yield from self._hide(name)
        for name, obstacle in obstacles.items():
            first, shown = self._shown.get(name, (self._next_id, obstacle))
            if shown is obstacle and name in self._shown:
                continue
            if shown.type != obstacle.type:
                yield from self._hide(name)
                first = self._next_id
            if first == self._next_id:
                self._next_id = (first + 3) % 2**30
            self._shown[name] = (first, obstacle)
            yield from self._obstacle(first, obstacle)

    def _obstacle(self, first: int, obstacle: Obstacle) -> Iterator[Marker]:
        colour = _KEEP_IN if obstacle.type == "keep_in_box" else _OBSTACLE
        for offset, part in enumerate(_parts(obstacle, self._packages)):
            yield _marker(self._root, "obstacles", first + offset, part, colour)

    def _hide(self, name: str) -> Iterator[Marker]:
        first, obstacle = self._shown.pop(name)
        for offset in range(3 if obstacle.type == "capsule" else 1):
            yield Marker(ns="obstacles", id=first + offset, action=Marker.DELETE)

    def _nearest(self, position: Array | None) -> Marker:
        nearest = None if position is None else self._safety.nearest(position)
        if nearest is None:
            return Marker(ns="nearest", action=Marker.DELETE)
        line = (Marker.LINE_LIST, pin.SE3.Identity(), (0.006, 0.0, 0.0))
        marker = _marker(self._root, "nearest", 0, line, _NEAREST)
        ends = (nearest.link_point, nearest.other_point)
        marker.points = [Point(x=float(x), y=float(y), z=float(z)) for x, y, z in ends]
        marker.text = f"{nearest.link} / {nearest.other}: {nearest.clearance:.3f} m"
        return marker


def _parts(obstacle: Obstacle, packages: Packages) -> list[Part]:
    if obstacle.normal is not None:
        place = pose_along(np.array(obstacle.normal), np.array(obstacle.position))
        return [(Marker.CUBE, pin.SE3(place), _PLANE_SIZE)]
    try:
        shape = Collision.of("", obstacle, pose(obstacle.position, obstacle.rpy), packages)
    except ModelError:  # its file has gone since it was read
        return []
    return _solid(shape, pin.SE3(shape.origin))


def _solid(shape: Collision, place: Any) -> list[Part]:
    if shape.path:
        return [(shape.path.absolute().as_uri(), place, shape.scale.tolist())]
    if shape.type == "box":
        return [(Marker.CUBE, place, shape.size.tolist())]
    if shape.type == "cylinder":
        return [(Marker.CYLINDER, place, (2 * shape.radius, 2 * shape.radius, shape.length))]
    return _capsule(place, shape.radius, shape.length)


def _capsule(place: Any, radius: float, length: float) -> list[Part]:
    ball = (2 * radius,) * 3
    if not length:
        return [(Marker.SPHERE, place, ball)]
    ends = [place * pin.SE3(np.eye(3), np.array([0.0, 0.0, z])) for z in (-length / 2, length / 2)]
    shaft = (Marker.CYLINDER, place, (2 * radius, 2 * radius, length))
    return [shaft, *((Marker.SPHERE, end, ball) for end in ends)]


def _marker(frame: str, group: str, number: int, part: Part, colour: Sequence[float]) -> Marker:
    kind, place, scale = part
    marker = Marker(ns=group, id=number, frame_locked=True)
    if isinstance(kind, str):
        marker.type, marker.mesh_resource = Marker.MESH_RESOURCE, kind
    else:
        marker.type = kind
    marker.header.frame_id = frame
    point, turn = marker.pose.position, marker.pose.orientation
    point.x, point.y, point.z, turn.x, turn.y, turn.z, turn.w = pin.SE3ToXYZQUAT(place).tolist()
    marker.scale.x, marker.scale.y, marker.scale.z = map(float, scale)
    marker.color.r, marker.color.g, marker.color.b, marker.color.a = colour
    return marker
