"""Where a node gets its URDF."""

from rclpy.node import Node
from std_msgs.msg import String

from cbf_safety_filter.nodes.common.topics import LATCHED_QOS
from cbf_safety_filter.nodes.common.waiting import wait_for


def find_urdf(node: Node, urdf: str, robot_description: str) -> str:
    """Return a path or XML text: the first parameter that is set, else wait for the topic."""
    if urdf or robot_description:
        return urdf or robot_description
    received: list[String] = []
    topic = node.create_subscription(String, "robot_description", received.append, LATCHED_QOS)
    wait_for(node, lambda: bool(received), f"a URDF on {topic.topic_name}, as `urdf` is not set")
    node.destroy_subscription(topic)
    return str(received[-1].data)
