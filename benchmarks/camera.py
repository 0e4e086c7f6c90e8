"""Publishes 640 x 480 clouds of the demo's ball and floor, until a signal comes.

It prints the filter's count of the clouds that it has taken in, each time with the steady clock.
"""

import contextlib
import itertools
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import PointCloud2

from cbf_safety_filter.nodes.common.cloud_topics import point_cloud
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.camera import DepthCamera, looking_at, obstacle_surface

RATE = 16.0
FRAME, TOPIC = "optical", "points"
POSE = looking_at([1.0, 0.4, 1.2], [0.4, 0.0, 0.1])


def main() -> None:
    """A few clouds are made ahead, so that this process costs no more than a driver's sending."""
    camera, rng = DepthCamera(), np.random.default_rng(0)
    obstacles = load_parameters(share_path("config/arm.yaml")).obstacles
    depths = camera.depths(POSE, obstacle_surface(obstacles.values()))
    clouds = [point_cloud(camera.points(depths, rng), FRAME, step=16) for _ in range(5)]
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("camera")
    publisher = node.create_publisher(PointCloud2, TOPIC, 1)
    reports = node.create_subscription(DiagnosticArray, "/diagnostics", lambda _: None, 1)
    with contextlib.suppress(KeyboardInterrupt):
        for cloud in itertools.cycle(clouds):
            time.sleep(-time.monotonic() % (1.0 / RATE))
            publisher.publish(cloud)
            if taken := reports.handle.take_message(DiagnosticArray, False):
                for pair in (pair for status in taken[0].status for pair in status.values):
                    if pair.key == "camera clouds" and int(pair.value):
                        print(f"Ready. Taken {pair.value} at {time.monotonic()}")
    rclpy.shutdown()


if __name__ == "__main__":
    main()
