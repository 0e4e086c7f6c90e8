"""Theorem 4 and the remark after it, against the paper's own route through a chart (w, h)."""

import math

import numpy as np
import pytest
from support.mechanisms import (
    ALPHAS,
    BENT,
    apply,
    assert_solves_the_qp,
    floating_humanoid,
    manipulator,
    urdf_cart_pole,
)

from cbf_safety_filter import SafetyFilterError, laws

ALPHA_E = 5.0
CART_POLE = urdf_cart_pole()
MECHANISMS = {
    "arm with four inputs": manipulator(4),
    "floating humanoid": floating_humanoid(),
    "cart-pole": CART_POLE,
}
every_mechanism = pytest.mark.parametrize("mechanism", MECHANISMS.values(), ids=MECHANISMS)


def state(mechanism, position, velocity, barrier=None):
    h, jacobian, rate = laws.barrier_terms(
        mechanism.model, barrier or mechanism.barrier, position, velocity
    )
    return {
        "velocity": velocity,
        "h": h,
        "jacobian": jacobian,
        "jacobian_rate": rate,
        "terms": mechanism.terms(position, velocity),
        "alpha_e": ALPHA_E,
    }


def dynamics(values):
    return laws.barrier_dynamics(
        values["terms"], **{key: values[key] for key in ("velocity", "jacobian", "jacobian_rate")}
    )


def energy_barrier(values):
    rest = {key: value for key, value in values.items() if key != "terms"}
    return laws.underactuated_barrier(**rest, inertia=values["terms"].inertia)


def schur(values, random):
    """The paper's elimination of w, for a random linear w."""
    inertia, coriolis, gravity, actuation = values["terms"]
    size = len(gravity)
    others = np.linalg.svd(values["jacobian"][None])[2][1:]
    others = others + 0.3 * random.uniform(-1, 1, others.shape) / math.sqrt(size)
    chart = np.vstack((others, values["jacobian"]))
    inverse = np.linalg.inv(chart)
    chart_rate = np.vstack((np.zeros_like(others), values["jacobian_rate"]))
    d_e = inverse.T @ inertia @ inverse
    c_e = inverse.T @ (coriolis @ inverse - inertia @ inverse @ chart_rate @ inverse)
    eliminate = np.append(-np.linalg.solve(d_e[:-1, :-1], d_e[:-1, -1]), 1.0)
    return laws.BarrierDynamics(
        inertia=d_e[-1, -1] - d_e[-1, :-1] @ np.linalg.solve(d_e[:-1, :-1], d_e[:-1, -1]),
        inertia_rate=eliminate @ (c_e + c_e.T) @ eliminate,
        coriolis=eliminate @ c_e @ chart @ values["velocity"],
        gravity=eliminate @ inverse.T @ gravity,
        actuation=eliminate @ inverse.T @ actuation,
    )


def printed_drift(reduced, values):
    dh = values["jacobian"] @ values["velocity"]
    return (
        -0.5 * dh * reduced.inertia_rate * dh
        - dh * (-reduced.coriolis - reduced.gravity)
        + ALPHA_E * dh
    )


def random_cases(mechanism, count):
    random = np.random.default_rng(5)
    for _ in range(count):
        values = state(mechanism, *mechanism.random_state(random))
        nominal = 10 ** random.uniform(1, 4) * random.normal(size=mechanism.actuation.shape[1])
        yield values, nominal, random


@every_mechanism
def test_the_barrier_dynamics_are_the_schur_complement(mechanism):
    for values, _, random in random_cases(mechanism, 50):
        for ours, papers in zip(dynamics(values), schur(values, random), strict=True):
            np.testing.assert_allclose(ours, papers, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", ["number", "saturating", "root"])
@every_mechanism
def test_theorem_4_solves_its_qp(mechanism, name):
    solved = []
    for values, nominal, random in random_cases(mechanism, 100):
        reduced, dh = schur(values, random), values["jacobian"] @ values["velocity"]
        barrier = ALPHA_E * values["h"] - 0.5 * dh * reduced.inertia * dh
        floor = -apply(ALPHAS[name], barrier) - printed_drift(reduced, values)
        command = laws.underactuated_torque(nominal, **values, alpha=ALPHAS[name])
        solved.append((command, nominal, -dh * reduced.actuation, floor))
    assert_solves_the_qp(solved)


@every_mechanism
def test_the_derivatives_agree_with_finite_differences_along_a_motion(mechanism):
    def control(position, velocity):
        return np.cos(velocity @ mechanism.actuation)

    def quantities(position, velocity):
        values = state(mechanism, position, velocity)
        dh = values["jacobian"] @ velocity
        return np.array([values["h"], dh, dynamics(values).inertia, energy_barrier(values)])

    start = mechanism.random_state(np.random.default_rng(6))
    for position, velocity in mechanism.motion(*start, control, 0.2, 0.005):
        values = state(mechanism, position, velocity)
        reduced, dh = dynamics(values), values["jacobian"] @ velocity
        force = reduced.actuation @ control(position, velocity)
        expected = [
            dh,
            (force - reduced.coriolis - reduced.gravity) / reduced.inertia,
            reduced.inertia_rate,
            printed_drift(reduced, values) - dh * force,
        ]
        measured = mechanism.rate(quantities, position, velocity, control)
        np.testing.assert_allclose(measured, expected, rtol=1e-5, atol=1e-6)


def test_theorem_4_keeps_an_underactuated_arm_out_of_the_sphere():
    arm = manipulator(4)
    arm.radius = 0.6

    def wish(position, velocity):
        pull = (arm.center - arm.point(position)) @ arm.point_jacobian(position)
        return np.linalg.pinv(arm.actuation) @ (arm.terms(position, velocity).gravity + 150 * pull)

    def filtered(position, velocity):
        values = state(arm, position, velocity)
        return laws.underactuated_torque(wish(position, velocity), **values, alpha=3.0)

    twin, run = (arm.motion(BENT, np.zeros(6), law, 0.6, 2e-4) for law in (wish, filtered))
    assert min(arm.barrier(position)[0] for position, _ in twin) < -0.05
    assert min(energy_barrier(state(arm, *at)) for at in run) > 0


def bounded(nominal, values, bounds, alpha):
    known = {key: values[key] for key in ("velocity", "h", "jacobian", "alpha_e")}
    return laws.underactuated_torque_bounded(
        nominal, **known, coupling=dynamics(values).actuation, bounds=bounds, alpha=alpha
    )


def least_bounds(values):
    reduced, speed = dynamics(values), np.linalg.norm(values["velocity"])
    return laws.BarrierBounds(
        inertia=reduced.inertia / 2,
        inertia_rate=abs(reduced.inertia_rate) / speed,
        coriolis=abs(reduced.coriolis) / speed**2,
        gravity=abs(reduced.gravity),
    )


@pytest.mark.parametrize("name", ["number", "saturating", "root"])
@every_mechanism
def test_the_bounded_variant_solves_its_qp_and_implies_theorem_4(mechanism, name):
    alpha, solved = ALPHAS[name], []
    for values, nominal, random in random_cases(mechanism, 100):
        bounds = laws.BarrierBounds(*(least_bounds(values) * random.uniform(1.0, 1.2, 4)))
        reduced, speed = dynamics(values), np.linalg.norm(values["velocity"])
        dh = values["jacobian"] @ values["velocity"]
        drift = (
            -0.5 * bounds.inertia_rate * speed * dh**2
            - abs(dh) * (bounds.coriolis * speed**2 + bounds.gravity)
            + ALPHA_E * dh
        )
        floor = -apply(alpha, ALPHA_E * values["h"] - bounds.inertia * dh**2) - drift
        command = bounded(nominal, values, bounds, alpha)
        solved.append((command, nominal, -dh * reduced.actuation, floor))
        true_rate = printed_drift(reduced, values) - dh * reduced.actuation @ command
        assert true_rate >= -apply(alpha, energy_barrier(values)) - 1e-8
    assert_solves_the_qp(solved)


def pole(lean, speed):
    """The paper's cart-pole, with h = (pi/6)^2 - (theta - pi)^2."""

    def barrier(position):
        offset = math.atan2(-position[2], -position[1])
        return (math.pi / 6) ** 2 - offset**2, [0.0, -2 * offset]

    position = np.array([0.0, -math.cos(lean), -math.sin(lean)])
    return state(CART_POLE, position, np.array([0.3, speed]), barrier)


def test_the_cart_poles_terms_are_the_textbooks():
    lean = 0.4
    reduced, slope = dynamics(pole(lean, 1.0)), -2 * lean
    coupling = -0.2 * 0.5 * math.cos(lean)
    assert reduced.inertia == pytest.approx((0.2 * 0.5**2 - coupling**2 / 1.2) / slope**2)
    assert reduced.gravity == pytest.approx(-0.2 * 9.81 * 0.5 * math.sin(lean) / slope)
    assert reduced.actuation == pytest.approx([-coupling / 1.2 / slope])


def test_the_barrier_and_the_law_are_continuous_through_exactly_upright():
    """There J_h is zero and D_h infinite, but D_h dh^2 is finite."""
    states = [pole(lean, 4.0) for lean in (-1e-9, 0.0, 1e-9)]
    assert not states[1]["jacobian"].any()
    barriers = [energy_barrier(values) for values in states]
    commands = [laws.underactuated_torque([15.0], **values, alpha=3.0)[0] for values in states]
    assert barriers == pytest.approx([barriers[0]] * 3)
    assert commands == pytest.approx([commands[0]] * 3)
    assert commands[0] < 15.0
    with pytest.raises(laws.CouplingLostError, match="D_h is infinite"):
        dynamics(states[1])


def test_a_pole_at_rest_upright_accepts_any_force():
    values = pole(0.0, 0.0)
    assert energy_barrier(values) == pytest.approx(ALPHA_E * (math.pi / 6) ** 2)
    assert laws.underactuated_torque([15.0], **values, alpha=3.0).tolist() == [15.0]


@pytest.mark.parametrize("lean", [-math.pi / 2, math.pi / 2])
def test_a_horizontal_pole_is_reported_as_lost_coupling(lean):
    with pytest.raises(laws.CouplingLostError, match="B_h is zero"):
        laws.underactuated_torque([1.0], **pole(lean, 1.0), alpha=3.0)


@pytest.mark.parametrize("name", ["velocity", "h", "jacobian", "jacobian_rate"])
def test_a_value_that_is_not_finite_is_refused(name):
    values = pole(0.2, 1.0)
    with pytest.raises(SafetyFilterError, match="not finite"):
        laws.underactuated_torque([1.0], **{**values, name: values[name] * np.nan}, alpha=3.0)
