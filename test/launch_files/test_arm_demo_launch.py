"""arm_demo.launch.py, on sim_robot and on ros2_control's mock hardware."""

import itertools
import math
import unittest

import pytest

pytest.importorskip("launch_testing_ros", reason="launch comes only with a ROS installation")

import launch_testing
from support.launching import assert_clean_exit, include, on_private_network, require_packages
from support.ros import START_PATIENCE
from support.watched_arm import WatchedArm

require_packages("robot_state_publisher", "controller_manager")

GOAL = (0.48, 0.44, 0.26)


@pytest.mark.launch_test
@launch_testing.parametrize(
    "hardware, interface", [*itertools.product(["sim", "mock"], ["velocity", "position"])]
)
def generate_test_description(hardware, interface):
    return on_private_network(include("arm_demo", hardware=hardware, command_interface=interface))


class TestRunning(unittest.TestCase):
    def test_the_tool_gets_past_the_ball_and_back_without_contact(self, network):
        arm, probe = WatchedArm(network.probe), network.probe
        probe.wait_until(lambda: arm.states and math.dist(arm.tool, GOAL) < 0.01, START_PATIENCE)
        probe.wait_until(lambda: arm.tool[1] < -0.4, START_PATIENCE)
        assert 0.0 < arm.least_clearance() < 0.06


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_the_nodes_exit_cleanly(self, proc_info, network):
        assert_clean_exit(proc_info, network, "safety_filter", "watchdog", "cartesian_nominal")
