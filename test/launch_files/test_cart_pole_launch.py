"""cart_pole.launch.py."""

import math
import unittest

import pytest

pytest.importorskip("launch_testing_ros", reason="launch comes only with a ROS installation")

import launch_testing
from sensor_msgs.msg import JointState
from support.launching import assert_clean_exit, include, on_private_network, require_packages
from support.ros import START_PATIENCE

require_packages("robot_state_publisher")


@pytest.mark.launch_test
def generate_test_description():
    return on_private_network(include("cart_pole"))


class TestRunning(unittest.TestCase):
    def test_the_cart_goes_out_and_back_and_the_pole_stays_up(self, network):
        states = network.probe.listen(JointState, "joint_states")  # pole, slider
        network.probe.wait_until(lambda: states and states[-1].position[1] > 2.8, START_PATIENCE)
        network.probe.wait_until(lambda: states[-1].position[1] < 0.2)
        assert 20.0 < max(math.degrees(abs(each.position[0] - math.pi)) for each in states) < 30.0


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_the_nodes_exit_cleanly(self, proc_info, network):
        assert_clean_exit(proc_info, network, "cart_pole_filter", "watchdog", "sim_robot")
