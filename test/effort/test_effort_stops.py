"""An arm under effort control is braked and held, never dropped."""

import numpy as np
import pytest
from support.effort import UPRIGHT, cart_pole, drive, effort_arm, scaled
from support.rig import DEMO_ARM, by_name, constant

from cbf_safety_filter import Status, qp
from cbf_safety_filter.sim.plants import EffortPlant
from testbed.robots import UR5

MOVING = np.array([1.5, 0.5, -0.5, 1.0, 1.0, 1.0])
STOPS = {
    "stop": lambda safety, q, dq, t: safety.stop(t, q, dq),
    "no nominal": lambda safety, q, dq, t: safety.step(q, dq, None, t),
    "bad nominal": lambda safety, q, dq, t: safety.step(q, dq, np.full(6, np.nan), t),
}


def follow(safety, plant, stop, duration):
    """Send `stop`'s commands to the plant; return the positions and the last result."""
    path = []
    for _ in range(round(100 * duration)):
        result = stop(safety, plant.position, plant.velocity, plant.time)
        assert np.all(np.abs(result.command) <= safety.robot.effort_limit)
        plant.send(result.command)
        plant.advance(0.01)
        path.append(plant.position)
    return np.array(path), result


@pytest.mark.parametrize("how", STOPS)
@pytest.mark.parametrize("arm", [DEMO_ARM, UR5], ids=by_name)
def test_a_moving_arm_is_braked_and_held_against_gravity(arm, how):
    safety = effort_arm(arm, self_collision=False)
    plant = EffortPlant(safety.robot, arm.home, MOVING, 0.02)
    path, result = follow(safety, plant, STOPS[how], 2.5)
    assert np.abs(path - arm.home).max() < 0.4
    assert np.ptp(path[200:], axis=0).max() < 1e-3
    np.testing.assert_allclose(result.command, safety.robot.gravity(path[-1]), atol=0.01)

    dropped = drive(safety, constant(np.zeros(6)), 1.0, arm.home, MOVING, filtered=False)
    assert np.abs(dropped.path - arm.home)[:, 1:3].max() > 1.0


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_an_arm_with_the_wrong_masses_does_not_sag(factor):
    real = scaled(effort_arm(DEMO_ARM).robot, factor)
    plant = EffortPlant(real, DEMO_ARM.home, delay=0.02)
    path, _ = follow(effort_arm(DEMO_ARM), plant, STOPS["stop"], 2.5)
    assert np.abs(path - DEMO_ARM.home).max() < 0.05
    assert np.abs(path[-1] - DEMO_ARM.home).max() < 1e-3


def test_a_gap_in_the_states_is_bridged_by_the_model():
    safety = effort_arm(DEMO_ARM)
    plant = EffortPlant(safety.robot, DEMO_ARM.home, MOVING, 0.02)
    follow(safety, plant, STOPS["stop"], 0.05)
    path, result = follow(safety, plant, lambda s, q, dq, t: s.step(q * np.nan, dq, None, t), 0.5)
    assert result.status == Status.INVALID_STATE
    assert np.abs(path - DEMO_ARM.home).max() < 0.25
    assert np.abs(plant.velocity).max() < 0.05


def test_a_failed_solver_still_brakes_and_holds(monkeypatch):
    def fail(*arguments):
        raise qp.SolverError("It gave up.")

    def absurd(safety, q, dq, t):
        return safety.step(q, dq, np.full(6, 1e3), t)

    safety = effort_arm(DEMO_ARM)
    monkeypatch.setattr(qp, "nearest_point", fail)
    plant = EffortPlant(safety.robot, DEMO_ARM.home, MOVING, 0.02)
    path, result = follow(safety, plant, absurd, 1.5)
    assert result.status == Status.SOLVER_FAILED
    assert np.abs(path - DEMO_ARM.home).max() < 0.3
    assert np.abs(plant.velocity).max() < 0.01


def test_with_a_driver_that_adds_gravity_zero_holds_the_arm():
    own, added = (effort_arm(DEMO_ARM, driver_adds_gravity=flag) for flag in (False, True))
    home, weight, nominal = DEMO_ARM.home, own.robot.gravity(DEMO_ARM.home), np.full(6, 60.0)
    np.testing.assert_allclose(added.stop(0.0, home, np.zeros(6)).command, 0.0, atol=1e-9)
    added.reset()
    np.testing.assert_allclose(
        added.step(home, MOVING, nominal, 0.0).command + weight,
        own.step(home, MOVING, nominal + weight, 0.0).command,
    )


def test_the_stop_keeps_a_pole_up():
    safety = cart_pole()
    plant = EffortPlant(safety.robot, UPRIGHT, (1.0, 1.0), 0.02)
    path, _ = follow(safety, plant, STOPS["stop"], 6.0)
    assert np.abs(path[:, 1] - np.pi).max() < np.pi / 6
    assert np.abs(plant.velocity).max() < 0.02


def test_a_stop_before_any_state_is_zero():
    assert effort_arm(DEMO_ARM).stop(0.0).command.tolist() == [0.0] * 6
