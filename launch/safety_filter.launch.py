"""The safety filter and its watchdog, to include in a robot's own launch file."""

from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from cbf_safety_filter.resources import share_path
from launch import LaunchContext, LaunchDescription

PACKAGE = "cbf_safety_filter"
FLAG = ["true", "false", "True", "False"]
FILTERS = ["safety_filter", "cart_pole_filter"]


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments. An empty one leaves the choice to the parameter file or the node."""
    return LaunchDescription(
        [
            DeclareLaunchArgument("params_file", description="The filter's parameter file."),
            _argument("urdf", "", "A URDF or xacro file. Default: the robot_description topic."),
            _argument("namespace", "", "The namespace of the nodes and their relative topics."),
            _argument("joint_states_topic", "joint_states", "Where the robot's states come from."),
            _argument("nominal_topic", "", "The filter's input. Default: cmd_vel_joint."),
            _argument("command_topic", "", "The controller's command topic."),
            _argument("use_sim_time", "", "Follow /clock.", ["", *FLAG]),
            _argument("filter_executable", "safety_filter", "Which filter.", FILTERS),
            _argument("watchdog", "true", "Stop the robot if the filter falls silent.", FLAG),
            _argument("trajectory_follower", "false", "Execute joint trajectories.", FLAG),
            _argument("rviz", "false", "Show the robot, obstacles and fitted shapes.", FLAG),
            _argument("rviz_frame", "base_link", "RViz's fixed frame: the URDF's root link."),
            OpaqueFunction(function=_nodes),
        ]
    )


def _argument(
    name: str, default: str, description: str, choices: list[str] | None = None
) -> DeclareLaunchArgument:
    return DeclareLaunchArgument(
        name, default_value=default, description=description, choices=choices
    )


def _nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    executable = given["filter_executable"]
    # Which of each pair a node uses depends on `command_interface` in the parameter file.
    topics = {
        "joint_states": given["joint_states_topic"],
        "cmd_vel_joint": given["nominal_topic"],
        "cmd_force": given["nominal_topic"],
        "forward_velocity_controller/commands": given["command_topic"],
        "forward_effort_controller/commands": given["command_topic"],
    }
    remappings = [(name, topic) for name, topic in topics.items() if topic]
    overrides: dict[str, Any] = {}
    if given["urdf"]:
        overrides["urdf"] = ParameterValue(given["urdf"], value_type=str)
    if given["use_sim_time"]:
        overrides["use_sim_time"] = given["use_sim_time"].lower() == "true"

    optional = [name for name in ("watchdog", "trajectory_follower") if _is_true(given[name])]
    nodes = [
        Node(
            package=PACKAGE,
            executable=name,
            namespace=given["namespace"] or None,
            # Not through `parameters`, where launch would skip a missing file with only a warning.
            ros_arguments=["--params-file", given["params_file"]],
            parameters=[overrides] if overrides else None,
            remappings=remappings,
            output="screen",
        )
        for name in (executable, *optional)
    ]
    if _is_true(given["rviz"]):
        layout = str(share_path("config/safety_filter.rviz"))
        nodes.append(
            Node(
                package="rviz2",
                executable="rviz2",
                namespace=given["namespace"] or None,
                arguments=["-d", layout, "-f", given["rviz_frame"]],
                parameters=[{"use_sim_time": overrides.get("use_sim_time", False)}],
                remappings=[("safety_filter/markers", f"{executable}/markers")],
            )
        )
    return nodes


def _is_true(word: str) -> bool:
    return word.lower() == "true"
