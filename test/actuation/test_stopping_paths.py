"""The predicted stop, against the simulated plants."""

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, constant, first_joint

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.sim.loop import simulate


@pytest.mark.parametrize("plant", ["servo", "lag"])
def test_the_stopping_distance_is_what_the_arm_needs(plant):
    """Approaching a limit with no gentle phase, the arm brakes one stopping distance short."""
    rig = Rig(DEMO_ARM, plant, {"safety_factor": 1.0}, alpha=1000.0, self_collision=False)
    start, limit = np.zeros(6), rig.robot.upper[0]
    speed = first_joint(DEMO_ARM, rig.robot.velocity_limit[0])
    run = simulate(rig.safety, rig.plant(start, speed), constant(speed), 3.0)
    braking = np.flatnonzero(run.trace.command[:, 0] < speed[0] - 0.01)[0]
    needed = rig.safety.stopping_distance()[0]
    assert needed <= limit - run.trace.position[braking, 0] < 1.5 * needed
    assert limit - 0.02 < run.path[:, 0].max() <= limit


@pytest.mark.parametrize(("factor", "holds"), [(1.0, False), (3.0, True)])
def test_the_safety_factor_covers_a_slower_servo(factor, holds):
    rig = Rig(DEMO_ARM, "lag", {"safety_factor": factor}, alpha=50.0)
    slower = Rig(DEMO_ARM, "lag", {"time_constant": 0.24}).plant()
    run = simulate(rig.safety, slower, constant(first_joint(DEMO_ARM, 2.5)), 3.0)
    assert (run.path[:, 0].max() <= rig.robot.upper[0]) == holds


def test_point_masses_on_a_joints_axis_leave_the_paths_finite():
    link = """<link name="{0}"><inertial><origin xyz="0 0 0.3"/><mass value="1"/>
        <inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
        <collision><geometry><sphere radius="0.03"/></geometry></collision></link>
        <joint name="to_{0}" type="revolute"><parent link="{1}"/><child link="{0}"/>
        <axis xyz="{2}"/><limit lower="-1" upper="1" effort="50" velocity="2"/></joint>"""
    links = link.format("mast", "base", "0 0 1") + link.format("boom", "mast", "0 1 0")
    safety = SafetyFilter.from_urdf(f'<robot name="r"><link name="base"/>{links}</robot>')
    assert safety.step([0.0, 0.0], [0.0, 0.0], [0.05, 0.0], 0.0).status == "ok"


def test_a_path_that_is_not_finite_stops_the_arm():
    safety, swing = Rig(DEMO_ARM, "lag").safety, np.eye(6)[0]
    safety.step(DEMO_ARM.home, swing, swing, 0.0)
    result = safety.step(DEMO_ARM.home, np.full(6, 1e4), swing, 0.0)
    assert result.status == "invalid_state" and result.command[0] < 1.0
