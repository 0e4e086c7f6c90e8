"""The topic names, message types and QoS on which several nodes must agree."""

from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from cbf_safety_filter.errors import ParameterError

OUTPUT_QOS = QoSProfile(depth=1, reliability=ReliabilityPolicy.RELIABLE)
"""For publishers: readers of either reliability match it."""
INPUT_QOS = QoSProfile(depth=16, reliability=ReliabilityPolicy.BEST_EFFORT)
"""For subscriptions: every writer matches it, and several can share the topic."""
LATCHED_QOS = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
"""For `robot_description`."""

_NOMINAL_TOPICS = {"velocity": "cmd_vel_joint", "position": "cmd_pos_joint", "effort": "cmd_force"}


def nominal_topic(command_interface: str) -> str:
    """Return the filter's input topic, before remapping."""
    return _NOMINAL_TOPICS[command_interface]


def command_topic(command_interface: str) -> str:
    """Return the forward controller's topic, before remapping."""
    return f"forward_{command_interface}_controller/commands"


def heartbeat_topic(commands: str) -> str:
    """Return a name that follows the command topic's, so each watchdog finds its own filter."""
    return f"{commands}/heartbeat"


def ramp_topic(commands: str) -> str:
    """Return where the filter leaves its watchdog the ramp that would stop the arm."""
    return f"{commands}/last_ramp"


def joint_jog_type() -> Any:
    """Return the JointJog message type, which ROS from wheels lacks."""
    try:
        from control_msgs.msg import JointJog
    except ImportError:
        raise ParameterError("'nominal_type' JointJog needs the control_msgs package.") from None
    return JointJog
