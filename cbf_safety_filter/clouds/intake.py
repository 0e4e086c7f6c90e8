"""The work of a node's intake process, apart from ROS."""

import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from cbf_safety_filter.clouds.channel import Arrived, Built, Job, Refused, SharedMemory, Skip
from cbf_safety_filter.clouds.memory import CloudMemory
from cbf_safety_filter.clouds.message import decode
from cbf_safety_filter.clouds.tree import BallTree
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters.clouds import PointCloud
from cbf_safety_filter.supervision.timing import seconds


class Intake:
    """One source's end of the channel.

    Args:
        newest: Returns the newest PointCloud2 that it has not returned yet, if there is one.

    Attributes:
        tree: The latest that was built.
    """

    def __init__(
        self,
        name: str,
        settings: PointCloud,
        shared: SharedMemory,
        connection: Connection,
        newest: Callable[[], Any],
    ) -> None:
        self._name, self._shared, self._connection = name, shared, connection
        self._newest = newest
        self._memory = CloudMemory(settings)
        self.tree: BallTree | None = None
        self._cloud: Any = None
        self._came = 0.0
        self._is_announced = False

    def offer(self) -> None:
        """Announce a cloud, unless one is waiting for its view already."""
        if self._is_announced:
            return
        if (cloud := self._newest()) is not None:
            self._cloud, self._came = cloud, time.monotonic()
        if self._cloud is not None:
            header, self._is_announced = self._cloud.header, True
            frame, stamp = header.frame_id[:200], seconds(header.stamp)
            self._connection.send(Arrived(self._name, frame, stamp, self._came))

    def answer(self, note: Job | Skip) -> None:
        """Do what the node asks."""
        if isinstance(note, Skip):
            self._is_announced = False
            return
        cloud, view = None, self._shared.read_view()
        if note.with_cloud:
            cloud, self._cloud, self._is_announced = self._cloud, None, False
        try:
            points = None if cloud is None else decode(cloud)
            self.tree = tree = self._memory.take(points, view)
        except ParameterError as cause:
            self._connection.send(Refused(self._name, str(cause)))
        else:
            self._shared.write_tree(note.half, tree)
            self._connection.send(Built(self._name, len(tree.nodes), len(tree.balls)))
