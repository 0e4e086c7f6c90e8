"""The demo arm, sent back and forth through an obstacle's place, behind the filter."""

from ament_index_python.packages import get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.conditions import IfCondition, UnlessCondition
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration, PythonExpression
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from cbf_safety_filter.resources import share_path
from launch import LaunchDescription

PACKAGE = "cbf_safety_filter"


def generate_launch_description() -> LaunchDescription:
    """Start the robot, the filter and the nominal. All but the first read `robot_description`."""
    parameters = str(share_path("config/arm.yaml"))
    description = ParameterValue(share_path("urdf/arm.urdf").read_text(), value_type=str)
    on_mock = PythonExpression(["'", LaunchConfiguration("hardware"), "' == 'mock'"])
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "hardware",
                default_value="mock",
                choices=["mock", "sim"],
                description="ros2_control's mock hardware, or sim_robot with rigid-body dynamics.",
            ),
            DeclareLaunchArgument(
                "nominal",
                default_value="true",
                description="Drive the arm. Without it, send commands or trajectories yourself.",
            ),
            Node(
                package="robot_state_publisher",
                executable="robot_state_publisher",
                parameters=[{"robot_description": description}],
            ),
            GroupAction(_mock_hardware(), condition=IfCondition(on_mock)),
            Node(
                package=PACKAGE,
                executable="sim_robot",
                parameters=[parameters],
                output="screen",
                condition=UnlessCondition(on_mock),
            ),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(str(share_path("launch/safety_filter.launch.py"))),
                launch_arguments=[("params_file", parameters)],
            ),
            Node(
                package=PACKAGE,
                executable="cartesian_nominal",
                parameters=[parameters, str(share_path("config/arm_path.yaml")), {"repeat": True}],
                output="screen",
                condition=IfCondition(LaunchConfiguration("nominal")),
            ),
        ]
    )


def _mock_hardware() -> list[Node]:
    controllers = str(share_path("config/arm_controllers.yaml"))
    # The first type writes zeros when it is deactivated. Lyrical has only the second.
    controller_type = (
        "velocity_controllers/JointGroupVelocityController"
        if "velocity_controllers" in get_packages_with_prefixes()
        else "forward_command_controller/ForwardCommandController"
    )
    return [
        Node(
            package="controller_manager",
            executable="ros2_control_node",
            parameters=[controllers, {"forward_velocity_controller.type": controller_type}],
            remappings=[("~/robot_description", "robot_description")],  # for Humble
            output="screen",
        ),
        Node(
            package="controller_manager",
            executable="spawner",
            arguments=[
                *("joint_state_broadcaster", "forward_velocity_controller"),
                *("--param-file", controllers),
            ],
        ),
    ]
