"""The plants against SciPy's adaptive solvers and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cbf_safety_filter.sim.plants import (
    EffortPlant,
    IdealPlant,
    LagPlant,
    PositionPlant,
    ServoPlant,
)
from testbed.plants import MotorPlant, SecondOrderPlant
from testbed.robots import UR5

COMMAND = np.array([2.0, -1.5, 2.5, -3.0, 3.0, -2.0])


def reference(robot, effort, velocity, duration):
    def slope(_, state):
        q, dq = np.split(state, 2)
        force = effort(q, dq) - robot.coriolis(q, dq) - robot.gravity(q)
        return np.concatenate((dq, np.linalg.solve(robot.inertia(q), force)))

    start = np.concatenate((UR5.home, velocity))
    solution = solve_ivp(slope, (0.0, duration), start, "LSODA", rtol=1e-9, atol=1e-10)
    return np.split(solution.y[:, -1], 2)


def test_a_delay_need_not_be_a_multiple_of_the_period():
    plant = IdealPlant(UR5.robot(), np.zeros(6), delay=0.0137)
    for step in range(10):
        plant.send(COMMAND * (step < 3))
        plant.advance(0.01)
        moving = np.clip(plant.time - 0.0137, 0.0, 0.03)
        assert plant.position == pytest.approx(COMMAND * moving, abs=1e-12)


def test_the_initial_velocity_and_then_the_last_command_persist():
    plant = IdealPlant(UR5.robot(), np.zeros(6), velocity=-COMMAND, delay=0.1)
    plant.send(COMMAND)
    path = plant.advance(10.0)
    assert plant.position == pytest.approx(9.8 * COMMAND)  # far past the limits: none is enforced
    assert min(position[0] for _, position in path) == pytest.approx(-0.1 * COMMAND[0])


@pytest.mark.parametrize("lag", [1e-9, 0.02, 0.12])
def test_the_lag_is_exact(lag):
    plant = LagPlant(UR5.robot(), np.zeros(6), time_constant=lag)
    plant.send(COMMAND)
    plant.advance(0.1)
    rise = 1.0 - np.exp(-0.1 / lag)
    assert plant.velocity == pytest.approx(COMMAND * rise)
    assert plant.position == pytest.approx(COMMAND * (0.1 - lag * rise))


@pytest.mark.parametrize("compensated", [True, False])
@pytest.mark.parametrize(("stiffness", "rotor"), [(1.0, 0.1), (1.0, 0.0), (100.0, 0.0)])
def test_the_servo_is_accurate_however_stiff(stiffness, rotor, compensated):
    robot = UR5.robot(servo={"rotor_inertia": rotor})
    gain = stiffness * np.array(UR5.gain)
    plant = ServoPlant(robot, UR5.home, -COMMAND, gain=gain, gravity_compensated=compensated)
    plant.send(COMMAND)
    plant.advance(0.5)
    position, velocity = reference(
        robot, lambda q, dq: gain * (COMMAND - dq) + compensated * robot.gravity(q), -COMMAND, 0.5
    )
    assert plant.position == pytest.approx(position, abs=1e-4)
    assert plant.velocity == pytest.approx(velocity, abs=1e-3)


def test_efforts_are_integrated_accurately():
    robot = UR5.robot(servo={"rotor_inertia": 0.1})
    plant = EffortPlant(robot, UR5.home, COMMAND)
    plant.send(COMMAND)
    plant.advance(0.5)
    position, _ = reference(robot, lambda q, dq: COMMAND, COMMAND, 0.5)
    assert plant.position == pytest.approx(position, abs=1e-5)


def test_an_effort_plant_is_held_until_its_first_command():
    plant = EffortPlant(UR5.robot(), UR5.home)
    plant.advance(0.2)
    assert plant.position == pytest.approx(UR5.home)


def test_a_position_plant_holds_until_its_first_command_and_then_travels_to_it():
    plant = PositionPlant(UR5.robot(), UR5.home, delay=0.03, time_constant=0.05)
    plant.send(UR5.home + COMMAND)
    plant.advance(0.03)
    assert plant.position == pytest.approx(UR5.home)
    plant.advance(0.1)
    assert plant.position == pytest.approx(UR5.home + COMMAND * (1.0 - np.exp(-2.0)))
    assert plant.velocity == pytest.approx(COMMAND * np.exp(-2.0) / 0.05, rel=0.06)


@pytest.mark.parametrize(("stiffness", "share"), [(1.0, np.inf), (30.0, 1.0), (30.0, 0.5)])
def test_motors_saturate_as_an_adaptive_solver_says(stiffness, share):
    robot = UR5.robot(servo={"rotor_inertia": 0.1})
    gain, limit = stiffness * np.array(UR5.gain), share * robot.effort_limit
    plant = MotorPlant(robot, UR5.home, -COMMAND, gain=gain, effort_limit=limit)
    plant.send(COMMAND)
    plant.advance(0.4)

    def effort(q, dq):
        return np.clip(gain * (COMMAND - dq) + robot.gravity(q), -limit, limit)

    assert plant.position == pytest.approx(reference(robot, effort, -COMMAND, 0.4)[0], abs=0.005)
    assert (plant.saturated > 0.05) == np.isfinite(share)


def test_a_second_order_servo_overshoots_and_trails_by_its_mean_lag():
    plant = SecondOrderPlant(UR5.robot(), np.zeros(6), time_constant=0.05, damping=0.7)
    plant.send(COMMAND)
    times, path = map(np.array, zip(*plant.advance(1.0), strict=True))
    peak = (np.diff(path[:, 0]) / np.diff(times)).max()
    assert peak == pytest.approx(COMMAND[0] * (1 + np.exp(-np.pi * 0.7 / np.sqrt(0.51))), rel=1e-3)
    assert plant.position == pytest.approx(0.95 * COMMAND)
