"""The compiled kinematics and gradients, against Pinocchio and finite differences."""

import numpy as np
import pinocchio as pin
import pytest
from support.rig import DEMO_ARM, by_name

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.barriers.custom import EndEffectorSphere
from testbed.campaign.scenes import draw_position
from testbed.robots import PANDA, UR5

TILTED = [0.3, -0.4, 0.8]
OBSTACLES = {
    "ball": {"type": "sphere", "position": [0.4, 0.3, 0.5], "radius": 0.1},
    "crate": {"type": "box", "position": [-0.4, 0.3, 0.4], "size": [0.2, 0.1, 0.3], "rpy": TILTED},
    "post": {"type": "cylinder", "position": [0.0, -0.5, 0.5], "radius": 0.05, "length": 0.4},
    "wall": {"type": "plane", "position": [0.7, 0.0, 0.0], "normal": [-1.0, 0.2, 0.1]},
}


@pytest.fixture(params=[DEMO_ARM, UR5, PANDA], ids=by_name)
def arm(request):
    return request.param


@pytest.fixture
def safety(arm):
    parameters = {"joints": arm.joints, "obstacles": OBSTACLES}
    return SafetyFilter.from_urdf(arm.urdf, parameters, arm.package_dirs)


def positions(safety, count):
    rng = np.random.default_rng(0)
    return [draw_position(safety.robot, rng) for _ in range(count)]


def least_by_name(safety, position):
    near = safety.barriers.linearize(position, 0.3)
    return {near.names[k]: (near.h[k], near.jacobian[k].copy()) for k in np.argsort(-near.h)}


def test_capsules_are_where_pinocchio_puts_them(safety):
    robot = safety.robot
    safety.set_other_joints({"panda_finger_joint1": 0.03})
    for position in positions(safety, 5):
        starts, ends, _ = safety.capsules(position)
        pin.forwardKinematics(robot.model, robot.data, robot.configuration(position))
        for capsule, start, end in zip(safety.shapes.capsules, starts, ends, strict=True):
            frame = robot.data.oMi[capsule.joint]
            assert start == pytest.approx(frame.act(capsule.start), abs=1e-12)
            assert end == pytest.approx(frame.act(capsule.end), abs=1e-12)


def test_gradients_match_finite_differences(safety):
    errors, rng = [], np.random.default_rng(1)
    for position in positions(safety, 40):
        step = rng.normal(size=len(position))
        step *= 1e-4 / np.linalg.norm(step)
        before, here, after = (least_by_name(safety, position + k * step) for k in (-1, 0, 1))
        for name, (h, gradient) in here.items():
            if 0.0 < h < 0.25:
                # At a kink, the gradient lies between the slopes of the two sides.
                low, high = sorted((after[name][0] - h, h - before[name][0]))
                errors.append(max(low - gradient @ step, gradient @ step - high, 0.0) / 1e-4)
    assert len(errors) > 100
    # Beside a box or a cylinder the nearest point is found by bisection, to a tolerance.
    assert np.median(errors) < 1e-6
    assert max(errors) < 0.01


def test_no_capsule_moves_further_than_the_levers_say(safety):
    for position in positions(safety, 50):
        for joint, step in enumerate(1e-3 * np.eye(len(position))):
            moved = np.subtract(safety.capsules(position + step)[:2], safety.capsules(position)[:2])
            assert (
                np.linalg.norm(moved, axis=2).max() <= 1e-3 * safety.barriers.levers[joint] + 1e-12
            )


def test_the_nearest_pair_is_the_one_behind_the_clearance(safety, arm):
    result = safety.step(arm.home, 0.0 * arm.home, 0.0 * arm.home, 0.0)
    nearest = safety.nearest(arm.home)
    assert nearest.clearance == pytest.approx(result.clearance)
    gap = np.linalg.norm(nearest.link_point - nearest.other_point)
    assert gap == pytest.approx(abs(result.clearance))


def test_the_papers_sphere_has_the_right_gradient(safety, arm):
    sphere = EndEffectorSphere(safety.robot, arm.tip, [0.4, 0.1, 0.3], 0.1)
    for position in positions(safety, 5):
        slopes = [
            (sphere.evaluate(position + step)[0] - sphere.evaluate(position - step)[0]) / 2e-6
            for step in 1e-6 * np.eye(len(position))
        ]
        assert sphere.evaluate(position)[1] == pytest.approx(slopes, abs=1e-8)
