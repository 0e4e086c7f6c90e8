"""Joint selection, limits and dynamics in the coordinates of the filter's state."""

import numpy as np
import pinocchio as pin
import pytest
from support.rig import by_name
from support.urdfs import ball, joint, link, load, one_link, urdf

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.errors import ModelError, ParameterError
from testbed.robots import PANDA, ROBOTS, SHARE, UR5


def with_mimic(mimic='joint="lead" multiplier="-2" offset="0.5"', span=(-1.5, 1.5)):
    return urdf(
        *map(link, ("base", "first", "second")),
        joint("lead", "base", "first"),
        joint("follow", "first", "second", xyz="0.4 0 0", span=span, extra=f"<mimic {mimic}/>"),
    )


@pytest.mark.parametrize(
    "name",
    [
        "ur_description/urdf/ur5_robot.urdf",
        "kinova_description/robots/kinova.urdf",
        "baxter_description/urdf/baxter.urdf",
        "tiago_description/robots/tiago_no_hand.urdf",
    ],
)
def test_kinematics_and_dynamics_agree_with_pinocchios_own_parser(name):
    robot = load(ROBOTS / name, [SHARE])
    model = pin.buildModelFromUrdf(str(ROBOTS / name))
    data = model.createData()
    position, velocity = np.random.default_rng(0).uniform(-4, 4, (2, len(robot.joint_names)))
    order = np.eye(model.nv)[:, [model.idx_vs[model.getJointId(n)] for n in robot.model.names[1:]]]
    q = pin.integrate(model, pin.neutral(model), order @ robot.configuration(position))
    coupling = order @ robot.coupling

    inertia = coupling.T @ pin.crba(model, data, q) @ coupling
    bias = pin.nonLinearEffects(model, data, q, coupling @ velocity) @ coupling
    np.testing.assert_allclose(robot.inertia(position), inertia, atol=1e-9)
    own_bias = robot.coriolis(position, velocity) + robot.gravity(position)
    np.testing.assert_allclose(own_bias, bias, atol=1e-7)
    pin.framesForwardKinematics(model, data, q)
    for name in robot.link_names:
        expected = data.oMf[model.getFrameId(name, pin.FrameType.BODY)].translation
        np.testing.assert_allclose(robot.frame_position(position, name), expected, atol=1e-9)


def test_the_state_is_in_the_order_of_joints():
    forward, backward = UR5.robot(), UR5.robot(joints=UR5.joints[::-1])
    np.testing.assert_allclose(backward.gravity(UR5.home[::-1]), forward.gravity(UR5.home)[::-1])
    assert backward.effort_limit.tolist() == [28, 28, 28, 150, 150, 150]


def test_a_mimic_follows_its_leader_and_narrows_its_limits():
    robot = load(with_mimic())
    assert robot.joint_names == ["lead"]
    assert robot.configuration(np.array([0.3])) == pytest.approx([0.3, -0.1])
    assert [*robot.lower, *robot.upper, *robot.velocity_limit] == [-0.5, 1.0, 1.0]


@pytest.mark.parametrize(
    ("mimic", "message"), [('joint="led"', "Did you mean 'lead'"), ('joint="follow"', "loop")]
)
def test_a_bad_mimic_is_refused(mimic, message):
    with pytest.raises(ModelError, match=message):
        load(with_mimic(mimic))


def test_a_gripper_outside_joints_is_at_zero_until_it_is_placed():
    robot = PANDA.robot()

    def opening():
        left, right = (
            robot.frame_position(PANDA.home, f"panda_{side}finger") for side in ("left", "right")
        )
        return np.linalg.norm(left - right)

    assert robot.other_joint_names == ["panda_finger_joint1"]
    assert opening() == pytest.approx(0.0)
    robot.set_other_joints({"panda_finger_joint1": 0.03, "a_wheel": 1.0})
    robot.set_other_joints({"panda_finger_joint1": np.nan})
    assert opening() == pytest.approx(0.06)


def test_limits_come_from_the_urdf_unless_they_are_given():
    robot = UR5.robot(limits={"velocity": 1.0, "upper": [1, 2, 3, 4, 5, 6]})
    assert robot.velocity_limit.tolist() == 6 * [1.0]
    assert robot.upper.tolist() == [1, 2, 3, 4, 5, 6]
    assert robot.lower == pytest.approx(-np.pi * np.array([2, 2, 1, 2, 2, 2]))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"joints": ["panda_joint"]}, "lacks. Did you mean 'panda_joint"),
        ({"joints": ["panda_finger_joint2"]}, "mimics 'panda_finger_joint1'"),
        ({"joints": ["panda_joint8"]}, "is fixed"),
        ({"limits": {"velocity": [1, 2]}}, "'limits.velocity' has 2 numbers"),
        ({"limits": {"lower": 0.0}}, "'panda_joint4' has no room"),
        ({"attachments": {"a": {"link": "panda_hnad", "type": "sphere", "radius": 1}}}, "_hand'"),
    ],
)
def test_parameters_that_do_not_fit_the_urdf_are_refused(parameters, message):
    with pytest.raises(ParameterError, match=message):
        PANDA.robot(**parameters)


@pytest.mark.parametrize(
    ("tool", "moment"),
    [
        ({"type": "sphere", "radius": 0.1}, 0.4 * 0.1**2),
        ({"type": "box", "size": [0.1, 0.2, 0.3]}, (0.1**2 + 0.2**2) / 12),
        ({"type": "cylinder", "radius": 0.1, "length": 0.3}, 0.5 * 0.1**2),
        ({"type": "capsule", "radius": 1e-9, "length": 0.3, "rpy": [np.pi / 2, 0, 0]}, 0.3**2 / 12),
    ],
)
def test_an_attachment_adds_its_mass(tool, moment):
    tool = {**tool, "link": "arm", "position": [0.5, 0, 0], "mass": 2.0}
    inertia = load(one_link(), attachments={"tool": tool}).inertia(np.zeros(1))
    assert inertia.item() == pytest.approx(0.01 + 2.0 * (0.5**2 + moment))


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name)
def test_the_inertia_bound_holds_in_random_poses(arm):
    robot = arm.robot()
    poses = np.random.default_rng(0).uniform(robot.lower, robot.upper, (500, len(arm.joints)))
    largest = max(np.linalg.eigvalsh(robot.inertia(pose))[-1] for pose in poses)
    assert largest / 2 <= robot.inertia_bound() < 5 * largest


def test_an_arm_without_inertias_is_refused_by_link_name_with_ways_out_that_work():
    source = urdf(
        link("base"),
        link("upper", ball()),
        link("lower", ball(), inertial=""),
        joint("shoulder", "base", "upper"),
        joint("elbow", "upper", "lower", xyz="0.3 0 0"),
    )
    with pytest.raises(ModelError, match=r"for lower, so.*'inertia.bound'.*'mode: kinematic'"):
        SafetyFilter.from_urdf(source)
    for way_out in ({"mode": "kinematic"}, {"inertia": {"bound": 1.0}}):
        result = SafetyFilter.from_urdf(source, way_out).step([0, 0], [0, 0], [0.01, 0.01], 0.0)
        assert result.status == "ok"
