"""The paper's cart-pole on sim_robot, making moves that would topple it without the filter."""

from ament_index_python.packages import get_package_prefix
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node, SetParametersFromFile
from launch_ros.parameter_descriptions import ParameterValue

from cbf_safety_filter.resources import share_path
from launch import LaunchDescription

PACKAGE = "cbf_safety_filter"


def generate_launch_description() -> LaunchDescription:
    """Start the robot, the filter and the nominal, which all read `robot_description`."""
    parameters = str(share_path("config/cart_pole.yaml"))
    description = ParameterValue(share_path("urdf/cart_pole.urdf").read_text(), value_type=str)
    get_package_prefix("robot_state_publisher")  # fails before any process is started
    return LaunchDescription(
        [
            # A pole cannot be balanced by processes that a busy machine holds up.
            SetParametersFromFile(str(share_path("config/lockstep.yaml"))),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(str(share_path("launch/safety_filter.launch.py"))),
                launch_arguments=[
                    ("params_file", parameters),
                    ("filter_executable", "cart_pole_filter"),
                    ("rviz_frame", "rail"),
                ],
            ),
            Node(
                package="robot_state_publisher",
                executable="robot_state_publisher",
                parameters=[{"robot_description": description}],
            ),
            *(
                Node(package=PACKAGE, executable=name, parameters=[parameters], output="screen")
                for name in ("sim_robot", "cart_pole_nominal")
            ),
        ]
    )
