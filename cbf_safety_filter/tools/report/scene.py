"""What a replay shows: the robot's parts on their joints, and the obstacles over time."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.geometry.poses import pose_along
from cbf_safety_filter.model.elements import Collision, pose
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Attachment, Obstacle, Parameters
from cbf_safety_filter.parameters.fields import parse
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.report.mesh_store import MeshStore

_ROD_RADIUS = 0.015  # m


class Part(NamedTuple):
    """A piece of a link: a mesh of the store, and its (4, 4) map into a Pinocchio joint's frame.

    One that is attached at run time is `held`, from `start` to before `end` as in a `Stay`.
    """

    name: str
    mesh: int
    placement: Array
    joint: int
    start: float = 0.0
    end: float | None = None
    held: bool = False


class Stay(NamedTuple):
    """An obstacle from `start` to before `end`, in seconds from the start of the run."""

    name: str
    obstacle: Obstacle
    start: float
    end: float


def robot_parts(
    robot: Robot, settings: Parameters, store: MeshStore
) -> tuple[list[Part], list[str]]:
    """Return the collision geometry, or else rods between the joints and a note on why."""

    def place(shapes: list[Collision]) -> Iterator[Part]:
        for shape in shapes:
            mesh, placement = store.add(shape)
            joint, on_joint = robot.link_placement(shape.link)
            yield Part(shape.link, mesh, on_joint @ placement, joint)

    notes = []
    try:
        parts = list(place(robot.description.collisions))
    except ModelError as error:
        parts, notes = [], [f"The links are drawn as rods. {error}"]
    tools = [Collision.of(name, tool, np.eye(4)) for name, tool in settings.attachments.items()]
    return [*(parts or place(list(_rods(robot)))), *place(tools)], notes


def with_held_parts(parts: list[Part], trace: Trace, robot: Robot, store: MeshStore) -> list[Part]:
    """Return the parts, with what the run attached and detached."""
    for t, name, values in sorted(trace.attachment_changes, key=lambda change: change.time):
        start = t - trace.time[0]
        parts = [p._replace(end=start) if (p.name, p.end) == (name, None) else p for p in parts]
        if values is not None:
            held = parse(Attachment, values, f"attachments.{name}")
            mesh, placement = store.add(Collision.of(name, held, pose(held.position, held.rpy)))
            joint, on_joint = robot.link_placement(held.link)
            parts.append(Part(name, mesh, on_joint @ placement, joint, start, held=True))
    return parts


def obstacle_stays(trace: Trace, settings: Parameters, frames: Array) -> list[Stay]:
    """Return every state of every obstacle that one of the frames, given by their times, shows."""
    changes = sorted(trace.obstacle_changes, key=lambda change: change.time)
    stays, ends = [], dict[str, float]()
    for t, name, values in reversed(changes):
        start, end = t - trace.time[0], ends.get(name, math.inf)
        ends[name] = start
        if values is not None and np.searchsorted(frames, start) < np.searchsorted(frames, end):
            stays.append(Stay(name, parse(Obstacle, values, f"obstacles.{name}"), start, end))
    first = [Stay(n, each, 0.0, ends.get(n, math.inf)) for n, each in settings.obstacles.items()]
    return first + stays[::-1]


def with_meshes_found(stays: list[Stay], robot: Robot) -> tuple[list[Stay], list[str]]:
    """Return the stays that can be drawn, with their files' paths, and a note on each other."""
    found, notes = [], {}
    for stay in stays:
        try:
            if stay.obstacle.file:
                path = robot.description.packages.resolve(stay.obstacle.file)
                stay = stay._replace(obstacle=replace(stay.obstacle, file=str(path)))
            found.append(stay)
        except ModelError as error:
            notes[stay.name] = f"The obstacle '{stay.name}' is not drawn. {error}"
    return found, list(notes.values())


def obstacle_solid(obstacle: Obstacle, bounds: Array) -> Collision:
    """Return an obstacle in the root frame. A plane is a sheet across the (2, 3) `bounds`."""
    if obstacle.normal is None:
        return Collision.of("", obstacle, pose(obstacle.position, obstacle.rpy))
    normal, middle = np.array(obstacle.normal) / np.linalg.norm(obstacle.normal), bounds.mean(0)
    width = float(np.linalg.norm(bounds[1] - bounds[0]))
    thickness = width / 1000
    centre = middle - normal * (normal @ (middle - obstacle.position) + thickness / 2)
    return Collision(
        "", "box", pose_along(normal, centre), size=np.array([width, width, thickness])
    )


def _rods(robot: Robot) -> Iterator[Collision]:
    """Yield a rod from each link to its children, or for the last links, to the centre of mass."""
    description = robot.description
    for link, inertia in description.inertias.items():
        ends = [j.origin[:3, 3] for j in description.joints.values() if j.parent == link]
        for end in ends or [inertia.lever]:
            length = float(np.linalg.norm(end))
            origin = pose_along(end, end / 2) if length else np.eye(4)
            yield Collision(link, "capsule", origin, radius=_ROD_RADIUS, length=length)
