"""The obstacles, as they come, move and go."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.mounting import MAY_TOUCH
from cbf_safety_filter.errors import ModelError, ParameterError
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.hulls import Hulls, corners
from cbf_safety_filter.geometry.vectors import Vector
from cbf_safety_filter.model.link_hulls import obstacle_tree
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Obstacle, values
from cbf_safety_filter.parameters.schema import MAX_OBSTACLES

_UNSCALED = (1.0, 1.0, 1.0)
_SPARE_MESHES = 64


class _Entry(NamedTuple):
    obstacle: Obstacle
    slots: list[int]
    lifetime: float


class ObstacleSet:
    """Named obstacles, kept as the records that the distance kernels read.

    Attributes:
        solids: One slot for each convex solid; a keep-in box takes six. Free slots are inactive.
        margin_caps: For each slot and link, the largest margin to apply: MAY_TOUCH, or NaN until
            the search has worked it out.
        names: The name of the obstacle in each slot.
        trees: The hulls of the mesh in a slot.
        near_meshes: Working space of the search.
        time: That of the latest step, s.
    """

    def __init__(self, robot: Robot, shaped_links: list[str]) -> None:
        self._robot, self._shaped_links = robot, shaped_links
        self._entries: dict[str, _Entry] = {}
        self._free: list[int] = []
        self._undated: set[str] = set()
        self._expiry: dict[str, float] = {}
        self._next_expiry = math.inf
        self._meshes: dict[tuple[str, Vector], Hulls] = {}
        self.solids: Records = np.zeros(0, solids.SOLID)
        self.margin_caps = np.zeros((0, len(shaped_links)))
        self.names: list[str] = []
        self.trees: dict[int, Hulls] = {}
        self.near_meshes = np.zeros(0, np.int64)
        self.time = 0.0

    def offer_mesh(self, file: str, scale: Vector | None, tree: Hulls) -> None:
        """Take a mesh's `obstacle_tree`, so that the next `put` of it need not make one."""
        self._meshes[file, scale or _UNSCALED] = tree

    def forget_margins(self) -> None:
        """Have the margin caps worked out anew, as when the margin has changed."""
        caps = self.margin_caps
        caps[(self.solids["speed"] == 0.0)[:, None] & (caps != MAY_TOUCH)] = math.nan

    def set_links(self, shaped_links: list[str], changed: str) -> None:
        """Follow the arm's links after the part `changed` was attached or detached."""
        before = {link: k for k, link in enumerate(self._shaped_links) if link != changed}
        padded = np.column_stack([self.margin_caps, _unknown_caps(self.solids)])
        self.margin_caps = padded.take([before.get(link, -1) for link in shaped_links], axis=1)
        self._shaped_links = shaped_links
        if changed in shaped_links:
            for entry in self._entries.values():
                if changed in entry.obstacle.allowed_links:
                    self.margin_caps[entry.slots, shaped_links.index(changed)] = MAY_TOUCH

    def put(
        self, name: str, obstacle: Obstacle, t: float | None = None, lifetime: float = math.inf
    ) -> None:
        """Add or replace an obstacle whose position holds at `t`, by default at the next step."""
        self._robot.unknown_links(f"obstacles.{name}.allowed_links", obstacle.allowed_links)
        if name not in self._entries and len(self._entries) >= MAX_OBSTACLES:
            raise ParameterError(f"Cannot add '{name}': the limit is {MAX_OBSTACLES} obstacles.")
        known = self._entries.get(name)
        if known is not None and known.obstacle == obstacle:  # its margin caps still hold
            slots = known.slots
            self._undated.discard(name)
            self._expiry.pop(name, None)
        else:
            slots = self._fill_slots(name, obstacle)
        self._entries[name] = _Entry(obstacle, slots, lifetime)
        if t is None:
            self.solids["stamp"][slots] = self.time
            self._undated.add(name)
        else:
            self._date(name, t)

    def allow(self, name: str, links: Sequence[str]) -> None:
        """Replace an obstacle's `allowed_links`, and leave its motion and lifetime as they are."""
        if name not in self._entries:
            raise ParameterError(f"There is no obstacle or attachment '{name}'.")
        entry, key = self._entries[name], f"obstacles.{name}.allowed_links"
        try:
            allowed = values.names(links)
        except ValueError as cause:
            raise ParameterError(f"'{key}' {cause}.") from cause
        self._robot.unknown_links(key, allowed)
        energy = entry.obstacle.contact_energy if allowed else None
        self.solids["contact_energy"][entry.slots] = energy or math.inf
        before, obstacle = (
            entry.obstacle,
            dataclasses.replace(entry.obstacle, allowed_links=allowed, contact_energy=energy),
        )
        self._entries[name] = entry._replace(obstacle=obstacle)
        for number, link in enumerate(self._shaped_links):
            if link in allowed:
                self.margin_caps[entry.slots, number] = MAY_TOUCH
            elif link in before.allowed_links:
                self.margin_caps[entry.slots, number] = _unknown_caps(self.solids[entry.slots])

    def remove(self, name: str) -> None:
        """Delete an obstacle, if there is one of that name."""
        entry = self._entries.pop(name, None)
        if entry is not None:
            self.solids["active"][entry.slots] = False
            self._free.extend(reversed(entry.slots))  # so that an update gets the same again
            self.trees.pop(entry.slots[0], None)
            self._undated.discard(name)
            self._expiry.pop(name, None)

    def advance(self, t: float) -> None:
        """Move the obstacles to time `t` and delete those whose lifetime is over."""
        self.time = t
        while self._undated:
            self._date(self._undated.pop(), t)
        if t > self._next_expiry:
            for name in [name for name, expiry in self._expiry.items() if t > expiry]:
                self.remove(name)
            self._next_expiry = min(self._expiry.values(), default=math.inf)

    def present(self) -> dict[str, Obstacle]:
        """Return every obstacle where it is now."""
        return {name: self._moved(entry) for name, entry in self._entries.items()}

    def touchable(self) -> Records:
        """Return a copy of the primitives that some link may touch, where they are now."""
        entries = [entry for entry in list(self._entries.values()) if entry.obstacle.allowed_links]
        found = self.solids[[s for e in entries if not e.obstacle.file for s in e.slots]]
        found["position"] += found["velocity"] * (self.time - found["stamp"])[:, None]
        return found

    def _fill_slots(self, name: str, obstacle: Obstacle) -> list[int]:
        tree = self._tree(name, obstacle) if obstacle.file else None
        records = list(solids_of(obstacle, tree))
        self.remove(name)
        slots = [self._take_slot() for _ in records]
        allowed = np.array([link in obstacle.allowed_links for link in self._shaped_links], bool)
        for slot, record in zip(slots, records, strict=True):
            self.solids[slot] = record
            self.margin_caps[slot] = _unknown_caps(record)
            self.margin_caps[slot, allowed] = MAY_TOUCH
            self.names[slot] = name
        if tree is not None:
            self.trees[slots[0]] = tree
        return slots

    def _tree(self, name: str, obstacle: Obstacle) -> Hulls:
        """Return a mesh's tree. The last few that no obstacle uses are kept as well."""
        key = file, scale = str(obstacle.file), obstacle.scale or _UNSCALED
        if (tree := self._meshes.pop(key, None)) is None:
            try:
                tree = obstacle_tree(str(self._robot.description.packages.resolve(file)), scale)
            except ModelError as cause:
                raise ParameterError(f"'obstacles.{name}.file' is unusable. {cause}") from cause
        used = set(map(id, self.trees.values()))
        for old in [k for k, kept in self._meshes.items() if id(kept) not in used][:-_SPARE_MESHES]:
            del self._meshes[old]
        self._meshes[key] = tree
        return tree

    def _moved(self, entry: _Entry) -> Obstacle:
        obstacle = entry.obstacle
        if not any(obstacle.velocity):
            return obstacle
        age = self.time - self.solids["stamp"][entry.slots[0]]
        x, y, z = np.add(obstacle.position, np.multiply(obstacle.velocity, age)).tolist()
        return dataclasses.replace(obstacle, position=(x, y, z))

    def _date(self, name: str, t: float) -> None:
        entry = self._entries[name]
        self.solids["stamp"][entry.slots] = t
        if entry.lifetime < math.inf:
            self._expiry[name] = t + entry.lifetime
            self._next_expiry = min(self._next_expiry, t + entry.lifetime)

    def _take_slot(self) -> int:
        if not self._free:
            size = len(self.names)
            extra = size // 4 + 1
            self.solids = np.append(self.solids, np.zeros(extra, solids.SOLID))
            self.margin_caps = np.pad(self.margin_caps, ((0, extra), (0, 0)))
            self.names += [""] * extra
            self.near_meshes = np.zeros(size + extra, np.int64)
            self._free = list(range(size + extra - 1, size - 1, -1))
        return self._free.pop()


def _unknown_caps(records: Records) -> Array:
    """An obstacle that moves is never what the arm is mounted beside."""
    return np.where(records["speed"] > 0.0, math.inf, math.nan)


def solids_of(obstacle: Obstacle, tree: Hulls | None) -> Iterator[Records]:
    """Yield the SOLID records of an obstacle. A mesh comes with its tree."""
    position = np.array(obstacle.position)
    rotation = pin.rpy.rpyToMatrix(*obstacle.rpy)
    half_size = np.array(obstacle.size or (0.0, 0.0, obstacle.length or 0.0)) / 2
    if tree is not None:
        record, points = _solid(obstacle, solids.MESH, position, rotation), corners(tree, 0)
        low, high = (extreme(points @ rotation.T, axis=0) for extreme in (np.min, np.max))
        record["half_size"] = np.abs(points).max(axis=0)
        record["middle"], record["extent"] = (high + low) / 2, (high - low) / 2
        yield record
    elif obstacle.type == "plane":
        yield _half_space(obstacle, position, np.array(obstacle.normal))
    elif obstacle.type == "keep_in_box":
        for to_face in np.vstack([(rotation * half_size).T, -(rotation * half_size).T]):
            yield _half_space(obstacle, position + to_face, -to_face)
    else:
        kinds = {"sphere": solids.SPHERE, "cylinder": solids.CYLINDER}
        record = _solid(obstacle, kinds.get(obstacle.type, solids.ROUNDED_BOX), position, rotation)
        record["half_size"] = half_size
        record["radius"] = obstacle.radius or 0.0
        record["extent"] = np.abs(rotation) @ half_size + record["radius"]
        yield record


def _half_space(obstacle: Obstacle, point: Array, normal: Array) -> Records:
    z = normal / np.linalg.norm(normal)
    x = np.cross(z, np.eye(3)[np.argmin(np.abs(z))])
    x /= np.linalg.norm(x)
    record = _solid(obstacle, solids.HALF_SPACE, point, np.column_stack([x, np.cross(z, x), z]))
    record["extent"] = math.inf
    return record


def _solid(obstacle: Obstacle, kind: int, position: Array, rotation: Array) -> Records:
    record = np.zeros((), solids.SOLID)
    record["active"] = True
    record["kind"] = kind
    record["contact_energy"] = obstacle.contact_energy or math.inf
    record["position"] = position
    record["rotation"] = rotation
    record["velocity"] = obstacle.velocity
    record["speed"] = math.hypot(*obstacle.velocity)
    return record
