"""The demo arm, sent back and forth through an obstacle's place, behind the filter."""

import os

from ament_index_python.packages import get_package_prefix, get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.conditions import IfCondition
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from cbf_safety_filter.resources import share_path
from launch import Action, LaunchContext, LaunchDescription

PACKAGE = "cbf_safety_filter"
PARAMETERS = {"velocity": "config/arm.yaml", "position": "config/arm_position.yaml"}


def generate_launch_description() -> LaunchDescription:
    """Start the robot, the filter and the nominal, which read `robot_description`."""
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "hardware",
                default_value="mock",
                choices=["mock", "sim"],
                description="ros2_control's mock hardware, or sim_robot with a servo's dynamics.",
            ),
            DeclareLaunchArgument(
                "command_interface",
                default_value="velocity",
                choices=list(PARAMETERS),
                description="What the arm's controller takes.",
            ),
            DeclareLaunchArgument(
                "nominal",
                default_value="true",
                choices=["true", "false", "True", "False", "1", "0"],
                description="Drive the arm. Without it, send commands or trajectories yourself.",
            ),
            OpaqueFunction(function=_actions),
        ]
    )


def _actions(context: LaunchContext) -> list[Action]:
    """The filter's launch file comes first, so that its checks precede every process."""
    given = context.launch_configurations
    parameters = str(share_path(PARAMETERS[given["command_interface"]]))
    description = ParameterValue(share_path("urdf/arm.urdf").read_text(), value_type=str)
    get_package_prefix("robot_state_publisher")  # raises if it is not installed
    robot = (
        _mock_hardware(given["command_interface"])
        if given["hardware"] == "mock"
        else [
            Node(package=PACKAGE, executable="sim_robot", parameters=[parameters], output="screen")
        ]
    )
    return [
        IncludeLaunchDescription(
            PythonLaunchDescriptionSource(str(share_path("launch/safety_filter.launch.py"))),
            launch_arguments=[("params_file", parameters)],
        ),
        Node(
            package="robot_state_publisher",
            executable="robot_state_publisher",
            parameters=[{"robot_description": description}],
        ),
        *robot,
        Node(
            package=PACKAGE,
            executable="cartesian_nominal",
            parameters=[parameters, str(share_path("config/arm_path.yaml")), {"repeat": True}],
            output="screen",
            condition=IfCondition(LaunchConfiguration("nominal")),
        ),
    ]


def _mock_hardware(interface: str) -> list[Node]:
    get_package_prefix("controller_manager")
    controllers = str(share_path("config/arm_controllers.yaml"))
    is_humble = os.environ.get("ROS_DISTRO") == "humble"
    name = f"forward_{interface}_controller"
    # The first type writes zeros when it is deactivated. Lyrical has only the second.
    controller_type = (
        "velocity_controllers/JointGroupVelocityController"
        if interface == "velocity" and "velocity_controllers" in get_packages_with_prefixes()
        else "forward_command_controller/ForwardCommandController"
    )
    return [
        Node(
            package="controller_manager",
            executable="ros2_control_node",
            parameters=[controllers, {f"{name}.type": controller_type}],
            remappings=[("~/robot_description", "robot_description")] if is_humble else [],
            output="screen",
        ),
        Node(
            package="controller_manager",
            executable="spawner",
            arguments=["joint_state_broadcaster", name, "--param-file", controllers],
        ),
    ]
