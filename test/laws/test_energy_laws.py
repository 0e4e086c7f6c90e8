"""Definition 2, Theorems 2 and 3, and Corollary 1, on an arm whose B is full and invertible."""

import numpy as np
import pytest
from support.mechanisms import ALPHAS, BENT, apply, assert_solves_the_qp, manipulator

from cbf_safety_filter import laws

ARM = manipulator()
B = ARM.actuation
ALPHA_E, C_U, GRAVITY_BOUND = 40.0, 25.0, 110.0
GAIN = np.diag([30.0, 30.0, 20.0, 10.0, 10.0, 5.0]) + 2.0


def state(position, velocity):
    """The keywords of the laws, from the model."""
    (h, jacobian), terms = ARM.barrier(position), ARM.terms(position, velocity)
    return {
        "velocity": velocity,
        "h": h,
        "jacobian": jacobian,
        "inertia": terms.inertia,
        "gravity": terms.gravity,
        "alpha_e": ALPHA_E,
        "actuation": B,
    }


def only(values, *names):
    return {name: values[name] for name in names}


def energy_barrier(position, velocity):
    return laws.energy_barrier(
        **only(state(position, velocity), "velocity", "h", "inertia", "alpha_e")
    )


def torque(nominal, values, alpha):
    return laws.energy_torque(nominal, **values, alpha=alpha)


def bounded(nominal, values, alpha):
    known = only(values, "velocity", "h", "jacobian", "gravity", "alpha_e", "actuation")
    return laws.energy_torque_bounded(nominal, **known, inertia_bound=C_U, alpha=alpha)


def model_free(nominal, values, alpha):
    known = only(values, "velocity", "h", "jacobian", "alpha_e", "actuation")
    return laws.energy_torque_model_free(
        nominal, **known, inertia_bound=C_U, gravity_bound=GRAVITY_BOUND, alpha=alpha
    )


def servo_command(nominal, values, alpha):
    return laws.energy_velocity(nominal, **values, gain=GAIN, alpha=alpha)


def servo(nominal, values, alpha):
    return GAIN @ (servo_command(nominal / 30, values, alpha) - values["velocity"])


def printed_constraint(law, values, alpha):
    """The row and floor of the law's QP, term by term as in the paper."""
    dq, kinematic = values["velocity"], ALPHA_E * values["h"]
    drift = ALPHA_E * values["jacobian"] @ dq
    drift += -GRAVITY_BOUND * np.linalg.norm(dq) if law is model_free else values["gravity"] @ dq
    energy = C_U * dq @ dq if law in (bounded, model_free) else dq @ values["inertia"] @ dq / 2
    if law is servo_command:
        return -dq @ B @ GAIN, -apply(alpha, kinematic - energy) - drift - dq @ B @ GAIN @ dq
    return -dq @ B, -apply(alpha, kinematic - energy) - drift


def random_cases(count):
    random = np.random.default_rng(3)
    for _ in range(count):
        position, velocity = ARM.random_state(random)
        yield position, velocity, random.normal(size=6) * 200


@pytest.mark.parametrize("name", ["number", "saturating", "root"])
@pytest.mark.parametrize("law", [torque, bounded, model_free, servo_command])
def test_the_closed_form_solves_its_qp(law, name):
    solved = []
    for position, velocity, nominal in random_cases(150):
        values, alpha = state(position, velocity), ALPHAS[name]
        solved.append(
            (law(nominal, values, alpha), nominal, *printed_constraint(law, values, alpha))
        )
    assert_solves_the_qp(solved)


def test_the_barrier_rate_agrees_with_finite_differences_along_a_motion():
    def control(position, velocity):
        return 20 * np.sin(3 * position) - velocity

    start = ARM.random_state(np.random.default_rng(4))
    for position, velocity in ARM.motion(*start, control, 0.5, 0.005):
        values = only(state(position, velocity), "velocity", "jacobian", "gravity", "alpha_e")
        rate = laws.energy_barrier_rate(control(position, velocity), **values, actuation=B)
        assert rate == pytest.approx(
            ARM.rate(energy_barrier, position, velocity, control), rel=1e-6, abs=1e-5
        )


@pytest.mark.parametrize("law", [torque, servo, bounded, model_free])
def test_the_true_barrier_falls_no_faster_than_alpha(law):
    """Corollary 1's forms are on the safe side of Theorem 2; the others meet it exactly."""
    alpha, slacks = ALPHAS["saturating"], []
    for position, velocity, nominal in random_cases(100):
        values = state(position, velocity)
        assert np.linalg.eigvalsh(values["inertia"])[-1] / 2 <= C_U
        assert np.linalg.norm(values["gravity"]) <= GRAVITY_BOUND
        effort = law(nominal, values, alpha)
        rate = ARM.rate(energy_barrier, position, velocity, lambda q, dq, u=effort: u)
        slacks.append(rate + alpha(energy_barrier(position, velocity)))
    assert min(slacks) > -1e-3
    if law in (torque, servo):
        assert min(slacks) < 1e-3


@pytest.mark.parametrize("law", [torque, servo, bounded, model_free])
def test_the_law_keeps_the_safe_set_in_continuous_time(law):
    def wish(position):
        pull = (ARM.center - ARM.point(position)) @ ARM.point_jacobian(position)
        return np.linalg.solve(B, ARM.terms(position, np.zeros(6)).gravity + 150 * pull)

    def filtered(position, velocity):
        return law(wish(position), state(position, velocity), 3.0)

    def least(quantity, control):
        return min(quantity(*at) for at in ARM.motion(BENT, np.zeros(6), control, 0.6, 1e-3))

    assert energy_barrier(BENT, np.zeros(6)) > 0
    assert least(lambda q, dq: ARM.barrier(q)[0], lambda q, dq: wish(q)) < -0.05
    assert least(energy_barrier, filtered) > 0


def test_the_safe_set_lies_within_the_kinematic_one_and_grows_with_alpha_e():
    """Proposition 1, and the bound of Corollary 1."""
    for position, velocity, _ in random_cases(50):
        values = only(state(position, velocity), "velocity", "h", "inertia")
        levels = [laws.energy_barrier(**values, alpha_e=gain) / gain for gain in (1.0, 1e3, 1e9)]
        assert levels[0] < levels[1] < levels[2] <= values["h"]
        assert levels[2] == pytest.approx(values["h"], abs=1e-6)
        bound = {"velocity": velocity, "h": values["h"], "inertia_bound": C_U, "alpha_e": 1.0}
        assert laws.bounded_energy_barrier(**bound) <= levels[0]


def test_the_actuation_defaults_to_the_identity_and_the_gain_may_be_a_diagonal():
    command = laws.energy_velocity(
        [4.0, 1.0],
        velocity=[1.0, 0.0],
        h=0.1,
        jacobian=[-1.0, 0.0],
        inertia=np.eye(2),
        gravity=[0.0, 0.0],
        gain=[5.0, 7.0],
        alpha_e=10.0,
        alpha=2.0,
    )
    # -10 + 5 (1 - command) >= -2 (1 - 0.5)
    np.testing.assert_allclose(command, [-0.8, 1.0])


@pytest.mark.parametrize("law", [torque, bounded, model_free, servo_command])
def test_at_rest_any_nominal_passes_inside_the_set_and_none_helps_outside(law):
    values, nominal = state(np.zeros(6), np.zeros(6)), np.full(6, 1e3)
    assert np.array_equal(law(nominal, values, 3.0), nominal)
    with pytest.raises(laws.CouplingLostError):
        law(nominal, {**values, "h": -0.1}, 3.0)


@pytest.mark.parametrize(
    "actuation",
    [np.zeros((6, 6)), np.ones((6, 6)), np.diag([1.0] * 5 + [0.0]), B[:, :5], B * np.nan],
    ids=["zero", "rank one", "passive joint", "not square", "not finite"],
)
@pytest.mark.parametrize("law", [torque, bounded, model_free, servo_command])
def test_a_singular_actuation_matrix_is_refused_by_name(law, actuation):
    values = {**state(np.zeros(6), np.ones(6)), "actuation": actuation}
    with pytest.raises(laws.SingularActuationError, match="B is singular"):
        law(np.zeros(6), values, 3.0)
