"""The topic names and message types on which several nodes must agree."""

from typing import Any

from cbf_safety_filter.errors import ParameterError


def command_topic(command_interface: str) -> str:
    """Return the forward controller's topic, before remapping."""
    return f"forward_{command_interface}_controller/commands"


def heartbeat_topic(commands: str) -> str:
    """Return a name that follows the command topic's, so each watchdog finds its own filter."""
    return f"{commands}/heartbeat"


def joint_jog_type() -> Any:
    """Return the JointJog message type, which ROS from wheels lacks."""
    try:
        from control_msgs.msg import JointJog
    except ImportError:
        raise ParameterError("'nominal_type' JointJog needs the control_msgs package.") from None
    return JointJog
