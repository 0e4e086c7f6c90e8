"""What the launch tests share."""

import shutil
import tempfile

import launch_testing.asserts
import pytest
from ament_index_python.packages import get_packages_with_prefixes
from launch.actions import IncludeLaunchDescription, SetEnvironmentVariable
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_testing.actions import ReadyToTest
from support.ros import Network

from cbf_safety_filter.resources import share_path
from launch import LaunchDescription


def require_packages(*names):
    for name in ("cbf_safety_filter", *names):
        if name not in get_packages_with_prefixes():
            pytest.skip(f"{name} is not in a sourced workspace", allow_module_level=True)


def include(name, **arguments):
    source = PythonLaunchDescriptionSource(str(share_path(f"launch/{name}.launch.py")))
    return IncludeLaunchDescription(source, launch_arguments=list(arguments.items()))


def on_private_network(*actions):
    """Return a test description, whose tests can ask for `network`."""
    network = Network(tempfile.mkdtemp())
    variables = [
        SetEnvironmentVariable(name, network.environment[name])
        for name in ("ROS_DOMAIN_ID", "ROS_LOG_DIR", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    ]
    return LaunchDescription([*variables, *actions, ReadyToTest()]), {"network": network}


def assert_clean_exit(proc_info, network, *executables):
    """For the post-shutdown test, which also gives the network up."""
    with network:
        shutil.rmtree(network.folder)
        for name in executables:
            launch_testing.asserts.assertExitCodes(proc_info, process=f"{name}-")
