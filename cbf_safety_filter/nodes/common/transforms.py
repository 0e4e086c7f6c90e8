"""The frames outside the URDF, from tf2 if it is installed."""

from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.time import Time

from cbf_safety_filter.supervision.frames import TransformTree, rigid_pose
from cbf_safety_filter.supervision.timing import seconds

_MOVING_QOS = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
_STATIC_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def transform_tree(node: Node) -> TransformTree | None:
    """Return the node's view of TF, or None without tf2."""
    try:
        return _Tf2Tree(node)
    except ImportError:
        return None


class _Tf2Tree:
    """Listens from the first question on, so a node that needs no TF spends no time on it."""

    def __init__(self, node: Node) -> None:
        import tf2_py
        from tf2_msgs.msg import TFMessage

        self._node, self._message_type = node, TFMessage
        self._buffer = tf2_py.BufferCore()
        self._failure = tf2_py.TransformException
        self._parents: dict[str, str] = {}
        self._is_listening = False

    def parent(self, frame: str) -> str | None:
        if not self._is_listening:
            self._is_listening = True
            subscribe = self._node.create_subscription
            subscribe(self._message_type, "/tf", self._read_moving, _MOVING_QOS)
            subscribe(self._message_type, "/tf_static", self._read_static, _STATIC_QOS)
        return self._parents.get(frame)

    def lookup(self, target: str, source: str, stamp: float) -> tuple[Any, float]:
        if stamp < 0.0:
            raise LookupError("the stamp is negative")
        time = Time(nanoseconds=round(stamp * 1e9))
        try:
            found = self._buffer.lookup_transform_core(target, source, time)
        except self._failure as cause:
            raise LookupError(str(cause)) from None
        pose = rigid_pose(found.transform.translation, found.transform.rotation)
        return pose, seconds(found.header.stamp)

    def _read_moving(self, message: Any) -> None:
        self._read(message, self._buffer.set_transform)

    def _read_static(self, message: Any) -> None:
        self._read(message, self._buffer.set_transform_static)

    def _read(self, message: Any, store: Any) -> None:
        for transform in message.transforms:
            store(transform, "unknown")
            child, parent = transform.child_frame_id, transform.header.frame_id
            self._parents[child.lstrip("/")] = parent.lstrip("/")
