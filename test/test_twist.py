"""Twists become joint commands that keep their direction, also at singularities."""

import numpy as np
import pinocchio as pin
import pytest

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.tool import Tool
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.plants import LagPlant
from cbf_safety_filter.twist import TwistJog
from testbed.campaign.scenes import draw_position
from testbed.robots import PANDA, RAIL, SO101, UR5, side_by_side

SERVO = {"delay": 0.02, "time_constant": 0.05}
arms = pytest.mark.parametrize("arm", [UR5, PANDA, RAIL, SO101], ids=lambda arm: arm.name)


def set_up(arm, **parameters):
    robot = arm.robot()
    jog = TwistJog(robot, load_parameters({"tool_frame": arm.tip, "servo": SERVO} | parameters))
    return robot, jog, Tool(robot, arm.tip)


def hold(robot, jog, start, twist, seconds):
    """Return the positions and commands of an arm with a lag and a delay, at 100 Hz."""
    plant, steps = LagPlant(robot, start, **SERVO), []
    for _ in range(round(100 * seconds)):
        steps.append((plant.position, jog.velocity(plant.position, plant.velocity, twist)))
        plant.send(steps[-1][1])
        plant.advance(0.01)
    return np.array(steps).transpose(1, 0, 2)


@arms
def test_the_jacobian_is_the_derivative_of_the_pose(arm):
    tool, step = set_up(arm)[2], 1e-6 * np.random.default_rng(0).normal(size=len(arm.joints))
    before, after = tool.at(arm.home), tool.at(arm.home + step)
    moved = [*(after.origin - before.origin), *pin.log3(after.rotation @ before.rotation.T)]
    assert before.jacobian @ step == pytest.approx(moved, abs=1e-10)


@pytest.mark.parametrize("arm", [UR5, PANDA, RAIL], ids=lambda arm: arm.name)
def test_a_twist_is_exact_in_a_working_pose_and_only_ever_scaled_elsewhere(arm):
    (robot, jog, tool), rng = set_up(arm), np.random.default_rng(0)
    kept = 0
    for _ in range(300):
        twist, axes = rng.uniform(-0.1, 0.1, 6), pin.exp3(rng.normal(size=3))
        wished = np.concatenate((axes @ twist[:3], axes @ twist[3:]))
        exact = jog.velocity(arm.home, None, twist, axes)
        assert tool.at(arm.home).jacobian @ exact == pytest.approx(wished, abs=1e-9)
        position = draw_position(robot, rng)
        joints = jog.velocity(position, None, twist * 10.0 ** rng.uniform(0, 3), axes)
        assert (np.abs(joints) <= robot.velocity_limit + 1e-9).all()
        jacobian = tool.at(position).jacobian
        if np.linalg.svd(jacobian, compute_uv=False)[-1] > 0.01:
            got, kept = jacobian @ joints, kept + 1
            assert got == pytest.approx(wished * np.linalg.norm(got) / np.linalg.norm(wished))
    assert kept > 200


def test_five_joints_follow_the_translation():
    _, jog, tool = set_up(SO101)
    for velocity in 0.05 * np.eye(3):
        joints = jog.velocity(SO101.home, None, [*velocity, 0, 0, 0])
        assert tool.at(SO101.home).jacobian[:3] @ joints == pytest.approx(velocity, abs=1e-5)


def test_the_other_arm_stays_still():
    both = side_by_side(UR5, 1.0)
    joints = set_up(both)[1].velocity(both.home, None, [0.1, 0, 0, 0, 0, 0])
    assert np.abs(joints[6:]).max() < 1e-12 < 0.1 < np.abs(joints[:6]).max()


@pytest.mark.parametrize("arm", [UR5, PANDA, SO101], ids=lambda arm: arm.name)
def test_at_full_stretch_the_arm_slows_on_its_line_and_jogs_back(arm):
    robot, jog, tool = set_up(arm)
    twist = arm.size * np.array([0.2, 0.0, 0.0, 0.0, 0.0, 0.0])
    out, commands = hold(robot, jog, arm.home, twist, 7.0)
    moved = np.array([tool.at(q).origin for q in out[::10]]) - tool.at(arm.home).origin
    assert moved[-1, 0] > 0.2 * arm.size
    assert np.abs(moved[:, 1:]).max() < 0.02 * moved[-1, 0]
    assert np.abs(commands[-50:]).max() < 0.02
    assert np.abs(np.diff(commands, axis=0)).max() < 0.1
    back = hold(robot, jog, out[-1], -twist, 1.0)[0]
    assert (tool.at(out[-1]).origin - tool.at(back[-1]).origin)[0] > 0.1 * arm.size


@pytest.mark.parametrize(
    ("arm", "start"),
    [
        (UR5, [0.0] * 6),
        (UR5, [0.0, -np.pi / 2, 0.0, -np.pi / 2, 0.0, 0.0]),
        (UR5, [0.0, -1.5, 1.5, -1.5, 0.0, 0.0]),
        (UR5, [0.0, -0.5, 0.0, -1.0, -1.5, 0.0]),
        (PANDA, [0.0] * 7),
    ],
    ids=["zeros", "upright", "wrist", "elbow", "panda"],
)
def test_an_arm_that_starts_exactly_singular_is_jogged_out_gently(arm, start):
    robot, jog, tool = set_up(arm)
    twists = np.vstack((np.eye(6), -np.eye(6))) * [0.1, 0.1, 0.1, 0.3, 0.3, 0.3]
    assert max(np.abs(jog.velocity(start, None, 0.01 * twist)).max() for twist in twists) < 0.04

    def singular_values(position):
        return np.linalg.svd(tool.at(position).jacobian, compute_uv=False)

    for _ in range(3):  # a jog for each singularity that the arm is in
        ends = [hold(robot, jog, start, twist, 1.5)[0][-1] for twist in twists]
        start = max(ends, key=lambda end: np.minimum(singular_values(end), 0.03).sum())
        if singular_values(start).min() > 0.02:
            break
    assert singular_values(start).min() > 0.02


def test_position_targets_move_on_from_the_last_command():
    _, jog, tool = set_up(UR5, rate=50.0)
    command = UR5.home
    for _ in range(50):
        command = jog.target(command, [0.0, 0.0, 0.1, 0.0, 0.0, 0.0])
    moved = tool.at(command).origin - tool.at(UR5.home).origin
    assert moved == pytest.approx([0.0, 0.0, 0.1], abs=5e-4)


def test_zeros_rest_and_bad_numbers_stay_bad():
    robot, jog, _ = set_up(UR5)
    assert not jog.velocity(UR5.home, None, np.zeros(6)).any()
    assert np.isnan(jog.velocity(UR5.home, None, [np.inf, 0, 0, 0, 0, 0])).all()
    assert np.isnan(jog.velocity(UR5.home * np.nan, None, np.ones(6))).all()
    assert (
        np.abs(jog.velocity(UR5.home, None, np.full(6, 1e300))) <= robot.velocity_limit + 1e-9
    ).all()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"tool_frame": ""}, "needs 'tool_frame'"),
        ({"tool_frame": "tool"}, "neither a link nor an attachment.*tool0"),
        ({"tool_frame": "base_link"}, "none of 'joints' moves"),
        ({"command_interface": "effort"}, "velocity or position"),
    ],
)
def test_a_bad_set_up_is_named(parameters, message):
    with pytest.raises(ParameterError, match=message):
        set_up(UR5, **parameters)
