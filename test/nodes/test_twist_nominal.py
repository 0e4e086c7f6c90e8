"""Twists into a filter process, in simulated time."""

import math

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import TwistStamped
from support.demo_arm import ARM, HOME, demo_robot
from support.ros import LOCKSTEP, Network

from cbf_safety_filter.model.tool import Tool
from cbf_safety_filter.sim.plants import LagPlant, PositionPlant
from testbed.dds.cell import Cell, values_of

TWISTS = ARM | LOCKSTEP | {"nominal_type": "TwistStamped", "tool_frame": "tool0"}
PLANTS = {"velocity": LagPlant, "position": PositionPlant}


def jog(cell, frame, speed, duration):
    message = TwistStamped()
    message.header.frame_id, message.twist.linear.z = frame, speed
    cell.nominal = lambda *_: message
    cell.run_in_lockstep(duration)


@pytest.mark.parametrize("interface", PLANTS)
def test_the_tool_follows_twists_in_any_frame_and_stops_for_a_bad_one(tmp_path, interface):
    start = HOME + np.array([0.0, 0.0, 0.0, 0.5, 0.0, 0.0])
    plant, tool = (
        PLANTS[interface](demo_robot(), start, time_constant=0.03),
        Tool(demo_robot(), "tool0"),
    )

    def velocity():
        return tool.at(plant.position).jacobian @ plant.velocity

    def is_ready():
        cell.clock_offset += 0.01
        cell.publish_at_simulated_time()
        cell.probe.spin(0.05)
        return cell.status == "nominal_silent"

    with Network(tmp_path) as network:
        process = network.start("safety_filter", TWISTS | {"command_interface": interface})
        cell = Cell(network.probe, plant, nominal_type=TwistStamped)
        cell.connect(process)
        cell.probe.wait_until(is_ready)
        cell.probe.spin(0.2)
        for frame, axis in (("", np.eye(3)[2]), ("tool0", tool.at(start).rotation[:, 2])):
            jog(cell, frame, 0.1, 0.5)
            assert velocity() == pytest.approx([*(0.1 * axis), 0, 0, 0], abs=0.01)
        for frame, speed, cause in (("nowhere", 0.1, "'nowhere'"), ("", math.nan, "not finite")):
            jog(cell, "", 0.1, 0.2)
            jog(cell, frame, speed, 0.5)
            cell.probe.wait_until(lambda: cell.status == "invalid_nominal")
            assert cause in values_of(cell.statuses[-1])["detail"]
            assert np.abs(velocity()).max() < 1e-3
