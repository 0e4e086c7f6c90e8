"""Bad set-up is refused by name, and no run-time input gives a bad effort."""

import math

import numpy as np
import pytest
from support.effort import UPRIGHT, cart_pole, clutter, effort_arm
from support.rig import DEMO_ARM

from cbf_safety_filter import SafetyFilterError
from cbf_safety_filter.barriers.band import bands_from


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mode": "kinematic"}, "is for velocity commands"),
        ({"mode": "energy_continuous"}, "is for velocity commands"),
        ({"mode": "total_energy"}, "needs an actuator on every joint"),
        ({"keep_direction": True}, "'keep_direction' is for velocity commands"),
        ({"command_interface": "velocity"}, "needs 'command_interface: effort'"),
        ({"bands.upright.joint": "poll"}, "Did you mean 'pole'"),
        ({"bands.upright.half_width": -1.0}, "half_width"),
        ({"bands.other.joint": "pole"}, "needs 'half_width'"),
        ({"limits.lower": -1.0, "limits.upper": 1.0}, "outside the limits"),
    ],
)
def test_bad_parameters_are_refused(changes, message):
    with pytest.raises(SafetyFilterError, match=message):
        cart_pole(**changes)


def test_a_jerk_limit_is_named_as_unused():
    assert "'limits.jerk' is not used" in cart_pole(**{"limits.jerk": 100.0}).warnings[0]


def test_the_shipped_cart_pole_is_the_papers():
    safety = cart_pole()
    assert safety.warnings == []
    np.testing.assert_allclose(safety.robot.inertia(np.array(UPRIGHT)), [[1.2, -0.1], [-0.1, 0.05]])
    (band,) = bands_from(safety.robot, safety.parameters)
    for theta in np.linspace(0.1, 6.0, 7):
        h, gradient = band.evaluate(np.array([3.0, theta]))
        assert h == pytest.approx((math.pi / 6) ** 2 - (theta - math.pi) ** 2)
        assert gradient == pytest.approx([0.0, -2 * (theta - math.pi)])


@pytest.mark.parametrize(
    "build",
    [cart_pole, lambda: effort_arm(DEMO_ARM, obstacles=clutter(DEMO_ARM, seed=1))],
    ids=["cart-pole", "arm"],
)
def test_arbitrary_input_gives_finite_efforts_within_the_limits(build):
    safety, random, t = build(), np.random.default_rng(0), 0.0
    n, m = safety.robot.actuation.shape

    def anything(size):
        return random.normal(size=size) * random.choice([0, 1e-9, 1, 1, 1, 10, 1e3, 1e5, np.nan])

    for _ in range(400):
        t += random.choice([0.01, 0.01, 0.01, 0.0, 1e-9, -1.0, 0.4, 100.0])
        result = safety.step(anything(n), anything(n), anything(m), t)
        assert np.all(np.abs(result.command) <= safety.robot.effort_limit)
        assert result.status != "internal_error", result.detail


def test_the_filter_recovers_from_an_absurd_state():
    safety = effort_arm(DEMO_ARM)
    home, weight = DEMO_ARM.home, safety.robot.gravity(DEMO_ARM.home)
    for tick in range(300):
        result = safety.step(home, np.full(6, 1e5 if tick == 5 else 0.0), weight, 0.01 * tick)
    assert result.status == "ok"
