"""Links that pass close to each other, or to their table, must not freeze a wrist or a shoulder."""

from functools import cache

import numpy as np
import pytest
from support.rig import Rig, by_name, constant
from support.urdfs import ball, one_link

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import IdealPlant
from testbed.robots import PANDA, UR5

SPEED = 1.5
FLOORS = {
    "plane": {"type": "plane", "position": [0, 0, 0], "normal": [0, 0, 1]},
    "table": {"type": "box", "position": [0, 0, -0.05], "size": [2.0, 2.0, 0.1]},
}


@cache
def rig_of(arm, floor=None):
    """The default margin, and no SRDF to leave the wrist's pairs out."""
    return Rig(arm, "lag", margin=0.02, obstacles={floor: FLOORS[floor]} if floor else {})


def free_travel(rig, start, direction, clear_by):
    """How far one joint can turn, up to a revolution, with the real shapes `clear_by` apart."""
    for travel in np.arange(0.0, 2 * np.pi, 0.03):
        position = start + travel * direction
        beyond = np.any(position < rig.robot.lower) or np.any(position > rig.robot.upper)
        if beyond or rig.judge.self_clearance(position) < 0.012:
            break
        if rig.judge.clearance(position) < clear_by:
            break
    return travel


def assert_sweeps_its_free_range(rig, start, joint, sign):
    direction = sign * np.eye(len(start))[joint]
    free = free_travel(rig, start, direction, clear_by=0.02)
    run, _ = rig.twins(constant(SPEED * direction), free / SPEED + 1.0, start)
    assert free > 1.0
    assert ((run.path - start) @ direction).max() > free - 0.2
    assert min(rig.self_clearance(run), rig.clearance(run)) > 0.0


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name)
@pytest.mark.parametrize("joint", [-3, -2, -1])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_wrist_joint_sweeps_its_free_range(arm, joint, sign):
    assert_sweeps_its_free_range(rig_of(arm), arm.home, joint, sign)


@pytest.mark.parametrize(
    ("arm", "joint", "push"), [(UR5, 3, [0, 0, 0, 1.5, 0, 0]), (PANDA, 5, [0, 0, 0, 0, 0, -1.5, 0])]
)
def test_a_wrist_that_can_hit_its_forearm_does_not(arm, joint, push):
    start = arm.home
    start[4] = 0.0
    rig = rig_of(arm)
    run, twin = rig.twins(constant(push), 2.2, start)
    assert rig.self_clearance(twin) <= 0.0 < rig.self_clearance(run)
    assert abs(run.path[-1, joint] - start[joint]) > 1.0


@pytest.mark.parametrize("floor", FLOORS)
@pytest.mark.parametrize("joint", [0, 1], ids=["pan", "lift"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_ur5_standing_on_a_floor_moves_its_shoulder(floor, joint, sign):
    upright = UR5.home * [1, 1, 0.2, 1, 1, 1]
    assert_sweeps_its_free_range(rig_of(UR5, floor), upright, joint, sign)


def test_a_lowered_margin_is_named_and_still_keeps_the_link_off_the_floor():
    rig = rig_of(UR5, "plane")
    (warning,) = rig.safety.warnings
    assert warning.startswith("upper_arm_link is close to 'plane' in every pose")
    folded_back = UR5.home * [1, 1, 1.5, 1, 1, 1]
    run, twin = rig.twins(constant([0, -3.0, 0, 0, 0, 0]), 1.5, folded_back)
    rig.assert_only_the_twin_touches(run, twin)
    assert rig.judge.sweep(twin.times, twin.path).link == "upper_arm_link"


def test_a_link_that_can_leave_the_margin_keeps_all_of_it():
    wall = {"type": "plane", "position": [0.56, 0, 0], "normal": [-1, 0, 0]}
    parameters = {"obstacles": {"wall": wall}, "servo": {"time_constant": 0.05}}
    safety = SafetyFilter.from_urdf(one_link(ball("0.5 0 0")), parameters)
    assert safety.warnings == []
    run = simulate(safety, IdealPlant(safety.robot, [-1.0]), constant([1.0]), 2.0)
    assert 0.02 <= 0.51 - 0.5 * np.cos(run.path[-1, 0]) < 0.03
    assert run.path[-1, 0] < 0.0


def test_a_link_sunk_in_a_table_is_warned_of_with_the_way_out():
    parameters = {"obstacles": {"table": FLOORS["table"]}, "servo": {"time_constant": 0.05}}
    (warning,) = SafetyFilter.from_urdf(one_link(ball("0.1 0 0.04")), parameters).warnings
    assert "'obstacles.table.allowed_links'" in warning
