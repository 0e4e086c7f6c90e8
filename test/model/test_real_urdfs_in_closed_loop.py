"""Each kind of joint and each way to divide a robot, behind the filter and without it."""

import dataclasses
from math import pi

import numpy as np
import pytest
from support.rig import Rig, constant, first_joint, sphere
from support.urdfs import ball, joint, link, shape, urdf

from testbed.robots import PANDA, ROBOTS, Arm, side_by_side

ROD = shape('<cylinder radius="0.03" length="0.4"/>', xyz="0.3 0 0", rpy=f"0 {pi / 2} 0")


def small_arm(joints, *parts):
    source = urdf('<link name="base"/>', *parts)
    return Arm("small", source, "", joints, "", (0.0,) * len(joints), (3.0,) * len(joints))


def at_angle(angle, distance=0.45):
    return [distance * np.cos(angle), distance * np.sin(angle), 0.0]


def wrapping(position, velocity):
    return (position + pi) % (2 * pi) - pi, velocity


@pytest.mark.parametrize("sensor", [None, wrapping], ids=["counting on", "wrapping"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_continuous_joint_stops_for_an_obstacle_just_past_pi(sign, sensor):
    arm = small_arm(["turn"], link("rod", ROD), joint("turn", "base", "rod", "continuous"))
    rig = Rig(arm, obstacles={"post": sphere(at_angle(sign * (pi + 0.4)), 0.05)})
    run, twin = rig.twins(constant([2.0 * sign]), 2.5, [2.0 * sign], sensor=sensor)
    rig.assert_only_the_twin_touches(run, twin)
    assert sign * run.path[-1, 0] > pi


@pytest.mark.parametrize("sensor", [None, wrapping], ids=["counting on", "wrapping"])
def test_a_kinovas_continuous_joints_turn_on_and_on_unhindered(sensor):
    names = [f"j2s6s200_joint_{number}" for number in range(1, 7)]
    source = str(ROBOTS / "kinova_description/robots/kinova.urdf")
    rig = Rig(Arm("kinova", source, "", names, "", (3.0, 2.9, 1.6, -3.0, 2.4, 9.0), (10.0,) * 6))
    wish = 0.5 * np.array([1, 0, 0, -1, 0, 1])
    run, _ = rig.twins(constant(wish), 2.0, velocity=wish, sensor=sensor)
    assert run.path[-1, 0] > pi and run.path[-1, 3] < -pi and run.path[-1, 5] > 3 * pi
    assert np.abs(run.trace.command - wish).max() <= 1e-9


def test_a_prismatic_joint_stops_at_a_wall_and_at_the_end_of_its_rail():
    arm = small_arm(
        ["rail", "turn"],
        link("cart", ball()),
        link("rod", ROD),
        joint("rail", "base", "cart", "prismatic", axis="1 0 0", span=(-0.5, 2.0)),
        joint("turn", "cart", "rod"),
    )
    wall = {"type": "box", "position": [1.2, 0, 0], "size": [0.005, 4, 1]}
    rig = Rig(arm, "lag", obstacles={"wall": wall})
    rig.assert_only_the_twin_touches(*rig.twins(constant([2.0, 0.0]), 1.0))
    run, twin = rig.twins(constant([-2.0, 0.0]), 1.5)
    assert twin.path[:, 0].min() < -0.5 < run.path[:, 0].min() < -0.47


def test_a_link_on_a_mimic_joint_is_protected_at_the_mimics_speed():
    arm = small_arm(
        ["lead"],
        link("gear", ball("0 0 1")),
        link("rod", ROD),
        joint("lead", "base", "gear"),
        joint("follow", "base", "rod", extra='<mimic joint="lead" multiplier="-3" offset="0.5"/>'),
    )
    rig = Rig(arm, obstacles={"post": sphere(at_angle(-1.0), 0.05)})
    run, twin = rig.twins(constant([2.0]), 2.0)
    rig.assert_only_the_twin_touches(run, twin)
    assert 3 * run.trace.command.max() == pytest.approx(2.0)  # the mimic's own speed limit


def test_a_massless_finger_outside_joints_is_protected_where_it_is():
    arm = small_arm(
        ["turn"],
        link("rod", ROD),
        link("finger", ball(radius=0.02), inertial=""),
        joint("turn", "base", "rod"),
        joint("open", "rod", "finger", "prismatic", xyz="0.5 0 0", span=(0, 0.2)),
    )
    rig = Rig(arm, obstacles={"lamp": sphere(np.add(at_angle(1.0, 0.5), [0, 0, 0.2]), 0.05)})
    closed, _ = rig.twins(constant([1.0]), 2.0)
    assert closed.path[-1, 0] > 1.8
    for robot in (rig.safety, rig.robot):
        robot.set_other_joints({"open": 0.2})
    rig.assert_only_the_twin_touches(*rig.twins(constant([1.0]), 2.0))


def test_one_arm_of_two_keeps_clear_of_the_other_where_that_stands():
    both = side_by_side(PANDA, 0.6)
    left = dataclasses.replace(both, joints=both.joints[:7], pose=PANDA.pose, gain=PANDA.gain)
    rig = Rig(left)
    leaning_over = dict(zip(both.joints[7:], PANDA.home + first_joint(PANDA, 1.2), strict=True))
    for robot in (rig.safety, rig.robot):
        robot.set_other_joints(leaning_over)
    run, twin = rig.twins(constant(first_joint(left, -1.5)), 1.5)
    assert rig.self_clearance(twin) <= 0.0 < rig.self_clearance(run)
    assert any("left_" in name and "right_" in name for name in run.trace.limiting)


def test_two_arms_in_one_filter_keep_clear_of_each_other():
    rig = Rig(side_by_side(PANDA, 0.6))
    towards = np.r_[first_joint(PANDA, -2.0), first_joint(PANDA, 2.0)]
    run, twin = rig.twins(constant(towards), 1.5)
    assert rig.self_clearance(twin) <= 0.0 < rig.self_clearance(run)
    assert run.path[-1, 0] < -0.5 and run.path[-1, 7] > 0.5


@pytest.mark.parametrize(
    "size",
    [
        {"type": "sphere", "radius": 0.05},
        {"type": "box", "size": [0.2, 0.04, 0.04]},
        {"type": "cylinder", "radius": 0.04, "length": 0.1},
        {"type": "capsule", "radius": 0.04, "length": 0.1},
    ],
    ids=lambda size: size["type"],
)
def test_a_heavy_attachment_is_kept_from_obstacles_that_the_bare_arm_would_miss(size):
    arm = small_arm(["turn"], link("rod", ROD), joint("turn", "base", "rod"))
    tool = {**size, "link": "rod", "position": [0.7, 0, 0], "mass": 2.0}
    rig = Rig(arm, attachments={"tool": tool}, obstacles={"post": sphere(at_angle(1.5, 0.7), 0.05)})
    run, twin = rig.twins(constant([2.0]), 3.0)
    rig.assert_only_the_twin_touches(run, twin)
    assert run.trace.limiting[-1] == "tool / post"


def test_a_long_tool_is_kept_from_the_arm_that_holds_it():
    tool = {"type": "capsule", "radius": 0.02, "length": 0.4, "position": [0, 0, 0.3]}
    rig = Rig(PANDA, attachments={"tool": {**tool, "link": "panda_hand"}})
    run, twin = rig.twins(constant(-np.eye(7)[5]), 0.9)
    assert rig.self_clearance(twin) <= 0.0 < rig.self_clearance(run)
    assert any("tool" in name for name in run.trace.limiting)
