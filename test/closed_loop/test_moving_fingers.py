"""A gripper outside `joints` moves by itself, and the arm keeps its fingers clear."""

import numpy as np
import pinocchio as pin
import pytest
from support.rig import Rig, constant

from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from testbed.campaign.points import sampled_points
from testbed.robots import PANDA, SO101

FINGERS = ["panda_leftfinger", "panda_rightfinger"]
BALL = {"type": "sphere", "radius": 0.012}
ROD = {"type": "cylinder", "radius": 0.002, "length": 0.3, "rpy": [0.0, np.pi / 2, 0.0]}
PLATE = {"type": "box", "size": [0.2, 0.004, 0.06]}


def closing(t):
    return {PANDA.gripper: max(0.04 - 0.05 * t, 0.0)}


def opening(t):
    return {PANDA.gripper: min(0.05 * t, 0.04)}


def beside(arm, frame, shape, offset):
    robot = arm.robot()
    pin.framesForwardKinematics(robot.model, robot.data, robot.configuration(arm.home))
    centre = robot.data.oMf[robot.frame_id(frame)].act(np.array(offset, float))
    return shape | {"position": centre.tolist()}


def at_hand(shape, *offset):
    return beside(PANDA, "panda_hand", shape, offset)


def assert_keeps_clear(arm, shapes, fingers, push=0.0, as_points=False):
    """The twin is the arm at rest. `push` is the speed at which the nominal lowers the tool."""
    rig = Rig(arm, "lag")
    obstacles = load_parameters({"obstacles": dict(zip("ab", shapes, strict=False))}).obstacles
    if as_points:
        points = sampled_points(list(obstacles.values()), np.random.default_rng(0))
        rig.safety.set_points("scan", points)
    else:
        for name, obstacle in obstacles.items():
            rig.safety.set_obstacle(name, obstacle)
    nominal = rig.tip_mover(lambda tip, t: np.array([0.0, 0.0, -push]))
    trace = simulate(rig.safety, rig.plant(), nominal, 2.0, other_joints=fingers).trace
    judge, gaps = ContactJudge(rig.robot, obstacles), []
    for t, position in zip(trace.time, trace.position, strict=True):
        rig.robot.set_other_joints(fingers(t))
        gaps.append((judge.clearance(position), judge.clearance(arm.home)))
    filtered, twin = np.transpose(gaps)
    assert twin[0] > 0.01 > 0.0 > twin.min()
    assert filtered.min() > 0.0
    return trace, filtered


def test_the_arm_makes_room_for_a_gripper_that_opens():
    ball = at_hand(BALL | {"radius": 0.02}, 0.0, 0.06, 0.125)
    trace, gaps = assert_keeps_clear(PANDA, [ball], opening)
    assert gaps.min() > 0.01
    assert not trace.command[-20:].round(6).any()


@pytest.mark.parametrize("as_points", [False, True], ids=["solid", "points"])
@pytest.mark.parametrize("push", [0.0, 0.05])
@pytest.mark.parametrize(
    ("shape", "depth"), [(BALL, 0.1), (ROD, 0.103), (PLATE, 0.12)], ids=["ball", "rod", "plate"]
)
def test_fingers_that_close_on_an_obstacle_are_drawn_back(shape, depth, push, as_points):
    between = at_hand(shape, 0.0, 0.003, depth)
    trace, gaps = assert_keeps_clear(PANDA, [between], closing, push, as_points)
    assert gaps.min() > 0.005
    assert "infeasible" in trace.status


@pytest.mark.parametrize("speed", np.linspace(0.03, 0.06, 7))
def test_flat_fingers_do_not_wedge_the_arm_on_a_rod(speed):
    """Each finger's rows all but oppose the other's, and the servo tilts them on the way out."""
    rod = at_hand(ROD, 0.0, 0.003, 0.103)
    _, gaps = assert_keeps_clear(
        PANDA, [rod], lambda t: {PANDA.gripper: max(0.04 - speed * t, 0.0)}, push=0.05
    )
    assert gaps.min() > 0.005


def test_fingers_that_open_in_a_slot_are_drawn_out():
    walls = [at_hand(PLATE, 0.0, side, 0.12) for side in (-0.05, 0.05)]
    _, gaps = assert_keeps_clear(PANDA, walls, opening)
    assert gaps.min() > 0.005


def test_a_jaw_that_closes_against_a_fixed_one_is_drawn_back():
    """These jaws are no flat pads, and the way out takes over half of the margin."""
    ball = beside(SO101, SO101.tip, BALL | {"radius": 0.006}, [-0.022, 0.0, -0.015])
    assert_keeps_clear(SO101, [ball], lambda t: {SO101.gripper: max(0.8 - 0.5 * t, 0.0)})


@pytest.mark.parametrize(
    ("arm", "frame", "centre", "position", "jitter"),
    [
        (PANDA, "panda_hand", [0.0, 0.0, 0.1], 0.014, 0.0002),
        (SO101, SO101.tip, [-0.012, 0.0, -0.015], 0.12, 0.002),
    ],
    ids=["fingers", "jaw"],
)
def test_a_jittering_encoder_does_not_move_the_arm(arm, frame, centre, position, jitter):
    """The ball is inside the margin on both sides, where a real closing draws the gripper back."""
    rng = np.random.default_rng(0)

    def commands(reading):
        rig = Rig(arm, "lag", obstacles={"a": beside(arm, frame, BALL | {"radius": 0.006}, centre)})
        rest = constant(np.zeros(len(arm.home)))
        told = {"other_joints": lambda t: {arm.gripper: position + reading(t)}}
        return simulate(rig.safety, rig.plant(), rest, 1.0, **told).trace.command

    assert np.abs(commands(lambda t: jitter * rng.random())).max() < 0.002
    assert np.abs(commands(lambda t: -20.0 * jitter * t)).max() > 0.1


def test_fingers_that_may_touch_grasp_without_moving_the_arm():
    part = at_hand(BALL, 0.0, 0.0, 0.1) | {"allowed_links": FINGERS}
    rig = Rig(PANDA, "lag", obstacles={"part": part})
    run = simulate(rig.safety, rig.plant(), constant(np.zeros(7)), 1.0, other_joints=closing)
    assert not run.trace.command.any()
