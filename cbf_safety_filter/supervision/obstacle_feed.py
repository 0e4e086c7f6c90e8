"""Obstacles that a stream of markers adds, moves and deletes."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.parameters.schema import MAX_OBSTACLES
from cbf_safety_filter.supervision.faults import Fault, NodeStatus
from cbf_safety_filter.supervision.frames import Frames, MissingTransform, rigid_pose
from cbf_safety_filter.supervision.marker_shapes import marker_shapes
from cbf_safety_filter.supervision.timing import seconds

_ADD, _DELETE, _DELETE_ALL = 0, 2, 3
_LEAST_SPAN = 0.04  # s between the poses that give a velocity
_LONGEST_SPAN = 1.0
_MOST_QUEUED = 1000  # messages, as in the subscriptions' own queues
_AT_REST = (0.0, 0.0, 0.0)

Key = tuple[str, int]


class _Motion:
    """A velocity from successive positions.

    Of the last two differences it takes the smaller, and none if they disagree. So an obstacle
    that is put somewhere else once does not seem to fly on from there.
    """

    def __init__(self) -> None:
        self.velocity: tuple[float, ...] = _AT_REST
        self.span = 0.0
        self._last: tuple[Array, float, float] | None = None
        self._slope = np.zeros(3)

    def read(self, position: Array, stamp: float, t: float) -> None:
        if self._last is not None:
            old_position, old_stamp, old_t = self._last
            span = stamp - old_stamp if stamp > old_stamp > 0.0 else t - old_t
            if span < _LEAST_SPAN:
                return
            slope = (position - old_position) / span if span <= _LONGEST_SPAN else np.zeros(3)
            smaller = min(slope, self._slope, key=lambda vector: float(vector @ vector))
            self.velocity = tuple(smaller.tolist()) if slope @ self._slope > 0.0 else _AT_REST
            self._slope, self.span = slope, span
        self._last = (position, stamp, t)


@dataclass
class _Track:
    """What one marker has put into the filter.

    `waiting` has the oldest and the newest version that lack their transform. In a stream the
    newest may always be too new. A marker that follows its frame stays there.
    """

    shapes: list[dict[str, Any]] = field(default_factory=list)
    velocity: tuple[float, ...] = _AT_REST
    motion: _Motion = field(default_factory=_Motion)
    expires: float = math.inf
    halts: float = math.inf
    waiting: list[Any] = field(default_factory=list)
    waits_since: float = 0.0


class ObstacleFeed:
    """Keeps a filter's obstacles in step with markers. Those of the parameters are left alone."""

    def __init__(self, safety: SafetyFilter, frames: Frames | None = None) -> None:
        self._safety = safety
        self._settings = safety.parameters.obstacle_feed
        self._frames = frames or Frames(safety.robot)
        self._tracks: dict[Key, _Track] = {}
        self._unplaced: dict[Key, str] = {}
        self._waiting: set[Key] = set()
        self._queue: deque[tuple[float, Iterator[None]]] = deque(maxlen=_MOST_QUEUED)
        self._expiry: Iterator[None] | None = None
        self._seen = -math.inf
        self._next_change = math.inf

    def read(self, markers: Iterable[Any], t: float, now: float) -> None:
        """Take the markers of one message, all at once."""
        self.queue(markers, t, now)
        self._finish()

    def queue(self, markers: Iterable[Any], t: float, now: float) -> None:
        """Take the markers of one message, for `work` to place."""
        self._seen = now
        self._queue.append((now, self._steps(markers, t)))

    def work(self) -> bool:
        """Do one marker's part of what is queued. Return False if there was nothing to do."""
        if not self._queue:
            return False
        try:
            next(self._queue[0][1])
        except StopIteration:
            self._queue.popleft()
        return True

    def expire(self, t: float) -> None:
        """Retry transforms, delete expired markers, and halt those that are no longer updated."""
        self.queue_expiry(t, self._seen)
        self._finish()

    def queue_expiry(self, t: float, now: float) -> None:
        """Leave the same to `work`."""
        is_due = self._waiting or t >= self._next_change
        if is_due and not any(steps is self._expiry for _, steps in self._queue):
            self._expiry = self._expiry_steps(t)
            self._queue.append((now, self._expiry))

    def fault(self, now: float) -> Fault | None:
        """Return why the filter does not know the scene, if it does not."""
        if self._unplaced:
            return Fault(NodeStatus.OBSTACLE_UNPLACEABLE, next(iter(self._unplaced.values())))
        if self._queue and now - self._queue[0][0] > self._settings.timeout:
            detail = f"Markers have waited over {self._settings.timeout:g} s to be read."
            return Fault(NodeStatus.OBSTACLES_STALE, detail)
        if self._settings.required and now - self._seen > self._settings.timeout:
            detail = f"Nothing on the required obstacle topic in {self._settings.timeout:g} s."
            return Fault(NodeStatus.OBSTACLES_STALE, detail)
        return None

    def _finish(self) -> None:
        while self.work():
            pass

    def _expiry_steps(self, t: float) -> Iterator[None]:
        for key in list(self._waiting):
            self._resolve(key, self._tracks[key], t)
            yield
        if t < self._next_change:
            return
        for key, track in list(self._tracks.items()):
            if t >= track.expires:
                self._delete(key)
                yield
            elif t >= track.halts:
                self._place(key, track, track.shapes, _AT_REST, t)
                track.halts = math.inf
                yield
        changes = (min(track.expires, track.halts) for track in self._tracks.values())
        self._next_change = min(changes, default=math.inf)

    def _steps(self, markers: Iterable[Any], t: float) -> Iterator[None]:
        # The net effect alone counts, so "delete all, add again" keeps each marker's velocity.
        latest: dict[Key, Any] = {}
        for marker in markers:
            if marker.action == _DELETE_ALL:
                keys = [*self._tracks, *self._unplaced, *latest]
                latest |= {key: None for key in keys if marker.ns in ("", key[0])}
            else:
                latest[marker.ns, marker.id] = None if marker.action == _DELETE else marker
            yield
        # Commands go out in between, so an old scene stays until the new one is whole.
        deleted = [key for key, marker in latest.items() if marker is None]
        added = [key for key, marker in latest.items() if marker is not None]
        for key in deleted + added if deleted and not self._fits(latest) else added + deleted:
            if latest[key] is None:
                self._delete(key)
            else:
                self._add(key, latest[key], t)
            yield

    def _fits(self, markers: dict[Key, Any]) -> bool:
        held = sum(len(track.shapes) or 1 for track in self._tracks.values())
        coming = sum(len(marker.points) or 1 for marker in markers.values() if marker)
        return len(self._safety.parameters.obstacles) + held + coming <= MAX_OBSTACLES

    def _add(self, key: Key, marker: Any, t: float) -> None:
        if key not in self._tracks and len(self._tracks) >= MAX_OBSTACLES:
            self._unplaced["", -1] = f"More than {MAX_OBSTACLES} markers. Send DELETEALL."
            return
        track = self._tracks.setdefault(key, _Track())
        lifetime = seconds(marker.lifetime)
        track.expires = t + lifetime if lifetime > 0.0 else math.inf
        self._next_change = min(self._next_change, track.expires)
        if not track.waiting:
            track.waits_since = t
        track.waiting[1:] = [marker]
        self._resolve(key, track, t)

    def _resolve(self, key: Key, track: _Track, t: float) -> None:
        """Place the newest version of a marker whose transform is known."""
        missing = None
        for index, marker in reversed(list(enumerate(track.waiting))):
            frame = marker.header.frame_id
            follows = marker.frame_locked and not self._frames.is_fixed(frame)
            stamp = 0.0 if follows else seconds(marker.header.stamp)
            try:
                frame_pose = self._frames.pose(frame, stamp)
            except MissingTransform as cause:
                missing = missing or cause
            else:
                del track.waiting[: index if follows else index + 1]
                track.waits_since = t
                self._show(key, track, marker, frame_pose, stamp, t)
                break
        else:
            is_late = t - track.waits_since > self._frames.timeout
            if is_late or not self._frames.may_come(track.waiting[-1].header.frame_id):
                self._unplaced[key] = f"Cannot place marker '{_name(key, 0)}': {missing}"
                del track.waiting[:-1]
                track.waits_since = t
        (self._waiting.add if track.waiting else self._waiting.discard)(key)

    def _show(
        self, key: Key, track: _Track, marker: Any, frame_pose: Any, stamp: float, t: float
    ) -> None:
        track.halts = math.inf
        try:
            if marker.action != _ADD:
                raise ParameterError(f"its action {marker.action} is not known.")
            pose = frame_pose * rigid_pose(marker.pose.position, marker.pose.orientation)
            shapes = marker_shapes(marker, pose)
            track.motion.read(pose.translation.copy(), stamp, t)
            self._place(key, track, shapes, track.motion.velocity, t)
        except ParameterError as cause:
            self._unplaced[key] = f"Cannot place marker '{_name(key, 0)}': {cause}"
        else:
            self._unplaced.pop(key, None)
            if any(track.velocity):
                track.halts = t + 3.0 * track.motion.span
        self._next_change = min(self._next_change, track.halts)

    def _place(
        self,
        key: Key,
        track: _Track,
        shapes: list[dict[str, Any]],
        velocity: tuple[float, ...],
        t: float,
    ) -> None:
        """Update `track` shape by shape, so that it matches the filter even after a refusal."""
        while len(track.shapes) > len(shapes):
            track.shapes.pop()
            self._safety.remove_obstacle(_name(key, len(track.shapes)))
        moves = any(velocity) or any(track.velocity)
        for index, shape in enumerate(shapes):
            if moves or track.shapes[index : index + 1] != [shape]:
                self._safety.set_obstacle(_name(key, index), shape | {"velocity": velocity}, t)
                track.shapes[index : index + 1] = [shape]
        track.velocity = velocity

    def _delete(self, key: Key) -> None:
        self._unplaced.pop(key, None)
        self._waiting.discard(key)
        if key in self._tracks:
            self._place(key, self._tracks.pop(key), [], _AT_REST, 0.0)


def _name(key: Key, index: int) -> str:
    return f"{key[0]}/{key[1]}" + (f"[{index}]" if index else "")
