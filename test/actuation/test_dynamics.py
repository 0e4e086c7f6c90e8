"""The kernels' rigid-body dynamics, against Pinocchio's."""

import numpy as np
import pytest
from support.rig import by_name

from cbf_safety_filter.actuation import dynamics
from testbed.robots import PANDA, RAIL, SO101, side_by_side


@pytest.mark.parametrize("arm", [PANDA, RAIL, side_by_side(SO101, 0.5)], ids=by_name)
def test_inertia_coriolis_and_gravity_are_pinocchios(arm):
    load = {"type": "box", "size": [0.1, 0.2, 0.3], "rpy": [1, 2, 3], "link": arm.tip, "mass": 2.0}
    joints = [*arm.joints, arm.gripper] if arm.gripper else arm.joints  # a Panda's has a mimic
    robot = arm.robot(joints=joints, attachments={"load": load}, servo={"rotor_inertia": 0.1})
    kernels = dynamics.new_dynamics(robot)
    dynamics.read_masses(robot, kernels)
    for position, velocity in np.random.default_rng(0).normal(size=(10, 2, len(joints))):
        dynamics.place(position, kernels)
        dynamics.weigh(kernels)
        dynamics.inverse_dynamics(velocity, kernels)
        assert kernels.inertia == pytest.approx(robot.inertia(position), abs=1e-10)
        assert kernels.momentum == pytest.approx(robot.inertia(position) @ velocity, abs=1e-10)
        assert kernels.coriolis == pytest.approx(robot.coriolis(position, velocity), abs=1e-10)
        assert kernels.gravity == pytest.approx(robot.gravity(position), abs=1e-10)
