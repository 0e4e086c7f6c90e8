"""The obstacles, as they come, move and go."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.parameters.schema import MAX_OBSTACLES


class _Entry(NamedTuple):
    obstacle: Obstacle
    slots: list[int]
    lifetime: float


class ObstacleSet:
    """Named obstacles, kept as the records that the distance kernels read.

    Attributes:
        solids: One slot for each convex solid; a keep-in box takes six. Free slots are inactive.
        margin_caps: For each slot and link, the largest margin to apply; -inf if they may touch.
        names: The name of the obstacle in each slot.
        time: That of the latest step, s.
    """

    def __init__(self, shaped_links: list[str], known_links: Iterable[str]) -> None:
        self._shaped_links = shaped_links
        self._known_links = list(known_links)
        self._entries: dict[str, _Entry] = {}
        self._free: list[int] = []
        self._undated: set[str] = set()
        self._expiry: dict[str, float] = {}
        self._next_expiry = math.inf
        self.solids: Records = np.zeros(0, solids.SOLID)
        self.margin_caps = np.zeros((0, len(shaped_links)))
        self.names: list[str] = []
        self.time = 0.0

    def put(
        self, name: str, obstacle: Obstacle, t: float | None = None, lifetime: float = math.inf
    ) -> None:
        """Add or replace an obstacle whose position holds at `t`, by default at the next step."""
        for link in obstacle.allowed_links:
            if link not in self._known_links:
                raise ParameterError(
                    f"'obstacles.{name}.allowed_links' names the unknown link '{link}'. "
                    + suggest(link, self._known_links)
                )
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

    def remove(self, name: str) -> None:
        """Delete an obstacle, if there is one of that name."""
        entry = self._entries.pop(name, None)
        if entry is not None:
            self.solids["active"][entry.slots] = False
            self._free.extend(entry.slots)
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

    def _fill_slots(self, name: str, obstacle: Obstacle) -> list[int]:
        records = list(_records(obstacle))
        self.remove(name)
        slots = [self._take_slot() for _ in records]
        allowed = obstacle.allowed_links
        caps = [-math.inf if link in allowed else math.inf for link in self._shaped_links]
        for slot, record in zip(slots, records, strict=True):
            self.solids[slot] = record
            self.margin_caps[slot] = caps
            self.names[slot] = name
        return slots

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
            self._free = list(range(size + extra - 1, size - 1, -1))
        return self._free.pop()


def _records(obstacle: Obstacle) -> Iterator[Records]:
    position = np.array(obstacle.position)
    rotation = pin.rpy.rpyToMatrix(*obstacle.rpy)
    half_size = np.array(obstacle.size or (0.0, 0.0, obstacle.length or 0.0)) / 2
    if obstacle.type == "plane":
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
    record["position"] = position
    record["rotation"] = rotation
    record["velocity"] = obstacle.velocity
    record["speed"] = math.hypot(*obstacle.velocity)
    return record
