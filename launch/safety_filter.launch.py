"""The safety filter and its watchdog, to include in a robot's own launch file."""

from pathlib import Path
from typing import Any

from ament_index_python.packages import get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, OpaqueFunction, RegisterEventHandler
from launch.event_handlers import OnProcessExit, OnProcessIO
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from cbf_safety_filter import SafetyFilterError, dependencies
from cbf_safety_filter.resources import share_path
from launch import Action, LaunchContext, LaunchDescription

PACKAGE = "cbf_safety_filter"
FLAG = ["true", "false", "True", "False"]
FILTERS = ["safety_filter", "cart_pole_filter"]
# Which of each a node uses depends on the parameter file.
NOMINAL_TOPICS = ["cmd_vel_joint", "cmd_pos_joint", "cmd_force"]
COMMAND_TOPICS = [
    f"forward_{kind}_controller/commands" for kind in ("velocity", "position", "effort")
]


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments. An empty one leaves the choice to the parameter file or the node."""
    return LaunchDescription(
        [
            DeclareLaunchArgument("params_file", description="The filter's parameter file."),
            _argument("urdf", "", "A URDF or xacro file. Default: the robot_description topic."),
            _argument("xacro_args", "", "For a xacro file, as in 'ur_type:=ur5e name:=ur'."),
            _argument("namespace", "", "The namespace of the nodes and their relative topics."),
            _argument("joint_states_topic", "joint_states", "Where the robot's states come from."),
            _argument("nominal_topic", "", "The filter's input. Default: by command_interface."),
            _argument("command_topic", "", "The controller's command topic."),
            _argument("use_sim_time", "", "Follow /clock.", ["", *FLAG]),
            _argument("filter_executable", "safety_filter", "Which filter.", FILTERS),
            _argument("watchdog", "true", "Stop the robot if the filter falls silent.", FLAG),
            _argument("trajectory_follower", "false", "Execute joint trajectories.", FLAG),
            _argument("rviz", "false", "Show the robot, obstacles and fitted shapes.", FLAG),
            _argument("rviz_frame", "base_link", "RViz's fixed frame: the URDF's root link."),
            OpaqueFunction(function=_actions),
        ]
    )


def _argument(
    name: str, default: str, description: str, choices: list[str] | None = None
) -> DeclareLaunchArgument:
    return DeclareLaunchArgument(
        name, default_value=default, description=description, choices=choices
    )


def _actions(context: LaunchContext) -> list[Action]:
    """Check everything first: launch does not end a process that is starting when it fails."""
    given = context.launch_configurations
    dependencies.require()
    if _is_true(given["rviz"]) and "rviz2" not in get_packages_with_prefixes():
        raise SafetyFilterError("rviz:=true needs the package rviz2, which is not installed.")
    parameter_file = _file("params_file", given["params_file"])
    overrides = _overrides(given)
    topics = {
        "joint_states": given["joint_states_topic"],
        **dict.fromkeys(NOMINAL_TOPICS, given["nominal_topic"]),
        **dict.fromkeys(COMMAND_TOPICS, given["command_topic"]),
    }
    executable = given["filter_executable"]
    optional = [name for name in ("watchdog", "trajectory_follower") if _is_true(given[name])]
    nodes = [
        Node(
            package=PACKAGE,
            executable=name,
            namespace=given["namespace"] or None,
            # Not through `parameters`: launch's reader refuses forms that the nodes accept.
            ros_arguments=["--params-file", parameter_file],
            parameters=[overrides] if overrides else None,
            remappings=[(name, topic) for name, topic in topics.items() if topic],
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
    return [*_fail_if_refused(nodes[0]), *nodes]


def _overrides(given: dict[str, str]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    if urdf := given["urdf"]:
        # Launch writes these to a temporary file, beside which a relative path would be sought.
        is_path = "://" not in urdf and not urdf.lstrip().startswith("<")
        overrides["urdf"] = ParameterValue(_file("urdf", urdf) if is_path else urdf, value_type=str)
    if given["xacro_args"]:
        overrides["xacro_args"] = ParameterValue(given["xacro_args"], value_type=str)
    if given["use_sim_time"]:
        overrides["use_sim_time"] = _is_true(given["use_sim_time"])
    return overrides


def _fail_if_refused(node: Node) -> list[Action]:
    """Fail the launch if the filter refuses its set-up.

    Not if it dies later: the watchdog must then stay, and hold the arm.
    """
    output = bytearray(b"\n")

    def read(event: Any) -> None:
        if b"Ready:" not in output:
            output.extend(event.text)

    def judge(event: Any, context: LaunchContext) -> None:
        is_refused = b"\nerror: " in output and b"Ready:" not in output
        if event.returncode == 1 and is_refused and not context.is_shutdown:
            raise SafetyFilterError(output.rpartition(b"\nerror: ")[2].decode().strip())

    return [
        RegisterEventHandler(OnProcessIO(target_action=node, on_stdout=read, on_stderr=read)),
        RegisterEventHandler(OnProcessExit(target_action=node, on_exit=judge)),
    ]


def _file(argument: str, name: str) -> str:
    path = Path(name).expanduser().absolute()
    if not path.is_file():
        raise SafetyFilterError(f"{argument}:={name}: there is no file '{path}'.")
    return str(path)


def _is_true(word: str) -> bool:
    return word.lower() == "true"
