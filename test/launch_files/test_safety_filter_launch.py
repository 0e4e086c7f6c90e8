"""safety_filter.launch.py, included in front of a controller with other topics."""

import os
import signal
import unittest

import pytest

pytest.importorskip("launch_testing_ros", reason="launch comes only with a ROS installation")

import launch_testing
from diagnostic_msgs.msg import DiagnosticStatus
from launch_ros.actions import Node
from std_msgs.msg import Float64MultiArray
from support.demo_arm import ARM
from support.following import trajectory
from support.launching import assert_clean_exit, include, on_private_network, require_packages
from support.ros import START_PATIENCE
from support.watched_arm import ARM_FILE, WatchedArm
from trajectory_msgs.msg import JointTrajectory

require_packages()


@pytest.mark.launch_test
def generate_test_description():
    robot = Node(
        package="cbf_safety_filter",
        executable="sim_robot",
        parameters=[str(ARM_FILE), {"urdf": ARM["urdf"]}],
        remappings=[
            ("joint_states", "/driver/states"),
            ("forward_velocity_controller/commands", "/driver/arm/commands"),
        ],
    )
    filter_launch = include(
        "safety_filter",
        params_file=str(ARM_FILE),
        urdf=ARM["urdf"],
        namespace="left",
        joint_states_topic="/driver/states",
        nominal_topic="wish",
        command_topic="/driver/arm/commands",
        use_sim_time="false",
        trajectory_follower="true",
    )
    return on_private_network(robot, filter_launch)


class TestRunning(unittest.TestCase):
    def test_a_trajectory_moves_the_arm_until_the_filter_is_killed(self, network, proc_info):
        probe = network.probe
        arm = WatchedArm(probe, "/driver/states")
        wishes = probe.listen(Float64MultiArray, "/left/wish")
        statuses = probe.listen(DiagnosticStatus, "/left/safety_filter/status")
        topic = probe.publisher(JointTrajectory, "/left/trajectory_follower/joint_trajectory")
        probe.wait_until(lambda: statuses and arm.states, START_PATIENCE)
        message = trajectory((20.0, [6.0]), names=["joint_6"])
        probe.every(1.0, lambda: wishes or topic.publish(message))
        probe.wait_until(lambda: wishes and arm.speed > 0.1)

        (node,) = (p for p in proc_info.processes() if p.name.startswith("safety_filter-"))
        os.kill(node.process_details["pid"], signal.SIGKILL)
        probe.wait_until(lambda: arm.speed < 1e-3)  # only the watchdog can have stopped it


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_the_other_nodes_exit_cleanly(self, proc_info, network):
        assert_clean_exit(proc_info, network, "watchdog", "trajectory_follower")
