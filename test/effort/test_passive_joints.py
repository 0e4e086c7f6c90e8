"""Theorem 4 in sampled time: the cart-pole, and a robot that is no cart-pole."""

import math

import numpy as np
import pytest
from support.effort import UPRIGHT, cart_pole, drive, lean, random_efforts, scaled, twins
from support.rig import constant

from cbf_safety_filter import SafetyFilter, Status
from cbf_safety_filter.sim.cart_pole_nominal import BalancingMoves

# A rotary pendulum: a driven arm about z that carries a pole, which is upright at zero.
FURUTA = """<robot name="furuta">
  <link name="base"/>
  <joint name="turn" type="continuous"><parent link="base"/><child link="arm"/>
    <axis xyz="0 0 1"/><limit effort="20" velocity="1000"/></joint>
  <link name="arm"><inertial><origin xyz="0.3 0 0"/><mass value="1"/>
    <inertia ixx="1e-3" ixy="0" ixz="0" iyy="0.03" iyz="0" izz="0.03"/></inertial></link>
  <joint name="tilt" type="continuous"><parent link="arm"/><child link="pole"/>
    <origin xyz="0.6 0 0"/><axis xyz="1 0 0"/></joint>
  <link name="pole"><inertial><origin xyz="0 0 0.3"/><mass value="0.2"/>
    <inertia ixx="6e-3" ixy="0" ixz="0" iyy="6e-3" iyz="0" izz="1e-5"/></inertial></link>
</robot>"""


def silent(position, velocity, t):
    return None


@pytest.mark.parametrize(
    ("rate", "delay", "seed", "duration"),
    [
        (100, 0.0, 0, 10),
        (100, 0.02, 1, 10),
        (100, 0.04, 2, 10),
        (1000, 0, 3, 4),
        (1000, 0.04, 4, 4),
    ],
)
def test_random_forces_do_not_topple_the_pole(rate, delay, seed, duration):
    nominal = random_efforts(seed, 15.0)
    run, twin = twins(cart_pole(rate=rate), nominal, duration, UPRIGHT, delay=delay)
    assert np.abs(lean(twin)).max() > 90
    assert 20 < np.abs(lean(run)).max() < 30
    assert lean(run).min() < 0 < lean(run).max(), "it must pass through upright"
    assert run.trace.energy_barrier.min() >= 0
    assert set(run.trace.status) <= {"ok", "filtered", "blocked"}


@pytest.mark.parametrize(
    ("rate", "degrees", "speed"), [(100, 0, 0), (100, 0, 2), (100, 28, 0), (1000, -25, 0)]
)
def test_a_steady_push_leaves_the_pole_just_inside_the_band(rate, degrees, speed):
    start = (0.0, math.pi + math.radians(degrees))
    run, twin = twins(cart_pole(rate=rate), constant([15.0]), 1.2, start, (0, speed), delay=0.01)
    assert np.abs(lean(twin)).max() > 30
    assert np.abs(lean(run)).max() < 30
    assert lean(run)[-1] > 27
    assert run.trace.limiting[-1] == "upright"


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_the_pole_stays_up_with_the_wrong_masses_and_noisy_states(factor):
    random = np.random.default_rng(0)

    def sensor(position, velocity):
        return position + random.normal(0, 1e-3, 2), velocity + random.normal(0, 0.02, 2)

    real = scaled(cart_pole().robot, factor)
    run = drive(cart_pole(), random_efforts(5, 15.0), 6, UPRIGHT, robot=real, sensor=sensor)
    assert 20 < np.abs(lean(run)).max() < 30


def test_the_balancing_nominal_arrives_only_behind_the_filter():
    safety = cart_pole()
    moves = BalancingMoves(safety.robot)
    run, twin = twins(safety, moves.command, 4.9, UPRIGHT, delay=0.01)
    assert np.abs(lean(twin)).max() > 90
    assert 20 < np.abs(lean(run)).max() < 30
    assert run.path[-1, 0] == pytest.approx(moves.goal(4.9), abs=0.1)


def test_gentle_moves_pass_unchanged():
    safety = cart_pole()
    run = drive(safety, BalancingMoves(safety.robot, travel=0.1).command, 3, UPRIGHT, delay=0.01)
    assert np.array_equal(run.trace.command, run.trace.nominal)
    assert run.path[-1, 0] == pytest.approx(0.1, abs=0.02)


def test_without_a_nominal_the_cart_stops_and_the_pole_is_balanced():
    run = drive(cart_pole(), silent, 6, (0.0, math.pi + 0.3), (2.0, 0.0))
    assert np.abs(lean(run)).max() < 30
    assert abs(lean(run)[-1]) < 0.5
    assert np.abs(run.trace.velocity[-1]).max() < 0.02


def test_a_pole_outside_its_band_is_brought_back():
    run = drive(cart_pole(), constant([0.0]), 2, (0.0, math.pi + math.radians(40)))
    assert run.trace.status[0] == "recovering"
    assert lean(run).max() < 42
    assert 0 < lean(run)[-1] < 30


@pytest.mark.parametrize("turns", [-1, 3])
def test_whole_turns_of_the_encoder_make_no_difference(turns):
    usual, turned = (
        drive(cart_pole(), constant([15.0]), 0.5, (0.0, math.pi + math.tau * count))
        for count in (0, turns)
    )
    np.testing.assert_allclose(turned.trace.command, usual.trace.command, atol=1e-6)


@pytest.mark.parametrize("angle", [math.pi / 2, 3 * math.pi / 2, 0.0])
def test_a_horizontal_or_hanging_pole_is_reported_and_the_cart_brakes(angle):
    safety = cart_pole()
    result = safety.step([0.0, angle], [2.0, 0.0], [15.0], 0.0)
    assert (result.status, result.limiting) == (Status.COUPLING_LOST, "upright")
    assert "inertial coupling with 'upright'" in result.detail
    assert -100 <= result.command[0] < 0


@pytest.mark.parametrize(("offset", "speed"), [(0.49, 0.0), (0.4, 3.0), (0.0, 8.0)])
def test_too_weak_a_motor_is_reported_and_does_what_it_can(offset, speed):
    safety = cart_pole(**{"limits.effort": 3.0})
    result = safety.step([0.0, math.pi + offset], [0.0, speed], [0.0], 0.0)
    assert (result.status, result.limiting) == (Status.EFFORT_EXHAUSTED, "upright")
    assert "more effort than the limits allow" in result.detail
    assert result.command == pytest.approx([-3.0])


def test_a_whole_fall_gives_named_faults_and_finite_commands():
    run = drive(cart_pole(**{"limits.effort": 3.0}), silent, 2, (0.0, math.pi + 0.4), (0.0, 3.0))
    assert {"effort_exhausted", "coupling_lost"} <= set(run.trace.status)
    assert np.isfinite(run.trace.command).all()


def test_a_rotary_pendulum_stays_up_under_random_torques():
    parameters = {
        "command_interface": "effort",
        "passive_joints": ["tilt"],
        "servo.delay": 0.01,
        "bands": {"upright": {"joint": "tilt", "half_width": 0.3}},
    }
    safety = SafetyFilter.from_urdf(FURUTA, parameters)
    assert (safety.joint_names, safety.command_names) == (["turn", "tilt"], ["turn"])
    run, twin = twins(safety, random_efforts(0, 3.0), 3, (0.0, 0.0))
    assert np.abs(twin.path[:, 1]).max() > 1.5
    assert 0.2 < np.abs(run.path[:, 1]).max() < 0.3
