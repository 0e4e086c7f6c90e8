"""Lemmas 1 and 2, and the paper's tracking law."""

import numpy as np
import pytest
from support.mechanisms import ALPHAS, BENT, apply, assert_solves_the_qp, manipulator

from cbf_safety_filter import SafetyFilterError, laws


@pytest.mark.parametrize("alpha", ALPHAS.values(), ids=ALPHAS)
def test_lemma_1_solves_its_qp(alpha):
    random, solved = np.random.default_rng(1), []
    for size in random.integers(1, 8, 200):
        nominal, gain = random.normal(size=(2, size))
        h, drift = random.normal(size=2)
        command = laws.explicit_cbf_qp(nominal, h=h, drift=drift, input_gain=gain, alpha=alpha)
        solved.append((command, nominal, gain, -apply(alpha, h) - drift))
    assert_solves_the_qp(solved)


@pytest.mark.parametrize("alpha", ALPHAS.values(), ids=ALPHAS)
def test_lemma_2_solves_its_qp(alpha):
    random, arm, solved = np.random.default_rng(2), manipulator(), []
    for _ in range(200):
        position, velocity = arm.random_state(random)
        (h, jacobian), nominal = arm.barrier(position), 30 * velocity
        command = laws.kinematic_velocity(nominal, h=h, jacobian=jacobian, alpha=alpha)
        solved.append((command, nominal, jacobian, -apply(alpha, h)))
    assert_solves_the_qp(solved)


def track(arm, goal, alpha=None):
    """Move an arm without dynamics towards `goal` for a second; return its points and barriers."""
    position, points, barriers = BENT, [], []
    for _ in range(2000):
        h, jacobian = arm.barrier(position)
        points.append(arm.point(position))
        barriers.append(h)
        command = laws.tracking_velocity(
            task_jacobian=arm.point_jacobian(position),
            error=points[-1] - goal,
            feedforward=np.zeros(3),
            gain=3.0,
        )
        if alpha is not None:
            command = laws.kinematic_velocity(command, h=h, jacobian=jacobian, alpha=alpha)
        position = position + 5e-4 * command
    return np.array(points), np.array(barriers)


def test_the_tracking_error_decays_at_its_gain():
    arm = manipulator()
    errors = np.linalg.norm(track(arm, arm.center)[0] - arm.center, axis=1)
    np.testing.assert_allclose(errors, errors[0] * np.exp(-3.0 * 5e-4 * np.arange(2000)), rtol=0.01)


def test_the_tracking_law_feeds_the_path_velocity_forward():
    jacobian = manipulator().point_jacobian(BENT)
    command = laws.tracking_velocity(
        task_jacobian=jacobian, error=np.zeros(3), feedforward=[0.1, 0.2, -0.3], gain=3.0
    )
    np.testing.assert_allclose(jacobian @ command, [0.1, 0.2, -0.3])


@pytest.mark.parametrize("alpha", ALPHAS.values(), ids=ALPHAS)
def test_lemma_2_keeps_a_kinematic_arm_out_of_the_sphere(alpha):
    arm = manipulator()
    assert track(arm, arm.center)[1].min() < -0.1
    assert track(arm, arm.center, alpha)[1].min() > -1e-5


def test_the_nominal_is_not_changed_in_place():
    nominal = np.array([-5.0, 1.0])
    command = laws.kinematic_velocity(nominal, h=1.0, jacobian=[[1.0, 0.0]], alpha=2.0)
    assert command.tolist() == [-2.0, 1.0]
    assert nominal.tolist() == [-5.0, 1.0]


def test_an_input_without_influence_is_harmless_until_it_is_needed():
    arguments = {"drift": 0.0, "input_gain": [0.0, 0.0], "alpha": 1.0}
    assert laws.explicit_cbf_qp([1.0, 2.0], h=0.5, **arguments).tolist() == [1.0, 2.0]
    with pytest.raises(laws.CouplingLostError, match="Coupling lost"):
        laws.explicit_cbf_qp([1.0, 2.0], h=-0.5, **arguments)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", ["nominal", "h", "drift", "input_gain", "alpha"])
def test_a_value_that_is_not_finite_is_refused(name, bad):
    arguments = {"nominal": 1.0, "h": 1.0, "drift": 1.0, "input_gain": 1.0, "alpha": 1.0}
    with pytest.raises(SafetyFilterError, match="not finite"):
        laws.explicit_cbf_qp(**{**arguments, name: bad})
