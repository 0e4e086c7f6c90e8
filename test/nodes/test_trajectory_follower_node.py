"""JointTrajectory messages, executed through the filter over DDS."""

import math

import numpy as np
import pytest

pytest.importorskip("rclpy")

from std_srvs.srv import Trigger
from support.demo_arm import ARM, HOME
from support.following import BEYOND_THE_BALL, Following, trajectory
from support.ros import Network


@pytest.fixture(scope="module")
def shared_cell(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("following")) as network:
        yield Following(network)


@pytest.fixture
def cell(shared_cell):
    shared_cell.go_home()
    return shared_cell


def test_joints_are_matched_by_name_and_the_others_held(cell):
    cell.start(trajectory((0.5, [0.2, -0.9]), (1.0, [0.5, -1.1]), names=["joint_6", "joint_1"]))
    cell.wait_for("succeeded")
    cell.probe.wait_until(lambda: cell.arm.speed < 0.01)
    assert cell.arm.position == pytest.approx([-1.1, *HOME[1:5], 0.5], abs=0.01)


def test_the_clock_waits_while_the_filter_holds_the_arm(cell):
    cell.probe.call(Trigger, "safety_filter/stop")
    cell.start(trajectory((1.0, [-1.5, 0.0]), (2.0, [-1.5, 1.0]), names=["joint_1", "joint_6"]))
    held = cell.wait_for("blocked")
    cell.probe.call(Trigger, "safety_filter/resume")
    assert float(held["time"]) < 0.5 and float(held["pace"]) < 0.05
    cell.wait_for("succeeded")
    first, last = cell.arm.path()[:, [0, 5]].T
    assert np.minimum(np.abs(last), np.abs(first + 1.5)).max() < 0.15, "it cut the corner"


def test_a_path_through_an_obstacle_is_blocked_and_then_given_up(cell):
    cell.start(trajectory((2.0, BEYOND_THE_BALL)))
    assert "No progress since" in cell.wait_for("blocked")["detail"]
    cell.wait_for("blocked_too_long")
    assert 0.0 < cell.arm.least_clearance() < 0.06


def test_a_goal_inside_a_margin_succeeds_as_near_as_is_allowed(cell):
    cell.start(trajectory((2.0, BEYOND_THE_BALL)))
    cell.wait_for("blocked")
    goal = cell.arm.position + 0.02 * np.eye(6)[0]
    cell.start(trajectory((0.5, goal)))
    assert cell.wait_for("succeeded")["detail"].endswith(" / ball allows.")
    assert cell.arm.least_clearance() > 0.0


def test_an_empty_trajectory_stops_the_arm(cell):
    cell.start(trajectory((8.0, [5.0]), names=["joint_6"]))
    cell.probe.wait_until(lambda: cell.arm.speed > 0.2)
    cell.send(trajectory())
    cell.wait_for("canceled")
    cell.probe.wait_until(lambda: cell.arm.speed < 0.01)
    assert cell.arm.position[5] < 4.0


def test_a_bad_trajectory_is_named_and_the_running_one_goes_on(cell):
    expired = trajectory((1.0, HOME))
    expired.header.stamp.sec = 1
    cell.start(trajectory((2.0, [0.5]), names=["joint_6"]))
    for message, cause in [
        (trajectory((1.0, [0.0]), names=["joint6"]), "Did you mean 'joint_6'?"),
        (trajectory((1.0, [math.nan] * 6)), "finite"),
        (expired, "By its stamp"),
    ]:
        cell.send(message)
        cell.probe.wait_until(lambda cause=cause: cause in cell.follower.output)
    cell.wait_for("rejected")
    cell.probe.wait_until(lambda: abs(cell.arm.position[5] - 0.5) < 0.01)


def test_unfiltered_that_path_touches_and_losing_the_robot_ends_a_trajectory(tmp_path):
    with Network(tmp_path) as network:
        cell = Following(network, filtered=False)
        cell.start(trajectory((2.0, BEYOND_THE_BALL)))
        cell.probe.wait_until(lambda: abs(cell.arm.position - BEYOND_THE_BALL).max() < 0.05)
        assert cell.arm.least_clearance() < 0.0

        cell.start(trajectory((60.0, HOME)))
        cell.robot.end()
        assert "No new state" in cell.wait_for("state_lost")["detail"]


def test_an_array_of_velocities_needs_joints(tmp_path):
    with Network(tmp_path) as network:
        node = network.start("trajectory_follower", {"urdf": ARM["urdf"]})
        assert node.wait() == 1 and "'joints' is needed" in node.output
