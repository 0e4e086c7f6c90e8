"""Makes one kind of call on the filter node over and over, until a signal comes."""

import contextlib
import itertools
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import rclpy
from rcl_interfaces.srv import ListParameters, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String
from visualization_msgs.msg import Marker, MarkerArray

SCENE = 200
"""Markers in a scene."""

_PART = "{link: tool0, type: box, size: [0.04, 0.04, 0.04], mass: 0.4}"
_PAUSE = 0.3  # s between calls


@contextlib.contextmanager
def _new_node() -> Iterator[Node]:
    """A participant of its own, as each `ros2` command is."""
    context = rclpy.Context()
    rclpy.init(context=context, signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("caller", context=context)
    try:
        yield node
    finally:
        node.destroy_node()
        context.shutdown()


def _call(node: Node, kind: Any, name: str, request: Any) -> None:
    client = node.create_client(kind, f"safety_filter/{name}")
    client.wait_for_service(5.0)
    future, executor = client.call_async(request), SingleThreadedExecutor(context=node.context)
    rclpy.spin_until_future_complete(node, future, executor, timeout_sec=5.0)
    print("answered" if future.done() else "unanswered")
    executor.shutdown()
    node.destroy_client(client)


def _boxes(count: int, height: float) -> MarkerArray:
    markers = [Marker(id=number, type=Marker.CUBE) for number in range(count)]
    for marker in markers:
        marker.header.frame_id, angle = "base_link", math.tau * marker.id / count
        place, size = marker.pose.position, marker.scale
        place.x, place.y, place.z = 1.3 * math.cos(angle), 1.3 * math.sin(angle), height
        size.x = size.y = size.z = 0.05
    return MarkerArray(markers=markers)


def main(kind: str) -> None:
    """Make calls of a kind: `client`, `parameter`, `attachment`, `obstacle` or `scene`."""
    with contextlib.suppress(KeyboardInterrupt), _new_node() as node:
        obstacles = node.create_publisher(MarkerArray, "obstacles", 1)
        changes = node.create_publisher(String, "scene_changes", 1)
        print("Ready.")
        for odd in itertools.cycle((0, 1)):
            time.sleep(_PAUSE)
            if kind == "client":
                with _new_node() as visitor:
                    _call(visitor, ListParameters, "list_parameters", ListParameters.Request())
            elif kind == "parameter":
                margin = Parameter("margin", value=0.02 + 0.01 * odd).to_parameter_msg()
                _call(
                    node,
                    SetParameters,
                    "set_parameters",
                    SetParameters.Request(parameters=[margin]),
                )
            elif kind == "attachment":
                changes.publish(String(data=f"attachments: {{part: {_PART if odd else 'null'}}}"))
            else:
                obstacles.publish(_boxes(SCENE if kind == "scene" else 1, 0.5 + 0.01 * odd))


if __name__ == "__main__":
    main(sys.argv[1])
