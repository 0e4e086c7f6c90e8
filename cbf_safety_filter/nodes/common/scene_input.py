"""The filter node's inputs for MoveIt's planning scene and for `scene_changes`."""

import math
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from rclpy.exceptions import NameValidationException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from rclpy.validate_topic_name import validate_topic_name
from std_msgs.msg import String

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.description import Description
from cbf_safety_filter.nodes.common.helper_process import HelperProcess
from cbf_safety_filter.nodes.common.transforms import transform_tree
from cbf_safety_filter.parameters.ros import LiveScene
from cbf_safety_filter.scenes.mesh_files import MeshFiles
from cbf_safety_filter.scenes.relay import SceneRelay
from cbf_safety_filter.supervision.supervisor import Supervisor

_QUEUE = 1000  # messages; each builds on those before it
_POLL_PERIOD = 0.02  # s
_RETRY_PERIOD = 5.0  # s between two calls of the service


class _Setup(NamedTuple):
    urdf: str
    topic: str
    service: str


def subscribe_to_scene_changes(node: Node, supervisor: Supervisor) -> None:
    """Read `scene_changes`."""

    def read(message: String) -> None:
        supervisor.edits.read(message.data)

    node.create_subscription(String, "scene_changes", read, _QUEUE)


def check_planning_scene(settings: LiveScene) -> None:
    """Raise a ParameterError if the planning scene is to be followed and cannot be."""
    if not settings.topic:
        return
    if find_spec("moveit_msgs") is None:
        raise ParameterError(
            "'planning_scene.topic' needs moveit_msgs. Install it, and source its workspace."
        )
    for key, name in (("topic", settings.topic), ("service", settings.service)):
        try:
            validate_topic_name(name)
        except NameValidationException:
            raise ParameterError(f"'planning_scene.{key}' ({name!r}) is no valid name.") from None


def follow_planning_scene(node: Node, supervisor: Supervisor) -> HelperProcess:
    """Start the process that listens to MoveIt."""
    settings = supervisor.safety.parameters.planning_scene
    setup = _Setup(
        supervisor.safety.robot.description.xml,
        node.resolve_topic_name(settings.topic),
        node.resolve_service_name(settings.service),
    )
    helper = HelperProcess(node, "scene", _serve, setup)
    supervisor.scene.connection = helper.connection
    return helper


def _serve(node: Node, connection: Connection, setup: _Setup) -> None:
    with tempfile.TemporaryDirectory(prefix="cbf_safety_filter_") as folder:
        listener = _Listener(node, connection, setup, MeshFiles(Path(folder)))
        while not connection.poll():  # all that can come is the end
            listener.spin_once()


class _Listener:
    """Subscribes, and then asks for the whole scene: again whenever the publishers change."""

    def __init__(self, node: Node, connection: Connection, setup: _Setup, files: MeshFiles) -> None:
        from moveit_msgs.msg import PlanningScene
        from moveit_msgs.srv import GetPlanningScene

        self._node, self._setup = node, setup
        self._description = Description.load(setup.urdf)
        self._tree = transform_tree(node)
        self._relay = SceneRelay(self._description, self._find_frame, files, connection)
        self._subscription = node.create_subscription(
            PlanningScene, setup.topic, self._read, _QUEUE, raw=True
        )
        self._client = node.create_client(GetPlanningScene, setup.service)
        self._request = GetPlanningScene.Request()  # of no components, which means all
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        self._publishers: set[tuple[int, ...]] = set()
        self._call: Any = None
        self._asked = self._flushed = -math.inf

    def spin_once(self) -> None:
        self._executor.spin_once(timeout_sec=_POLL_PERIOD)
        if time.monotonic() - self._flushed < _POLL_PERIOD:
            return
        subscription = self._subscription
        while taken := subscription.handle.take_message(subscription.msg_type, True):
            self._read(taken[0])
        self._relay.flush(self._ask_if_needed())
        self._flushed = time.monotonic()

    def _ask_if_needed(self) -> str:
        """Return what there is to wait for. Without a publisher, the answer would never age."""
        relay, now = self._relay, time.monotonic()
        self._match_publishers()
        if not self._publishers:
            return f"Nothing publishes the planning scene on {self._setup.topic}."
        if (
            relay.needs_whole_scene
            and now - self._asked > _RETRY_PERIOD
            and self._client.service_is_ready()
        ):
            if self._call is not None and not self._call.done():
                self._client.remove_pending_request(self._call)
            relay.asked()
            self._asked, self._call = now, self._client.call_async(self._request)
            self._call.add_done_callback(self._read_answer)
        return f"No planning scene has come from {self._setup.service} yet."

    def _match_publishers(self) -> None:
        found = self._node.get_publishers_info_by_topic(self._setup.topic)
        before, self._publishers = self._publishers, {tuple(each.endpoint_gid) for each in found}
        if self._publishers != before:
            self._relay.needs_whole_scene, self._asked = True, -math.inf

    def _read(self, content: bytes) -> None:
        self._match_publishers()
        decode = partial(deserialize_message, content, self._subscription.msg_type)
        self._relay.read(len(content), decode)

    def _read_answer(self, call: Any) -> None:
        self._relay.read(0, lambda: call.result().scene, is_answer=True)

    def _find_frame(self, frame: str) -> Array:
        if self._tree is None:
            raise LookupError("it is no link of the URDF, and other frames need tf2")
        self._tree.parent(frame)  # which starts the listening
        pose: Array = self._tree.lookup(self._description.root_link, frame, 0.0)[0].homogeneous
        return pose
