"""The depth camera of `demo pick`. It sees the shelf, the part and the arm."""

import json
import math
import sys

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import JointState, PointCloud2
from std_msgs.msg import String

from cbf_safety_filter.nodes import runtime
from cbf_safety_filter.nodes.common.cloud_topics import point_cloud
from cbf_safety_filter.nodes.common.companion import declare_beside_filter, load_robot
from cbf_safety_filter.nodes.common.message_pump import MessagePump
from cbf_safety_filter.nodes.common.topics import INPUT_QOS, OUTPUT_QOS
from cbf_safety_filter.parameters.companions import Companion
from cbf_safety_filter.sim.camera import DepthCamera, RobotSurface, obstacle_surface
from cbf_safety_filter.sim.pick import CAMERA_FRAME, CAMERA_POSE, CAMERA_TOPIC, PickWorld
from cbf_safety_filter.supervision.timing import seconds

_PERIOD = 0.1  # s of the states' stamps
_CAMERA = DepthCamera(320, 240)


class PickCamera(Node):
    """Films the newest joint state, and gives the cloud that state's stamp."""

    def __init__(self) -> None:
        super().__init__("pick_camera")
        self._robot = load_robot(self, *declare_beside_filter(self, Companion))
        self._world, self._random = PickWorld(), np.random.default_rng(0)
        self._model_world()
        self._state: JointState | None = None
        self._filmed = -math.inf
        self._clouds = self.create_publisher(PointCloud2, CAMERA_TOPIC, OUTPUT_QOS)
        self.create_subscription(JointState, "joint_states", self._on_state, INPUT_QOS)
        self.create_subscription(String, "scene_changes", self._on_change, 10)
        self._pump = MessagePump(self)

    def spin_once(self) -> None:
        """Wait for messages, and publish a cloud if one is due."""
        self._pump.deliver(math.inf)
        state = self._state
        if state is None or seconds(state.header.stamp) < self._filmed + _PERIOD:
            return
        self._filmed = seconds(state.header.stamp)
        position = np.array([state.position[state.name.index(n)] for n in self._robot.joint_names])
        triangles = np.concatenate([self._scene, self._arm.at(position)])
        points = _CAMERA.points(_CAMERA.depths(CAMERA_POSE, triangles), self._random)
        message = point_cloud(points, CAMERA_FRAME, step=16)
        message.header.stamp = state.header.stamp
        self._clouds.publish(message)

    def _on_state(self, message: JointState) -> None:
        self._state = message

    def _on_change(self, message: String) -> None:
        self._world.apply(json.loads(message.data))
        self._model_world()

    def _model_world(self) -> None:
        self._scene = obstacle_surface(self._world.obstacles.values())
        self._arm = RobotSurface(self._robot, self._world.attachments)


if __name__ == "__main__":
    sys.exit(runtime.run(PickCamera))
