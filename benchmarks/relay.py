"""The least that an rclpy node can do in the filter's place: answer a state with the nominal."""

import contextlib

import rclpy
from rclpy.executors import ExternalShutdownException
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from cbf_safety_filter.nodes.common.topics import INPUT_QOS, OUTPUT_QOS


def main() -> None:
    """Relay until a signal comes."""
    rclpy.init()
    node = rclpy.create_node("relay")
    topic = "forward_velocity_controller/commands"
    output = node.create_publisher(Float64MultiArray, topic, OUTPUT_QOS)
    latest = Float64MultiArray(data=[0.0] * 6)

    def keep(nominal: Float64MultiArray) -> None:
        latest.data = nominal.data

    node.create_subscription(Float64MultiArray, "cmd_vel_joint", keep, INPUT_QOS)
    node.create_subscription(
        JointState, "joint_states", lambda _: output.publish(latest), INPUT_QOS
    )
    node.get_logger().info("Ready.")
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)


if __name__ == "__main__":
    main()
