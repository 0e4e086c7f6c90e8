"""Keeps a filter's clouds in step with an intake process, and knows when they are not."""

import math
from dataclasses import dataclass, field
from multiprocessing.connection import Connection

from cbf_safety_filter.clouds.channel import Arrived, Built, Job, Refused, SharedMemory, Skip
from cbf_safety_filter.clouds.view import View
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.parameters.clouds import PointCloud
from cbf_safety_filter.supervision.faults import Fault, NodeStatus
from cbf_safety_filter.supervision.frames import Frames, MissingTransform

_PERIOD = 0.005  # s between looks at the socket


@dataclass
class _Source:
    settings: PointCloud
    shared: SharedMemory = field(default_factory=SharedMemory)
    half: int = 0  # that the filter reads
    waiting: Arrived | None = None
    waits_since: float = 0.0
    job: Job | None = None
    job_taken: float = -math.inf
    taken: float = -math.inf  # when the filter's cloud was taken, on the steady clock
    trouble: str = ""
    clouds: int = 0
    cells: int = 0


class CloudFeed:
    """The node's end of the channel. Nothing here waits, or grows with the size of a cloud.

    Attributes:
        connection: Set it to the intake process's socket.
    """

    def __init__(self, safety: SafetyFilter, frames: Frames) -> None:
        self._safety, self._frames = safety, frames
        self._sources = {name: _Source(own) for name, own in safety.parameters.point_clouds.items()}
        self.connection: Connection | None = None
        self._has_ended = False
        self._tended = -math.inf

    def shared_memory(self, name: str) -> SharedMemory:
        """Return a source's memory, for the intake process."""
        return self._sources[name].shared

    def tend(self, now: float) -> None:
        """Take what the intake process has finished, and give it what it needs to go on."""
        connection = self.connection
        if connection is None or self._has_ended or now - self._tended < _PERIOD:
            return
        self._tended = now
        try:
            while connection.poll():
                self._read(connection.recv(), now)
            for name, source in self._sources.items():
                if source.job is None and (note := self._next_note(name, source, now)):
                    connection.send(note)
        except (EOFError, OSError):
            self._has_ended = True

    def fault(self, now: float) -> Fault | None:
        """Return why the filter does not know the scene, if it does not."""
        if self._has_ended:
            detail = "The process that takes in point clouds has ended. Restart the filter."
            return Fault(NodeStatus.OBSTACLES_STALE, detail)
        for name, source in self._sources.items():
            if source.trouble:
                detail = f"Cannot use point cloud '{name}': {source.trouble}"
                return Fault(NodeStatus.OBSTACLE_UNPLACEABLE, detail)
        for name, source in self._sources.items():
            settings = source.settings
            if settings.required and now - source.taken > settings.timeout:
                detail = (
                    f"The required point cloud '{name}' ({settings.topic}) has given nothing that "
                    f"is under {settings.timeout:g} s old."
                )
                return Fault(NodeStatus.OBSTACLES_STALE, detail)
        return None

    def finding(self) -> str:
        """Name the sources that have never given a cloud. One that is not required may be amiss."""
        unheard = [f"'{n}' ({s.settings.topic})" for n, s in self._sources.items() if not s.clouds]
        return f"No point cloud yet from {', '.join(unheard)}." if unheard else ""

    def counts(self) -> dict[str, int]:
        """Return how many clouds each source has given, and how many cells it has now."""
        return {
            f"{name} {what}": count
            for name, source in self._sources.items()
            for what, count in (("clouds", source.clouds), ("cells", source.cells))
        }

    def _read(self, note: Arrived | Built | Refused, now: float) -> None:
        source = self._sources[note.source]
        if isinstance(note, Arrived):
            source.waiting, source.waits_since = note, now
            return
        job, source.job = source.job, None
        assert job is not None
        if isinstance(note, Refused):
            source.trouble = note.reason
            return
        source.half, source.cells = job.half, note.balls
        self._safety.barriers.clouds.put(
            note.source, source.shared.tree(job.half, note.nodes, note.balls)
        )
        if job.with_cloud:
            source.taken, source.trouble = source.job_taken, ""
            source.clouds += 1

    def _next_note(self, name: str, source: _Source, now: float) -> Job | Skip | None:
        cloud, clouds = source.waiting, self._safety.barriers.clouds
        if cloud is not None:
            try:
                view = self._view_of(cloud, source.settings)
            except MissingTransform as cause:
                is_late = now - source.waits_since > self._frames.timeout
                if is_late or not self._frames.may_come(cloud.frame):
                    source.trouble = str(cause)
                if is_late:
                    source.waiting = None
                    return Skip(name)
            else:
                source.waiting = None
                source.job_taken = min(cloud.when, now - self._frames.age(cloud.stamp))
                return self._start(name, source, view, with_cloud=True)
        if clouds.is_outdated(name):
            return self._start(name, source, clouds.view(name), with_cloud=False)
        return None

    def _start(self, name: str, source: _Source, view: View, with_cloud: bool) -> Job:
        source.shared.write_view(view)
        source.job = Job(name, 1 - source.half, with_cloud)
        return source.job

    def _view_of(self, cloud: Arrived, settings: PointCloud) -> View:
        frames, viewpoint = self._frames, None
        pose = frames.pose(cloud.frame, cloud.stamp).homogeneous
        if settings.camera_frame:
            viewpoint = frames.pose(settings.camera_frame, cloud.stamp).translation
        elif not frames.carries_root(cloud.frame):
            viewpoint = pose[:3, 3]
        try:
            configuration = frames.configuration(cloud.stamp)
        except MissingTransform:
            if not frames.age(cloud.stamp):
                raise
            configuration = None  # older than every state, as a latched map is: it is used whole
        return self._safety.barriers.clouds.view(cloud.source, configuration, pose, viewpoint)
