"""PointCloud2 in and out."""

import array
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2, PointField

from cbf_safety_filter.clouds.tree import BallTree
from cbf_safety_filter.nodes.common.topics import OUTPUT_QOS

_MATCH_PERIOD = 0.25  # s
_DISPLAY_PERIOD = 0.2  # s


class CloudInput:
    """Keeps the newest cloud of a topic, with the strongest QoS that all its publishers offer.

    A cloud is sent in many fragments, and without reliability one lost fragment loses it.
    """

    def __init__(self, node: Node, topic: str) -> None:
        self._node, self._topic = node, topic
        self._subscription: Any = None
        self._kind: tuple[bool, bool] | None = None
        self._match_publishers()

    def newest(self) -> PointCloud2 | None:
        """Return the newest cloud, once."""
        if taken := self._subscription.handle.take_message(PointCloud2, False):
            return taken[0]
        if time.monotonic() - self._matched > _MATCH_PERIOD:
            self._match_publishers()
        return None

    def _match_publishers(self) -> None:
        self._matched = time.monotonic()
        offers = [each.qos_profile for each in self._node.get_publishers_info_by_topic(self._topic)]
        reliable = {qos.reliability for qos in offers} == {ReliabilityPolicy.RELIABLE}
        latched = {qos.durability for qos in offers} == {DurabilityPolicy.TRANSIENT_LOCAL}
        if (reliable, latched) == self._kind:
            return
        qos = QoSProfile(
            depth=1,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        old, self._kind = self._subscription, (reliable, latched)
        self._subscription = self._node.create_subscription(
            PointCloud2, self._topic, lambda _: None, qos
        )
        if old is not None:
            self._node.destroy_subscription(old)


class CloudDisplay:
    """Publishes the points that the filter avoids, a few times a second, if anyone subscribes."""

    def __init__(self, node: Node, topic: str, root: str) -> None:
        self._publisher = node.create_publisher(PointCloud2, topic, OUTPUT_QOS)
        self._root, self._shown = root, 0.0

    def update(self, tree: BallTree | None) -> None:
        """Publish if it is time to."""
        now = time.monotonic()
        if tree is not None and now - self._shown > _DISPLAY_PERIOD:
            self._shown = now
            if self._publisher.get_subscription_count():
                self._publisher.publish(point_cloud(tree.balls["centre"][None], self._root))


def point_cloud(points: NDArray[Any], frame: str, step: int = 12) -> PointCloud2:
    """Return a message of points (rows, columns, 3), each of `step` bytes, with no stamp."""
    rows, columns, _ = points.shape
    padded = np.zeros((rows, columns, step // 4), "<f4")
    padded[..., :3] = points
    message = PointCloud2(height=rows, width=columns, point_step=step, row_step=columns * step)
    message.header.frame_id = frame
    message.fields = [
        PointField(name=name, offset=4 * axis, datatype=PointField.FLOAT32, count=1)
        for axis, name in enumerate("xyz")
    ]
    message.data = array.array("B", padded.tobytes())
    return message
