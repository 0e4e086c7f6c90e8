"""The judge must see every contact, or the safety tests prove nothing."""

import numpy as np
import pinocchio as pin
import pytest

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Attachment, Obstacle, load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from testbed.robots import PANDA, UR5

SLIDER = """
<robot name="slider">
  <link name="base"><collision><geometry><box size="9 9 9"/></geometry></collision></link>
  <link name="ball"><collision><geometry><sphere radius="0.1"/></geometry></collision></link>
  <joint name="x" type="prismatic">
    <parent link="base"/><child link="ball"/><axis xyz="1 0 0"/>
    <limit lower="-2" upper="2" effort="1" velocity="1"/>
  </joint>
</robot>"""
AHEAD, TURNED = (1.0, 0.0, 0.0), (0.0, np.pi / 2, 0.0)
ORIGIN = np.zeros(1)


def slider_judge(obstacle, **attachments):
    robot = Robot.load(SLIDER, load_parameters({}))
    return ContactJudge(robot, {"it": obstacle}, attachments)


@pytest.mark.parametrize(
    ("obstacle", "expected"),
    [
        (Obstacle("sphere", AHEAD, radius=0.2), 0.7),
        (Obstacle("sphere", AHEAD, radius=1.0), -0.1),
        (Obstacle("box", AHEAD, TURNED, size=(1.0, 1.0, 0.4)), 0.7),
        (Obstacle("cylinder", AHEAD, TURNED, radius=0.1, length=0.6), 0.6),
        (Obstacle("capsule", AHEAD, TURNED, radius=0.1, length=0.6), 0.5),
        (Obstacle("plane", AHEAD, normal=(-3.0, 0.0, 0.0)), 0.9),
        (Obstacle("plane", AHEAD, normal=(1.0, 0.0, 0.0)), -1.1),
        (Obstacle("keep_in_box", AHEAD, TURNED, size=(4.0, 4.0, 2.6)), 0.2),
        (Obstacle("keep_in_box", AHEAD, size=(1.0, 1.0, 1.0)), -0.6),
        (Obstacle("sphere", AHEAD, radius=1.0, allowed_links=("ball",)), np.inf),
    ],
)
def test_each_obstacle_type_with_the_fixed_base_exempt(obstacle, expected):
    assert slider_judge(obstacle).clearance(ORIGIN) == pytest.approx(expected, abs=1e-5)


def test_an_attachment_counts():
    tool = Attachment("sphere", (0.3, 0.0, 0.0), radius=0.05, link="ball")
    judge = slider_judge(Obstacle("sphere", AHEAD, radius=0.2), tool=tool)
    assert judge.clearance(np.array([0.1])) == pytest.approx(0.35)


def test_a_moving_obstacle_hits_between_samples():
    judge = slider_judge(Obstacle("sphere", AHEAD, radius=0.01, velocity=(-2.0, 0.0, 0.0)))
    assert judge.clearance(ORIGIN, t=1.0) == pytest.approx(0.89)
    closest = judge.sweep(np.array([0.0, 1.0]), np.zeros((2, 1)))
    assert closest.clearance < 0.0
    assert closest.time == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("gap", [-1e-4, 1e-4])
def test_a_graze_is_told_from_a_miss_whatever_the_tolerance(gap):
    judge = slider_judge(Obstacle("sphere", (0.377, 0.101 + gap, 0.0), radius=0.001))
    closest = judge.sweep(np.array([0.0, 1.0]), np.array([[0.0], [1.0]]), tolerance=0.05)
    assert (closest.clearance > 0.0) == (gap > 0.0)
    assert judge.touches(np.array([0.0, 1.0]), np.array([[0.0], [1.0]])) == (gap < 0.0)


def test_a_thin_plate_is_crossed_between_samples():
    robot = UR5.robot()
    tip = tuple(robot.frame_position(UR5.home, UR5.tip))
    judge = ContactJudge(robot, {"plate": Obstacle("box", tip, size=(0.1, 0.001, 0.1))})
    path = UR5.home + np.outer([-0.7, 0.9], np.eye(6)[0])
    assert min(map(judge.clearance, path)) > 0.1
    assert judge.sweep(np.array([0.0, 0.01]), path).clearance <= 0.0


def test_a_finger_outside_the_state_opens_into_a_ball():
    robot = PANDA.robot()
    beside = robot.frame_position(PANDA.home, PANDA.tip) + np.array([0.0, 0.055, 0.0])
    judge = ContactJudge(robot, {"ball": Obstacle("sphere", tuple(beside), radius=0.01)})
    resting = np.array([0.0, 1.0]), np.array([PANDA.home] * 2)
    assert not judge.touches(*resting)
    judge.other_joints = lambda t: {PANDA.gripper: 0.04 * t}
    assert judge.is_clear(PANDA.home)
    assert judge.touches(*resting)


def test_a_bead_wholly_inside_a_mesh_is_contact():
    robot = UR5.robot()
    inside = tuple(robot.frame_position(UR5.home, "upper_arm_link"))
    judge = ContactJudge(robot, {"bead": Obstacle("sphere", inside, radius=0.002)})
    assert judge.clearance(UR5.home) < -0.01


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=lambda arm: arm.name)
def test_a_sweep_agrees_with_dense_sampling(arm):
    robot, rng = arm.robot(), np.random.default_rng(1)
    judge = ContactJudge(robot, {})
    for _ in range(5):
        centre = robot.frame_position(arm.home, arm.tip) + rng.uniform(-0.4, 0.4, 3)
        judge.set_obstacles({"box": Obstacle("box", tuple(centre), size=(0.1, 0.2, 0.002))})
        ends = arm.home + rng.uniform(-0.7, 0.7, (2, len(arm.home)))
        for sweep, at in ((judge.sweep, judge.clearance), (judge.self_sweep, judge.self_clearance)):
            swept = max(sweep(np.array([0.0, 1.0]), ends).clearance, 0.0)
            dense = max(min(map(at, np.linspace(*ends, 200))), 0.0)
            assert dense - 0.004 <= swept <= dense + 0.001


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=lambda arm: arm.name)
def test_self_clearance_agrees_with_pinocchios_own_model(arm):
    robot, rng = arm.robot(), np.random.default_rng(2)
    judge = ContactJudge(robot, {})
    model = pin.buildModelFromUrdf(arm.urdf)
    shapes = pin.buildGeomFromUrdf(model, arm.urdf, pin.COLLISION, package_dirs=arm.package_dirs)
    links = [model.frames[shape.parentFrame].name for shape in shapes.geometryObjects]
    for second in range(len(links)):
        for first in range(second):
            if frozenset((links[first], links[second])) in judge.self_pairs:
                shapes.addCollisionPair(pin.CollisionPair(first, second))
    data, found = model.createData(), shapes.createData()
    touching = 0
    for position in rng.uniform(robot.lower, robot.upper, (40, len(arm.home))):
        pin.computeDistances(model, data, shapes, found, robot.configuration(position))
        expected = max(min(result.min_distance for result in found.distanceResults), 0.0)
        assert max(judge.self_clearance(position), 0.0) == pytest.approx(expected, abs=1e-5)
        assert judge.is_self_clear(position, 0.01) == (expected > 0.01)
        touching += expected == 0.0
    assert 0 < touching < 40


def test_which_links_count_for_self_contact():
    every, listed = (ContactJudge(PANDA.robot(), {}, srdf=f).self_pairs for f in ("", PANDA.srdf))
    assert {"panda_link0", "panda_leftfinger"} in listed
    assert {"panda_link1", "panda_link3"} in every - listed
    assert {"panda_link1", "panda_link2"} not in every
    assert {"panda_link7", "panda_hand"} not in every
    assert {"panda_leftfinger", "panda_rightfinger"} not in every
